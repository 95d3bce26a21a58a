"""Beams, wavefronts and tight foci through curved interfaces, as sums of traced beamlets."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from mi_speckle.arrays import Array, download_matrix, power
from mi_speckle.calibration.leg_pilots import looks_back, search_effort
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.errors import warn
from mi_speckle.legs.audit import Audit
from mi_speckle.legs.beamlets.launches import BeamletLaunches, beamlet_launches
from mi_speckle.legs.beamlets.legs import TracedLegs
from mi_speckle.legs.beamlets.splitting import judge_split, least_split
from mi_speckle.legs.beamlets.tracing import BeamletSums, Order
from mi_speckle.problem.endpoints import PHOTONS
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.source import by_group
from mi_speckle.terms.connections import Connector

_TESTED_BEAMLETS, _SLOW_SPLIT = 32, 200
_MOST_IN_ALL = 2**14
_MOST_FOR_A_SOURCE = 4096  # beamlets; single scattering costs the square of those that light a vertex


def is_traced(problem: Problem, order: Any = 1) -> bool:
    """Whether beams are summed as traced beamlets. Among flat faces, the orders 0 and -1 stand for their 1 and -1."""
    return order in (0, -1) or problem.boundary.has_curved_interfaces


def traced_legs(problem: Problem, order: int) -> TracedLegs:
    return TracedLegs(problem, problem.built(sums_of), np.arange(len(problem.sources)), order or 1)


def sums_of(problem: Problem) -> BeamletSums:
    """The problem's sources as sums of beamlets. For ``problem.built``."""
    assert isinstance(problem.sources, BeamAxes)
    return _sums(*problem.sources.as_beamlets())


@search_effort.register(BeamAxes)
def _effort(beams: BeamAxes, problem: Problem) -> tuple[int, Audit]:
    """Traced beamlets need no search."""
    return (0, Audit()) if is_traced(problem) and beams.waist.all() else search_effort.dispatch(object)(beams, problem)


@beamlet_launches.register(BeamAxes)
def _launches(beams: BeamAxes, problem: Problem, order: Any) -> BeamletLaunches | None:
    is_used = is_traced(problem) or (order in (0, -1) and looks_back(problem.views, problem))
    return problem.built(_launches_in, order) if is_used and beams.waist.all() else None


def _sums(beams: BeamAxes, mixing: csr_array | None = None) -> BeamletSums:
    weights = sparse.eye_array(len(beams), dtype=complex, format="csr") if mixing is None else mixing
    return BeamletSums(beams.vectors, beams.focus, beams.waist, weights)


def _launches_in(problem: Problem, order: Any) -> BeamletLaunches:
    """Each beamlet belongs to the launcher most like it. Sums of beamlets also launch as the beams most like them."""
    parts, groups = [], problem.sources.groups
    for (_, group), own in zip(groups, by_group(order, groups), strict=True):
        assert isinstance(group, BeamAxes)
        beamlets, mixing = group.as_beamlets()
        # A split by direction would blur the focus, which needs its share of the walks.
        parts += [
            _sums(beamlets, mixing).split(own if own < 0 else 1, problem.settings),
            *([] if mixing is None else [_sums(group)]),
        ]
    direction, focus, waist = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("direction", "focus", "waist")
    )
    strengths = [abs(part.weights) ** 2 for part in parts]
    shares = np.concatenate([own.T @ (1 / own.sum(axis=1)) / own.shape[0] for own in strengths])
    ends = problem.launchers.ends
    assert ends.centres is not None
    owner = KDTree(np.hstack([ends.vectors, ends.centres])).query(np.hstack([direction, focus]))[1]
    weights = csr_array((shares, (owner, np.arange(len(owner)))), (len(ends), len(owner)))
    return BeamletLaunches(problem, BeamletSums(direction, focus, waist, weights))


def traced_order(legs: TracedLegs, starts: Connector, weights: Array) -> int:
    """The split that the amplitudes need at a pilot's first vertices. Of many beamlets, a few are tried."""
    problem, sums = legs.problem, legs.sums
    totals = np.cumsum((abs(sums.weights) ** 2).sum(axis=0))
    rows = np.unique(np.searchsorted(totals, (np.arange(_TESTED_BEAMLETS) + 0.5) / _TESTED_BEAMLETS * totals[-1]))
    some = BeamletSums(sums.direction[rows], sums.focus[rows], sums.waist[rows], csr_array(np.eye(len(rows)) + 0j))

    @cache
    def amplitudes(order: Order, is_reference: bool) -> Array:
        found = starts.connect(TracedLegs(problem, some, np.arange(len(rows)), order, True, is_reference)).amplitudes
        return download_matrix(found, starts.size, len(rows))

    def error_between(order: int, other: Order) -> float:
        reference = amplitudes(other, True)
        light, misses = (weights @ power(part) for part in (reference, amplitudes(order, False) - reference))
        if len(rows) < len(sums.waist):  # each lights too few of the vertices to be judged alone
            light, misses = light.sum(), misses.sum()
        return float(np.sqrt(np.max(misses / np.maximum(light, 1e-300))))

    each = min(_MOST_FOR_A_SOURCE / np.diff(sums.weights.indptr).max(), _MOST_IN_ALL / len(sums.waist))
    order, error = least_split(some, problem, error_between, each * len(rows))
    judge_split(error, problem, "a beam", has_alternative=PHOTONS not in problem.obstacles)
    if abs(order) > 1 and (count := sums.count_after(order, problem.settings.dimension)) > _SLOW_SPLIT:
        warn(f"Each beam is split into about {count:.0f} beamlets, which is slow. A higher tolerance needs fewer.")
    return order
