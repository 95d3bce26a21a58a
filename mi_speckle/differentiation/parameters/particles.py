"""Where particles scatter to, and how they are mixed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, index_within
from mi_speckle.differentiation.parameters.parameter import Parameter
from mi_speckle.differentiation.variations import Basis, Variation
from mi_speckle.media.amplitudes import ANGLES, interval_masses
from mi_speckle.media.medium import Medium
from mi_speckle.media.voxels import EntryVisitor, VoxelField
from mi_speckle.paths.replay import Collision, Deflection, Segment
from mi_speckle.problem.problem import Problem


@dataclass(frozen=True, eq=False, kw_only=True)
class Anisotropy(Parameter):
    """Henyey and Greenstein's g."""

    limits = (-1, 1)

    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        g, members, spread = dr.opaque(mi.Float, float(self.value)), self._members(problem), self._basis(basis)

        def at_turn(on_entry: EntryVisitor, turn: Deflection) -> mi.Float:
            chord = dr.squared_norm(turn.before - turn.after)  # 2 - 2 cos, with its digits near forward
            slope = problem.settings.dimension * (1 - g - chord / 2) / ((1 - g) ** 2 + g * chord) - 2 * g / (1 - g * g)
            return spread.at(on_entry, turn.point, dr.select(members[turn.kind], slope, 0))

        return Variation(spread.size, at_turn=at_turn)

    def changed(self, medium: Medium, value: float) -> Medium:
        return self._with_types(
            medium, {n: replace(medium.types[n], stock={"type": "hg", "g": value}) for n in self.kinds}
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class PhaseTable(Parameter):
    """The values of ``tabphase``, at even steps of the cosine. One more entry stands for their integral."""

    @property
    def can_be_mapped(self) -> bool:
        return False

    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        self._refuse_unsampled(self.value == 0, "it is 0", "Give every angle a value above 0.")
        size, values, members = len(self.value), Column(mi.Float, self.value), self._members(problem)

        def at_turn(on_entry: EntryVisitor, turn: Deflection) -> mi.Float:
            place = (dr.clip(dr.dot(turn.before, turn.after), -1, 1) + 1) * ((size - 1) / 2)
            low, counts = index_within(place, size - 1), dr.select(members[turn.kind], mi.Float(1), 0)
            within = place - mi.Float(low)
            scale = counts / dr.lerp(values[low], values[low + 1], within)
            return (
                on_entry(low, scale * (1 - within))
                + on_entry(low + 1, scale * within)
                + on_entry(mi.UInt32(size), -counts)
            )

        return Variation(size + 1, at_turn=at_turn)

    def flattened(self, tangent: Array, problem: Problem) -> Array:
        return np.append(tangent, self._integral(problem) @ tangent)

    def shaped(self, gradients: Array, problem: Problem) -> Array:
        return gradients[:, :-1] + gradients[:, -1:] * self._integral(problem)

    def _integral(self, problem: Problem) -> Array:
        """The derivative of its logarithm by each value."""
        size, masses = len(self.value), interval_masses(np.ones(len(ANGLES)), problem.settings.dimension)
        low, within = np.divmod((np.cos((ANGLES[1:] + ANGLES[:-1]) / 2) + 1) * (size - 1) / 2, 1)
        shares = np.bincount(
            np.append(low, low + 1).astype(int), np.append(masses * (1 - within), masses * within), size
        )
        return shares / (shares @ self.value)


@dataclass(frozen=True, eq=False, kw_only=True)
class Weight(Parameter):
    """Of ``blendphase``: the share of ``kinds``, against that of ``others``."""

    others: tuple[int, ...]
    limits = (0, 1)

    def variation(self, problem: Problem, basis: Basis | None = None) -> Variation:
        self._refuse_unsampled((self.value <= 0) | (self.value >= 1), "it is 0 or 1", "Keep it between 0.01 and 0.99.")
        gains, loses, spread = self._members(problem), self._members(problem, self.others), self._basis(basis)
        field, fills = self.voxels and VoxelField(self.voxels), self._regions(problem)
        number = dr.opaque(mi.Float, float(self.value.mean()))

        def at_collision(on_entry: EntryVisitor, site: Collision) -> mi.Float:
            weight = field.at(site.point) if field else number
            slope = dr.select(gains[site.kind], 1 / weight, dr.select(loses[site.kind], -1 / (1 - weight), 0))
            return spread.at(on_entry, site.point, slope)

        def along(on_entry: EntryVisitor, segment: Segment) -> mi.Float:
            return spread.along(on_entry, replace(segment, length=dr.select(fills[segment.region], segment.length, 0)))

        extinction = -1j * self._retardation(problem, 1e-7)
        return Variation(spread.size, at_collision=at_collision, along=along, extinction=extinction)

    def changed(self, medium: Medium, value: float) -> Medium:
        old = float(self.value)
        factors = dict.fromkeys(self.kinds, value / old) | dict.fromkeys(self.others, (1 - value) / (1 - old))
        types = medium.types
        return self._with_types(medium, {n: replace(types[n], share=types[n].share * by) for n, by in factors.items()})
