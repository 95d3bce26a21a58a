"""The nearest point of the bodies' outer surface."""

from __future__ import annotations

import numpy as np

from mi_speckle.arrays import Array, unit
from mi_speckle.geometry.boundary import Boundary


def nearest_on_surface(boundary: Boundary, points: Array) -> tuple[Array, Array]:
    """The nearest point of the outer surface to each of n x 3 points, and the outward normal there.

    A mesh with shading normals gives its shading normal.
    """
    from trimesh.triangles import closest_point, points_to_barycentric  # slow to import

    faces = boundary.faces
    outer = np.flatnonzero((faces.sides == 0).any(axis=1))
    centres = faces.corners[outer].mean(axis=1)
    sizes = np.linalg.norm(faces.corners[outer] - centres[:, None], axis=2).max(axis=1) + faces.radius[outer]
    places, normals = [], []
    for point in points:
        distances = np.linalg.norm(centres - point, axis=1)
        near = outer[distances - sizes <= (distances + sizes).min()]
        is_round, corners = faces.radius[near] > 0, faces.corners[near]
        radial = unit(np.where((point != corners[:, 0]).any(axis=1)[:, None], point - corners[:, 0], (0, 0, 1)))
        found = corners[:, 0] + radial * faces.radius[near, None]
        if not is_round.all():
            found[~is_round] = closest_point(corners[~is_round], np.tile(point, ((~is_round).sum(), 1)))
        best = np.linalg.norm(found - point, axis=1).argmin()
        face = near[best]
        normal = radial[best] if is_round[best] else faces.planes[0][face]
        if faces.normals[face].any():
            smooth = unit(points_to_barycentric(corners[[best]], found[[best]])[0] @ faces.normals[face])
            normal = smooth * np.sign(smooth @ normal)
        places.append(found[best])
        normals.append(normal if faces.sides[face, 1] == 0 else -normal)
    return np.array(places), np.array(normals)
