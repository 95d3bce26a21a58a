"""Launches that keep to a footprint: parallel rays through a rectangle, blurred by a mixture of logistic kernels.

A focused beam is launched so too. Its own rays would have no density that legs could tell exactly.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.problem.footprints import Footprint

_RADII = 4
# A kernel is a box and a logistic of these sizes, over its radius. It then spreads as a beam of that radius does.
_BOX, _LOGISTIC = 0.5, 0.22


class Footprints:
    def __init__(self, footprints: Array, shadows: Array, boundary: Boundary):
        """A Footprint or None for each source. One that exceeds the bodies' shadow is of no use."""
        self._boundary, self._sides = boundary, boundary.dimension - 1
        blank = Footprint(np.zeros(3), np.eye(3)[:2], np.zeros(2), (1, 1))
        filled = [footprint or blank for footprint in footprints]
        areas = np.array(
            [np.prod((2 * footprint.half_size + 2 * footprint.radii[0])[: self._sides]) for footprint in filled]
        )
        self.confines = Column(mi.Bool, footprints.astype(bool) & (areas < shadows))
        self._centre = Column(mi.Vector3d, [footprint.centre for footprint in filled])
        self._axes = [Column(mi.Vector3d, [footprint.axes[n] for footprint in filled]) for n in range(2)]
        self._half_size = Column(mi.Vector2d, [footprint.half_size for footprint in filled])
        self._radius = Column(
            mi.Float64, np.ravel([np.geomspace(footprint.radii[0], footprint.radii[1], _RADII) for footprint in filled])
        )

    def origin(self, source: mi.UInt32, direction: mi.Vector3d, rng: mi.PCG32) -> mi.Vector3d:
        """Of a ray, before any body or mask."""
        point, radius = self._centre[source], self._radius[source * _RADII + rng.next_uint32() % _RADII]
        for side in range(self._sides):
            box, sample1 = self._half_size[source][side] + _BOX * radius, dr.maximum(rng.next_float64(), 1e-12)
            offset = box * (2 * rng.next_float64() - 1) + _LOGISTIC * radius * dr.log(sample1 / (1 - sample1))
            point += self._axes[side][source] * offset
        middle = mi.Vector3d(self._boundary.bounding_sphere[0].tolist())
        return point - direction * (dr.dot(point - middle, direction) + self._boundary.clear_radius)

    def density(self, source: mi.UInt32, point: mi.Vector3d) -> mi.Float:
        """Of the rays along the footprint's normal, at any point of one of them."""
        offsets = [dr.abs(dr.dot(point - self._centre[source], axis[source])) for axis in self._axes]
        total = mi.Float(0)
        for number in range(_RADII):
            radius, part = self._radius[source * _RADII + number], mi.Float(1 / _RADII)
            for side in range(self._sides):
                box, rate = self._half_size[source][side] + _BOX * radius, 1 / (_LOGISTIC * radius)
                near, far, across = (dr.exp(mi.Float((sign * offsets[side] - box) * rate)) for sign in (1, -1, 0))
                part *= (1 - across * across) / ((1 + near) * (1 + far) * mi.Float(2 * box))
            total += part
        return total
