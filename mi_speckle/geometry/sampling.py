"""Random directions, and random points on a boundary's faces and in its regions."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, plane_basis
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.casting import Caster


class DiscreteSampler:
    """Samples an index with a probability in proportion to its weight, in double precision."""

    def __init__(self, weights: Array):
        self._last = int(np.flatnonzero(weights)[-1])
        self._bounds = Column(mi.Float64, np.cumsum(weights) / np.sum(weights))

    def sample(self, rng: mi.PCG32) -> mi.UInt32:
        sample1 = rng.next_float64()
        return mi.UInt32(dr.binary_search(0, self._last, lambda row: self._bounds[mi.UInt32(row)] <= sample1))


class RowSampler:
    """Samples a column of a given row, in proportion to its weight. It overwrites ``weights``, which may be large."""

    def __init__(self, weights: Array):
        for row in weights:
            row[:] = np.cumsum(row, dtype=float) / row.sum(dtype=float)
        self._columns, self._bounds = weights.shape[1], Column(mi.Float, weights.ravel())

    def sample(self, row: mi.UInt32, rng: mi.PCG32) -> mi.UInt32:
        sample1, first = rng.next_float32(), row * self._columns
        return mi.UInt32(dr.binary_search(0, self._columns - 1, lambda n: self._bounds[first + n] <= sample1))


def random_direction(rng: mi.PCG32, dimension: int) -> mi.Vector3d:
    """A uniformly distributed direction on the sphere, or in 2D on the circle at y = 0."""
    sin, cos = dr.sincos(dr.two_pi * rng.next_float64())
    y = 2 * rng.next_float64() - 1 if dimension == 3 else mi.Float64(0)
    across = dr.sqrt(1 - y * y)
    return mi.Vector3d(across * sin, y, across * cos)


class SurfacePoints:
    """Samples a face in proportion to its weight, and then a point uniformly on that face."""

    def __init__(self, boundary: Boundary, weights: Array):
        self._dimension = boundary.dimension
        self._sampler = DiscreteSampler(weights)
        corners = boundary.points_of(boundary.faces)
        self._corners = [Column(mi.Vector3d, corners[:, n]) for n in range(3)]
        self._radius = Column(mi.Float64, boundary.faces.radius)

    def sample(self, rng: mi.PCG32) -> tuple[mi.UInt32, mi.Vector3d]:
        face = self._sampler.sample(rng)
        a, b, c = (corner[face] for corner in self._corners)
        u, v = rng.next_float64(), rng.next_float64()
        u, v = dr.select(u + v > 1, 1 - u, u), dr.select(u + v > 1, 1 - v, v)
        on_sphere = self._radius[face] * random_direction(rng, self._dimension)
        return face, a + u * (b - a) + v * (c - a) + on_sphere


class VolumePoints:
    """Samples a region in proportion to its weight, and then a point uniformly in it, by rejection from a box."""

    def __init__(self, boundary: Boundary, caster: Caster, weights: Array):
        self._caster = caster
        self._sampler = DiscreteSampler(weights)
        boxes = np.zeros((len(weights), 4, 3))
        for region in np.flatnonzero(weights).tolist():
            boxes[region] = oriented_bounding_box(boundary, region)
        self._corner, *self._edges = (Column(mi.Vector3d, boxes[:, n]) for n in range(4))

    @dr.syntax
    def sample(self, rng: mi.PCG32, active: mi.Bool) -> tuple[mi.UInt32, mi.Vector3d]:
        """A random region, and a point in it."""
        region, searching, point = self._sampler.sample(rng), mi.Bool(active), mi.Vector3d(0)
        while dr.hint(searching, label="uniform start", exclude=[self, region]):
            point = self._corner[region]
            for edge in self._edges:
                point += edge[region] * rng.next_float64()
            searching = self._caster.region_at(point, searching) != region
        return region, point


def oriented_bounding_box(boundary: Boundary, region: int) -> Array:
    """A box around a region, as 4 x 3: one corner and three edges. In 2D the last edge is 0.

    The box is aligned with the world's axes or with the region's largest face, whichever gives the smaller box.
    """
    rows = np.flatnonzero((boundary.faces.sides == region).any(axis=1))
    faces = boundary.faces.take(rows)
    points, radius = boundary.points_of(faces), faces.radius[:, None, None]
    normal = boundary.faces.planes[0][rows[np.argmax(boundary.measures[rows])]]
    if boundary.dimension == 3:
        frames = [np.eye(3), np.vstack([plane_basis(normal), normal])]
    else:
        frames = [np.eye(3)[::2], np.stack([np.cross(normal, (0, 1, 0)), normal])]
    boxes = []
    for frame in frames:
        low, high = (points @ frame.T - radius).min(axis=(0, 1)), (points @ frame.T + radius).max(axis=(0, 1))
        box = np.zeros((4, 3))
        box[0], box[1 : 1 + len(frame)] = low @ frame, (high - low)[:, None] * frame
        boxes.append((np.prod(high - low), box))
    return min(boxes, key=lambda sized: sized[0])[1]
