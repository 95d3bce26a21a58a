"""The legs to confocal views, which by reciprocity are those to their sources."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Array
from mi_speckle.legs.interface import Leg, Legs, Sites, Visit, Wrapper
from mi_speckle.legs.perturbation import Perturbation, perturbed


class MirroredLegs(Wrapper):
    def __init__(self, legs: Legs, exponent: float, gain: mi.Float | None = None):
        """What a view takes in goes as the wavelength to the ``exponent``."""
        super().__init__(legs)
        self._exponent, self.gain = exponent, dr.opaque(mi.Float, 1) if gain is None else gain

    def subset(self, rows: Array) -> Legs:
        return MirroredLegs(self._legs.subset(rows), self._exponent, self.gain)

    def perturbed(self, perturbation: Perturbation) -> Legs:
        gain = mi.Float(1 - perturbation.detuning / perturbation.inverse_wavelength) ** self._exponent
        return MirroredLegs(perturbed(self._legs, perturbation), self._exponent, gain)

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        def visit_scaled(state: Any, leg: Leg) -> Any:
            return visit(state, replace(leg, value=leg.value * self.gain))

        return self._legs.fold(sites, row, endpoint, visit_scaled, state)
