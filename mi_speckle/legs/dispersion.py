"""Legs through bodies whose group index differs from their index."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import mitsuba as mi

from mi_speckle.arrays import Array, phasor
from mi_speckle.legs.interface import Leg, Legs, Sites, Visit, Wrapper
from mi_speckle.legs.perturbation import Perturbation, perturbed
from mi_speckle.paths.flight import Flight, flight_of
from mi_speckle.problem.problem import Problem


class DispersedLegs(Wrapper):
    """Their lengths are by the group index, which is what a change of wavelength feels."""

    def __init__(self, legs: Legs, flight: Flight, perturbation: Perturbation | None = None):
        super().__init__(legs)
        self._flight, self._perturbation = flight, perturbation

    def subset(self, rows: Array) -> Legs:
        return DispersedLegs(self._legs.subset(rows), self._flight, self._perturbation)

    def perturbed(self, perturbation: Perturbation) -> Legs:
        return DispersedLegs(perturbed(self._legs, perturbation), self._flight, perturbation)

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        def visit_delayed(state: Any, leg: Leg) -> Any:
            excess, value = self._flight.group_excess(leg.retrace), leg.value
            if self._perturbation is not None:
                value = value * phasor(excess * self._perturbation.detuning)
            return visit(state, replace(leg, value=value, path=leg.path + excess))

        return self._legs.fold(sites, row, endpoint, visit_delayed, state)


def dispersed(legs: Legs, problem: Problem) -> Legs:
    matters = problem.boundary.group_excesses.any() and problem.settings.needs_lengths
    return DispersedLegs(legs, problem.built(flight_of)) if matters else legs
