"""Legs at another wavelength, or from vertices that have moved a little."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Array, phasor, take
from mi_speckle.legs.interface import Leg, Legs, Sites, Visit, Wrapper


@dataclass
class Perturbation:
    inverse_wavelength: mi.Float64  # 1 / wavelength ...
    detuning: mi.Float64  # ... and by how much that exceeds the render's own
    shift: mi.Vector3d  # of each site
    index: mi.Float64  # at each site

    def factor(self, row: mi.UInt32, direction: mi.Vector3f, path: mi.Float64) -> mi.Complex2f:
        """On a leg. By Fermat's principle a shift changes its length at its own end alone, whatever lies beyond."""
        shift, index = take([self.shift, self.index], row)
        return phasor(path * self.detuning - index * dr.dot(mi.Vector3d(direction), shift) * self.inverse_wavelength)


class PerturbedLegs(Wrapper):
    def __init__(self, legs: Legs, perturbation: Perturbation):
        super().__init__(legs)
        self._perturbation = perturbation

    def subset(self, rows: Array) -> Legs:
        return PerturbedLegs(self._legs.subset(rows), self._perturbation)

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        def visit_changed(state: Any, leg: Leg) -> Any:
            return visit(state, replace(leg, value=leg.value * self._perturbation.factor(row, leg.direction, leg.path)))

        return self._legs.fold(sites, row, endpoint, visit_changed, state)


@runtime_checkable
class Reshaped(Protocol):
    """Legs that another frame changes by more than a phase."""

    def perturbed(self, perturbation: Perturbation) -> Legs: ...


def perturbed(legs: Legs, perturbation: Perturbation) -> Legs:
    return legs.perturbed(perturbation) if isinstance(legs, Reshaped) else PerturbedLegs(legs, perturbation)
