"""The importance of light for gates of optical length, which depends on the length that the light has already gone.

Time-dependent diffusion gives each gate's share of a view's power. Solved backwards, with each gate as strong as it is
dim, it gives an importance under which all gates reach a like relative error. That is kept as a factor on the steady
importance. The factor is smooth, so a coarse lattice will do.
"""

from __future__ import annotations

from collections.abc import Sequence

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, Column, index_within
from mi_speckle.paths.guiding.diffusion import DiffusionSolver
from mi_speckle.paths.guiding.first_collisions import FirstCollisions
from mi_speckle.problem.problem import Problem

_MOMENTS = 4
_STEPS = 48  # of optical length; one more stands for all later light
_LAST_GATE, _LATEST = 2, 25  # spans: how far the steps reach into the last gate, and how far at most


class GateGuide:
    """Half of a walk's effort goes to the gates, and half to the whole power. Its tables are those of ``Guide``.

    Attributes:
        gain: The most by which the importance of light in a gate exceeds that for the whole power.
    """

    def __init__(
        self,
        problem: Problem,
        diffusion: DiffusionSolver,
        leaders: Sequence[FirstCollisions],
        views: Sequence[FirstCollisions],
    ):
        self._diffusion, edges = diffusion, np.array(problem.settings.gates)
        lights, seen = (
            np.array([diffusion.powers_of(collisions) for collisions in all_collisions])
            for all_collisions in (leaders, views)
        )
        fluences = [diffusion.solve(light) for light in lights]
        span = max(_span(diffusion, fluence, seen) for fluence in fluences)
        # An age is the optical length since the first collision.
        lead = float(np.median([collisions.path for collisions in leaders]))
        ages = edges - lead - np.array([[collisions.path] for collisions in views])
        latest = min(ages[:, -1].max(), ages[:, -2].max() + _LAST_GATE * span, _LATEST * span)
        self._step = max(latest, span / _STEPS) / _STEPS
        self._advance = diffusion.stepper(self._step)
        # By view, gate and step: the share of the step that lies in the gate.
        overlaps = np.diff(np.clip(ages[..., None] / self._step - np.arange(_STEPS + 1), 0, 1), axis=1)

        factors, boosts = [], []
        for light, fluence in zip(lights, fluences, strict=True):
            totals = seen @ fluence
            shares = np.einsum("vgs,sv->vg", overlaps, self._forwards(light) @ seen.T) / totals[:, None]
            strengths = 1 / np.maximum(shares, tuning.LEAST_GUIDED_SHARE)
            strengths *= 1 + tuning.BOOST_FOR_DIM_VIEWS * np.log(np.maximum(strengths, 1))
            strengths /= max((strengths * shares).sum() / len(seen), 1)
            boosts.append(np.einsum("vgs,vg->sv", overlaps, strengths))
            factors.append(self._factors(boosts[-1], seen / totals[:, None]))
        back = np.repeat(np.mean(boosts, axis=(0, 2))[:, None], len(lights), axis=1)
        factors += [self._factors(back, lights), np.ones_like(factors[0])]
        self.gain = 1 + float(np.max(boosts))
        self._table, self._cells = Column(mi.Float, np.ravel(factors)), dr.opaque(mi.UInt32, lights.shape[1])
        # A walk with legs begins at its first collision. Any other begins at its source.
        self._origin = dr.opaque(mi.Float64, lead * problem.adds_powers)
        self._steps_a_length = dr.opaque(mi.Float, 1 / self._step)

    def factor(self, table: mi.UInt32, point: mi.Vector3f, length: mi.Float64) -> mi.Float:
        step = index_within(mi.Float(length - self._origin) * self._steps_a_length, _STEPS + 1)
        return self._table[(table * (_STEPS + 1) + step) * self._cells + self._diffusion.lattice.cell_at(point)]

    def _forwards(self, light: Array) -> Array:
        """Steps x cells: the fluence from a flash."""
        fluences = [self._advance(light, 0 * light)]
        for _ in range(_STEPS - 1):
            fluences.append(self._advance(0 * light, fluences[-1]))
        return np.array([*fluences, self._diffusion.path_weighted(fluences[-1]) / self._step])

    def _factors(self, boosts: Array, detectors: Array) -> Array:
        """Steps x cells, for detectors (x cells) whose strength in each step is boosted (steps x detectors)."""
        importances = [self._diffusion.solve(boosts[-1] @ detectors)]
        for boost in boosts[-2::-1]:
            importances.append(self._advance(boost @ detectors, importances[-1]))
        return 1 + np.array(importances[::-1]) / self._diffusion.solve(detectors.sum(axis=0))


def _span(diffusion: DiffusionSolver, fluence: Array, seen: Array) -> float:
    """The mean optical length to the farthest view or, if that is more, the one over which late light falls by e."""
    moments = [fluence]
    for _ in range(_MOMENTS):
        moments.append(diffusion.path_weighted(moments[-1]))
    signals = np.array(moments) @ seen.T
    return float((signals[1:] / signals[:-1]).max())
