"""Beams, wavefronts and tight foci through curved interfaces, as sums of traced beamlets."""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from mi_speckle import tuning
from mi_speckle.arrays import Array, download_matrix, power, spaced_indices
from mi_speckle.calibration.leg_pilots import looks_back, search_effort
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.geometry.boundary import FEW_INTERFACES
from mi_speckle.legs.audit import Audit
from mi_speckle.legs.beamlets.launches import BeamletLaunches, beamlet_launches
from mi_speckle.legs.beamlets.legs import TracedLegs
from mi_speckle.legs.beamlets.splitting import judge_split, least_split
from mi_speckle.legs.beamlets.tracing import BeamletSums
from mi_speckle.problem.endpoints import PHOTONS
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.connections import Connector


def is_traced(problem: Problem, order: int = 1) -> bool:
    """Whether beams are summed as traced beamlets. Among flat faces, the orders 0 and -1 stand for their 1 and -1."""
    has_many_facets = problem.boundary.interface_count > FEW_INTERFACES and PHOTONS in problem.obstacles
    return order <= 0 or problem.boundary.has_curved_interfaces or has_many_facets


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
def _launches(beams: BeamAxes, problem: Problem, order: int) -> BeamletLaunches | None:
    is_used = is_traced(problem) or (order <= 0 and looks_back(problem.views, problem))
    # Beamlets of other directions would blur the focus, which needs its own share of the walks.
    return problem.built(_launches_in, order if order < -1 else 1) if is_used and beams.waist.all() else None


def _sums(beams: BeamAxes, mixing: csr_array | None = None) -> BeamletSums:
    weights = sparse.eye_array(len(beams), dtype=complex, format="csr") if mixing is None else mixing
    return BeamletSums(beams.vectors, beams.focus, beams.waist, weights)


def _launches_in(problem: Problem, order: int) -> BeamletLaunches:
    """Each beamlet belongs to the launcher most like it. Sums of beamlets also launch as the beams most like them."""
    parts = []
    for _, group in problem.sources.groups:
        assert isinstance(group, BeamAxes)
        beamlets, mixing = group.as_beamlets()
        parts += [_sums(beamlets, mixing).split(order, problem.settings), *([] if mixing is None else [_sums(group)])]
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
    """The split that the amplitudes need at a pilot's first vertices. Of many sources, a few are tried."""
    problem, rows = legs.problem, spaced_indices(legs.size, tuning.MOST_TESTED_BEAMS)
    used = np.unique(legs.sums.weights[rows].indices)
    sums = legs.sums
    some = BeamletSums(sums.direction[used], sums.focus[used], sums.waist[used], sums.weights[rows][:, used])

    @cache
    def amplitudes(order: int) -> Array:
        found = starts.connect(TracedLegs(problem, some, np.arange(len(rows)), order)).amplitudes
        return download_matrix(found, starts.size, len(rows))

    def error_between(order: int, other: int) -> float:
        light, misses = (weights @ power(part) for part in (amplitudes(other), amplitudes(order) - amplitudes(other)))
        if legs.size > tuning.MOST_TESTED_BEAMS:  # each lights too few of the vertices to be judged alone
            light, misses = light.sum(), misses.sum()
        return float(np.sqrt(np.max(misses / np.maximum(light, 1e-300))))

    order, error = least_split(some, problem, error_between)
    judge_split(error, problem, "a beam")
    return order
