"""Legs: the complex transmission between a vertex and an endpoint.

Every endpoint is treated as a view. A source enters as ``sources.reversed()``, which reciprocity allows.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import drjit as dr
import mitsuba as mi

from ..arrays import Column, phasor
from ..model.endpoints import Endpoints
from .flight import Flight


@dataclass
class Leg:
    found: mi.Bool
    value: mi.Complex2f
    direction: mi.Vector3f  # in which it leaves the vertex
    optical_depth: mi.Float
    spread: mi.Float  # rays per unit cross-section of a launch from the endpoint that follows this leg


Visit = Callable[[Any, Leg], Any]


class Legs(Protocol):
    """The legs to one list of endpoints. A vertex may have any number to each."""

    size: int

    def fold(self, point: mi.Vector3d, region: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        """Apply ``state = visit(state, leg)`` for each leg, inside the kernel."""


class StraightLegs:
    """The one leg of an index-matched scene."""

    def __init__(self, endpoints: Endpoints, flight: Flight, wavelength: float, dimension: int, general: bool):
        self.size = len(endpoints)
        self._flight, self._dimension, self._general = flight, dimension, general
        self._wavenumber = dr.opaque(mi.Float64, 1 / wavelength)
        self._vectors = Column(mi.Vector3d, endpoints.vectors)
        self._is_point = Column(mi.Bool, endpoints.is_point)
        self._any_point, self._all_points = bool(endpoints.is_point.any()), bool(endpoints.is_point.all())

    def fold(self, point: mi.Vector3d, region: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        direction = self._vectors[endpoint]
        length, path, spread = mi.Float64(dr.inf), -dr.dot(direction, point), mi.Float(1)
        if self._any_point:
            near = mi.Bool(True) if self._all_points else self._is_point[endpoint]
            offset = direction - point
            distance = dr.norm(offset)
            direction = dr.select(near, offset * dr.rcp(distance), direction)
            length, path = dr.select(near, distance, length), dr.select(near, distance, path)
            spread = dr.select(near, dr.rcp(mi.Float(distance)) ** (self._dimension - 1), spread)
        depth = self._flight.optical_depth(point, direction, length, mi.Vector3f(0), self._general)
        value = phasor(path * self._wavenumber) * (dr.sqrt(spread) * dr.exp(-0.5 * depth))
        return visit(state, Leg(mi.Bool(True), value, mi.Vector3f(direction), depth, spread))
