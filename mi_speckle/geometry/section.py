"""A scene's section at y = 0, for 2D renders."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Boundary, Faces
from mi_speckle.geometry.triangles import area_vectors


def section(boundary: Boundary) -> Boundary:
    """The 2D boundary at y = 0. Each cut triangle becomes a wall along y, so that no ray runs along an edge."""
    faces = boundary.faces
    height = boundary.bounding_sphere[1]
    cut = Faces.join([_walls(faces.take(faces.radius == 0), height), _circles(faces)])
    flat = replace(boundary, faces=cut, dimension=2, wall_height=height)
    if boundary.masks is not None:
        walls = [_walls(Faces.unlabelled(mask), height).corners for mask in boundary.masks.triangles]
        flat = replace(flat, masks=replace(boundary.masks, triangles=walls))
    if not flat.is_rough and not any(boundary.regions[region].medium for region in np.unique(cut.sides)):
        raise SpeckleError("dimension is 2, but no medium crosses the plane y = 0. Move the body onto it.")
    return flat


def walls_between(a: Array, b: Array, height: float) -> tuple[Array, Array]:
    """The two triangles of the wall over each segment from a to b; the normal is (b - a) x y."""
    down, up = np.array([0, -height / 3, 0]), np.array([0, 2 * height / 3, 0])
    return np.stack([a + down, b + down, b + up], axis=1), np.stack([a + down, b + up, a + up], axis=1)


def _walls(faces: Faces, height: float) -> Faces:
    """The walls over the segments in which triangles cross y = 0."""
    above = faces.corners[:, :, 1] > 0
    faces = faces.take(np.flatnonzero(above.sum(axis=1) % 3))
    start = np.concatenate([faces.corners, faces.normals], axis=2)  # normals are interpolated with the points
    end = np.roll(start, -1, axis=1)
    crossing = (start[..., 1] > 0) != (end[..., 1] > 0)
    start, end = start[crossing], end[crossing]
    # Interpolating from the lower end gives two triangles exactly the same point on their common edge.
    low, high = (np.where(start[:, 1:2] > 0, a, b) for a, b in ((end, start), (start, end)))
    points = (low + (high - low) * (low[:, 1:2] / (low[:, 1:2] - high[:, 1:2]))) * (1, 0, 1, 1, 0, 1)
    a, b = points[0::2], points[1::2]
    facing = np.einsum("nx,nx->n", np.cross((b - a)[:, :3], (0, 1, 0)), area_vectors(faces.corners))
    a, b = np.where(facing[:, None] > 0, a, b), np.where(facing[:, None] > 0, b, a)
    halves = zip(walls_between(a[:, :3], b[:, :3], height), walls_between(a[:, 3:], b[:, 3:], 0), strict=True)
    has_length = np.linalg.norm((b - a)[:, :3], axis=1) > 1e-9 * height
    return Faces.join([replace(faces, corners=c, normals=n).take(has_length) for c, n in halves])


def _circles(faces: Faces) -> Faces:
    """The circles in which spheres cross y = 0, as spheres centred on that plane."""
    faces = faces.take(faces.radius > np.abs(faces.corners[:, 0, 1]))
    radius = np.sqrt(faces.radius**2 - faces.corners[:, 0, 1] ** 2)
    return replace(faces, corners=faces.corners * (1, 0, 1), radius=radius)
