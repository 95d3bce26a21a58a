"""A cheap stand-in for the sources' light, by which terms are pruned."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Array, Column
from mi_speckle.legs.interface import Leg, Legs, Sites, Visit, Wrapper
from mi_speckle.paths.launcher import Launcher


class EnvelopeLegs(Wrapper):
    """Each source is as bright as its launches are dense. So a beam covers the particles that will drift into it."""

    def __init__(self, legs: Legs, launcher: Launcher, rows: Array):
        """``rows`` are the endpoints' numbers in the launcher."""
        super().__init__(legs)
        self._launcher, self._rows, self._row = launcher, rows, Column(mi.UInt32, rows)

    def subset(self, rows: Array) -> Legs:
        return EnvelopeLegs(self._legs.subset(rows), self._launcher, self._rows[rows])

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        def visit_confined(state: Any, leg: Leg) -> Any:
            return visit(
                state,
                replace(leg, value=leg.value * dr.sqrt(self._launcher.concentration(self._row[endpoint], leg.exit))),
            )

        return self._legs.fold(sites, row, endpoint, visit_confined, state)
