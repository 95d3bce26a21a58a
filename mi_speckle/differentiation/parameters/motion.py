"""How particles move."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, upload_vectors
from mi_speckle.differentiation.parameters.parameter import Parameter
from mi_speckle.differentiation.variations import DRIFT, SPREAD, Basis, Even, ScaledGrid, Variation
from mi_speckle.media.grids import Voxels
from mi_speckle.media.medium import Medium
from mi_speckle.media.motion import Motion
from mi_speckle.media.voxels import EntryVisitor
from mi_speckle.paths.replay import Deflection
from mi_speckle.problem.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class _Moving(Parameter):
    def _turns(self, problem: Problem) -> Callable[[Deflection], mi.Vector3f]:
        """n (w_in - w_out) at its own particles, and 0 at others."""
        members, index = self._members(problem), problem.caster.index
        return lambda turn: (turn.before - turn.after) * dr.select(members[turn.kind], mi.Float(index[turn.region]), 0)

    def _with_motions(self, medium: Medium, change: Callable[[Motion], Motion]) -> Medium:
        types = medium.types
        return self._with_types(medium, {n: replace(types[n], motion=change(types[n].motion)) for n in self.kinds})

    def _flow(self, problem: Problem, parts: Sequence[tuple[Basis, Array, int]]) -> Variation:
        """Each part is a basis, the direction in which it flows, and the number of its first entry."""
        turns, directions = self._turns(problem), [mi.Vector3f(upload_vectors(way[None])) for _, way, _ in parts]

        def at_turn(on_entry: EntryVisitor, turn: Deflection) -> mi.Float:
            total = mi.Float(0)
            for (basis, _, first), way in zip(parts, directions, strict=True):
                total += basis.at(_shifted(on_entry, first), turn.point, dr.dot(turns(turn), way))
            return total

        size = max(first + basis.size for basis, _, first in parts)
        return Variation(size, DRIFT, at_turn=at_turn, moves_images=isinstance(parts[0][0], Even))


@dataclass(frozen=True, eq=False, kw_only=True)
class Diffusion(_Moving):
    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        turns, spread = self._turns(problem), self._basis(basis)
        return Variation(
            spread.size,
            SPREAD,
            at_turn=lambda on_entry, turn: spread.at(on_entry, turn.point, dr.squared_norm(turns(turn))),
        )

    def changed(self, medium: Medium, value: float) -> Medium:
        step = value - float(self.value)
        return self._with_motions(medium, lambda motion: replace(motion, diffusion=max(motion.diffusion + step, 0)))


@dataclass(frozen=True, eq=False, kw_only=True)
class Velocity(_Moving):
    """A vector, or a grid of them."""

    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        spread = self._basis(basis)
        return self._flow(problem, [(spread, way, axis * spread.size) for axis, way in enumerate(np.eye(3))])


@dataclass(frozen=True, eq=False, kw_only=True)
class Component(_Moving):
    """Of an even flow, along a direction."""

    direction: Array
    limits = (-np.inf, np.inf)

    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        return self._flow(problem, [(self._basis(basis), self.direction, 0)])

    def changed(self, medium: Medium, value: float) -> Medium:
        step = self.direction * (value - float(self.value))
        return self._with_motions(
            medium, lambda motion: replace(motion, velocity=tuple((motion.velocity + step).tolist()))
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class TopSpeed(_Moving):
    """Of a grid's flow, which keeps its pattern."""

    pattern: tuple[Voxels, ...]  # at a top speed of 1

    @property
    def can_be_mapped(self) -> bool:
        return False

    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        return self._flow(
            problem, [(ScaledGrid(grid), way, 0) for grid, way in zip(self.pattern, np.eye(3), strict=True)]
        )

    def changed(self, medium: Medium, value: float) -> Medium:
        grids = tuple(replace(grid, values=grid.values * value) for grid in self.pattern)
        return self._with_motions(medium, lambda motion: replace(motion, velocity_grids=grids))


def _shifted(on_entry: EntryVisitor, first: int) -> EntryVisitor:
    return lambda entry, weight: on_entry(entry + first, weight)
