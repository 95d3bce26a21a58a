"""Random points on a boundary's faces, and random directions."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column
from mi_speckle.geometry.boundary import Boundary


class DiscreteSampler:
    """Draws rows with probabilities in proportion to ``weights``, in double."""

    def __init__(self, weights: Array):
        self._last = int(np.flatnonzero(weights)[-1])
        self._bounds = Column(mi.Float64, np.cumsum(weights) / np.sum(weights))

    def draw(self, rng: mi.PCG32) -> mi.UInt32:
        sample1 = rng.next_float64()
        return mi.UInt32(dr.binary_search(0, self._last, lambda row: self._bounds[mi.UInt32(row)] <= sample1))


def random_direction(rng: mi.PCG32, dimension: int) -> mi.Vector3d:
    sin, cos = dr.sincos(dr.two_pi * rng.next_float64())
    y = 2 * rng.next_float64() - 1 if dimension == 3 else mi.Float64(0)
    across = dr.sqrt(1 - y * y)
    return mi.Vector3d(across * sin, y, across * cos)


class SurfacePoints:
    """Picks a face by its weight, then a point evenly on it."""

    def __init__(self, boundary: Boundary, weights: Array):
        self._dimension = boundary.dimension
        self._sampler = DiscreteSampler(weights)
        corners = boundary.points_of(boundary.faces)
        self._corners = [Column(mi.Vector3d, corners[:, n]) for n in range(3)]
        self._radius = Column(mi.Float64, boundary.faces.radius)

    def draw(self, rng: mi.PCG32) -> tuple[mi.UInt32, mi.Vector3d]:
        face = self._sampler.draw(rng)
        a, b, c = (corner[face] for corner in self._corners)
        u, v = rng.next_float64(), rng.next_float64()
        u, v = dr.select(u + v > 1, 1 - u, u), dr.select(u + v > 1, 1 - v, v)
        on_sphere = self._radius[face] * random_direction(rng, self._dimension)
        return face, a + u * (b - a) + v * (c - a) + on_sphere
