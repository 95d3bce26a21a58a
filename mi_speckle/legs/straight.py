"""The one leg of an index-matched scene."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Array, phasor, take
from mi_speckle.legs.interface import Leg, Sites, Visit
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.free_waves import Targets
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem


class StraightLegs:
    load = 1.0
    most_legs = 1

    def __init__(self, endpoints: Endpoints, problem: Problem, flight: Flight):
        self.size = len(endpoints)
        self._flight, self._settings = flight, problem.settings
        self._endpoints, self._problem = endpoints, problem
        self._inverse_wavelength = dr.opaque(mi.Float64, 1 / problem.settings.wavelength)

    def subset(self, rows: Array) -> StraightLegs:
        return StraightLegs(self._endpoints.take(rows), self._problem, self._flight)

    @cached_property
    def _targets(self) -> Targets:
        return Targets(self._endpoints, self._problem)

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        point, target = take(sites.position, row), self._targets[endpoint]
        direction, distance = target.seen_from(point)
        spread = dr.select(target.is_point, dr.rcp(mi.Float(distance)) ** (self._settings.dimension - 1), 1)
        general = self._settings.method == "direct"

        def retrace(flight: Flight) -> mi.Complex2f:
            return flight.optical_depth(point, direction, distance, mi.Vector3f(0), general)

        depth, path = retrace(self._flight), target.path_from(point)
        value = self._flight.media.attenuate(phasor(path * self._inverse_wavelength) * dr.sqrt(spread), depth)
        leg = Leg(mi.Bool(True), value, mi.Vector3f(direction), depth.real, spread, point, path, retrace)
        return visit(state, leg)
