"""Legs in another frame: at another wavelength, or from vertices that have moved a little."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Protocol, runtime_checkable

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import phasor, take
from mi_speckle.legs.interface import AlteredLegs, Leg, Legs
from mi_speckle.paths.flight import Flight, flight_of
from mi_speckle.problem.problem import Problem


@dataclass
class Perturbation:
    """The change from a render's first frame to another frame, as far as it affects legs."""

    inverse_wavelength: mi.Float64  # 1 / wavelength, in the other frame
    detuning: mi.Float64  # inverse_wavelength - 1 / (the render's wavelength)
    shift: mi.Vector3d  # each site's displacement, in scene units
    index: mi.Float64  # the refractive index at each site

    def factor(self, row: mi.UInt32, direction: mi.Vector3f, path: mi.Float64) -> mi.Complex2f:
        """The phase factor on a leg. By Fermat's principle, a shift changes the length only at the leg's first end."""
        return phasor(path * self.detuning + self.lengthening(row, direction) * self.inverse_wavelength)

    def lengthening(self, row: mi.UInt32, direction: mi.Vector3f) -> mi.Float64:
        shift, index = take([self.shift, self.index], row)
        return -index * dr.dot(mi.Vector3d(direction), shift)


class PerturbedLegs(AlteredLegs):
    def __init__(self, legs: Legs, perturbation: Perturbation):
        super().__init__(legs)
        self._perturbation = perturbation

    def altered(self, leg: Leg, row: mi.UInt32, endpoint: mi.UInt32) -> Leg:
        change = self._perturbation
        value = leg.value * change.factor(row, leg.direction, leg.path)
        return replace(leg, value=value, path=leg.path + change.lengthening(row, leg.direction))


@runtime_checkable
class Reshaped(Protocol):
    """Legs that another frame changes by more than a phase."""

    def perturbed(self, perturbation: Perturbation) -> Legs: ...


def perturbed(legs: Legs, perturbation: Perturbation) -> Legs:
    return legs.perturbed(perturbation) if isinstance(legs, Reshaped) else PerturbedLegs(legs, perturbation)


class DispersedLegs(AlteredLegs):
    """Legs whose optical lengths use the group index, which sets how the phase changes with wavelength."""

    def __init__(self, legs: Legs, flight: Flight, perturbation: Perturbation | None = None):
        super().__init__(legs)
        self._flight, self._perturbation = flight, perturbation

    def perturbed(self, perturbation: Perturbation) -> Legs:
        return DispersedLegs(perturbed(self._legs, perturbation), self._flight, perturbation)

    def altered(self, leg: Leg, row: mi.UInt32, endpoint: mi.UInt32) -> Leg:
        excess = self._flight.group_excess(leg.retrace)
        value = leg.value if self._perturbation is None else leg.value * phasor(excess * self._perturbation.detuning)
        return replace(leg, value=value, path=leg.path + excess)


def dispersed(legs: Legs, problem: Problem) -> Legs:
    matters = problem.boundary.group_excesses.any() and problem.settings.needs_lengths
    return DispersedLegs(legs, problem.built(flight_of)) if matters else legs


class MirroredLegs(AlteredLegs):
    def __init__(self, legs: Legs, exponent: float, gain: mi.Float | None = None):
        """The field that a view receives is proportional to wavelength^``exponent``."""
        super().__init__(legs)
        self._exponent, self.gain = exponent, dr.opaque(mi.Float, 1) if gain is None else gain

    def perturbed(self, perturbation: Perturbation) -> Legs:
        gain = mi.Float(1 - perturbation.detuning / perturbation.inverse_wavelength) ** self._exponent
        return MirroredLegs(perturbed(self._legs, perturbation), self._exponent, gain)

    def altered(self, leg: Leg, row: mi.UInt32, endpoint: mi.UInt32) -> Leg:
        return replace(leg, value=leg.value * self.gain)
