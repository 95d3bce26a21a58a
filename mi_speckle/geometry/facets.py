"""Round shapes approximated by flat triangles, as n x 3 x 3 arrays, for integrals over their surfaces."""

import numpy as np
from scipy.spatial import ConvexHull

from mi_speckle.arrays import Array, unit
from mi_speckle.geometry.triangles import distinct_points

_SPHERE_POINTS, _CIRCLE_POINTS = 1500, 512


def circle() -> Array:
    """The corners (sine, cosine) of a polygon with the area of the unit circle."""
    step = 2 * np.pi / _CIRCLE_POINTS
    angles = step * np.arange(_CIRCLE_POINTS)
    return np.stack([np.sin(angles), np.cos(angles)], axis=1) * np.sqrt(step / np.sin(step))


def sphere() -> Array:
    """The triangles of a polyhedron with the volume of the unit sphere."""
    hull = ConvexHull(fibonacci_directions(_SPHERE_POINTS))
    corners = hull.points[hull.simplices]
    corners = np.where(np.linalg.det(corners)[:, None, None] > 0, corners, corners[:, ::-1])
    return np.cbrt(4 / 3 * np.pi / hull.volume) * corners


def disk() -> Array:
    """The triangles of the unit disk at z = 0."""
    rim = np.pad(circle(), ((0, 0), (0, 1)))
    return np.stack([0 * rim, np.roll(rim, -1, axis=0), rim], axis=1)


def cylinder() -> Array:
    """The triangles of an open cylinder of radius 1, from z = 0 to z = 1."""
    _, b, a = disk().transpose(1, 0, 2)
    up = np.array([0, 0, 1])
    return np.concatenate([np.stack([b, a, a + up], axis=1), np.stack([b, a + up, b + up], axis=1)])


def capped_cylinder() -> tuple[Array, Array, Array]:
    """A closed cylinder of radius 1 from z = 0 to z = 1: its vertices, outward faces, and corner normals."""
    sides, cap = cylinder(), disk()
    triangles = np.concatenate([sides, cap[:, ::-1], cap + np.array([0, 0, 1])])
    normals = [unit(sides * (1, 1, 0)), *(np.full(cap.shape, (0, 0, sign)) for sign in (-1, 1))]
    return *distinct_points(triangles), np.concatenate(normals)


def fibonacci_directions(count: int) -> Array:
    """Nearly uniformly spaced unit vectors on a Fibonacci spiral, count x 3."""
    index = np.arange(count) + 0.5
    z, turn = 1 - 2 * index / count, np.pi * (1 + 5**0.5) * index
    return np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], axis=1)
