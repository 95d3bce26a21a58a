"""Thin tubes of rays. Their cross-section gives a leg's amplitude, and its zeros are the caustics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import tangents
from mi_speckle.paths.optics import Interface

OPENING = 1e-6  # radians between a tube's rays


@dataclass
class Tube:
    """A main ray and two companions, or the main ray alone. In 2D the second keeps a fixed distance in y."""

    origins: list[mi.Vector3d]
    directions: list[mi.Vector3d]

    @staticmethod
    def from_point(point: mi.Vector3d, direction: mi.Vector3d, dimension: int) -> Tube:
        first, second = (tangent * OPENING for tangent in tangents(direction, dimension))
        origins = [mi.Vector3d(point), mi.Vector3d(point), mi.Vector3d(point) if dimension == 3 else point + second]
        third = dr.normalize(direction + second) if dimension == 3 else mi.Vector3d(direction)
        return Tube(origins, [mi.Vector3d(direction), dr.normalize(direction + first), third])

    def moved_to(self, point: mi.Vector3d, normal: mi.Vector3d) -> Tube:
        """Each ray at its crossing of the plane through ``point``."""
        rays = zip(self.origins, self.directions, strict=True)
        return Tube([o + d * (dr.dot(point - o, normal) / dr.dot(d, normal)) for o, d in rays], self.directions)

    def interfaces(self, at: Callable[[mi.Vector3d, mi.Vector3d], Interface]) -> list[Interface]:
        return [at(origin, direction) for origin, direction in zip(self.origins, self.directions, strict=True)]

    def bent(self, interfaces: list[Interface], reflects: mi.Bool) -> Tube:
        return Tube(self.origins, [interface.onward(reflects) for interface in interfaces])

    def area(self) -> tuple[mi.Float64, mi.Float64, mi.Float64]:
        """The signed cross-section at distance t is c0 + c1 t + c2 t^2."""
        a1, a2 = (origin - self.origins[0] for origin in self.origins[1:])
        b1, b2 = (direction - self.directions[0] for direction in self.directions[1:])
        products = dr.cross(a1, a2), dr.cross(a1, b2) + dr.cross(b1, a2), dr.cross(b1, b2)
        c0, c1, c2 = (dr.dot(product, self.directions[0]) for product in products)
        return c0, c1, c2

    def caustics(self, length: mi.Float64) -> mi.UInt32:
        """How many times the cross-section passes through zero within ``length``, which is finite."""
        c0, c1, c2 = self.area()
        once = c0 * (c0 + length * (c1 + length * c2)) < 0
        # A wavefront's two focal lines are always real, so a minimum on the way means both were passed.
        twice = (c0 * c2 > 0) & (c1 * c2 < 0) & (dr.abs(c1) < 2 * length * dr.abs(c2))
        return dr.select(once, mi.UInt32(1), dr.select(twice, mi.UInt32(2), 0))
