"""Shading normals of a refracting mesh."""

import numpy as np

from mi_speckle.arrays import Array, unit
from mi_speckle.errors import warn
from mi_speckle.geometry.triangles import area_vectors, components, shared_edges

CREASE_DEGREES = 35


def corner_normals(name: str | None, vertices: Array, faces: Array, given: Array) -> Array:
    """The given normals, one a corner, except that they never round off a crease.

    Mitsuba smooths any mesh that comes without normals, a box too. Refracting through those would turn
    each corner into a lens. That draws a warning, unless ``name`` is None.
    """
    triangles = vertices[faces]
    flat = unit(area_vectors(triangles) + 1e-300)
    given = np.where(np.linalg.norm(given, axis=2, keepdims=True) > 0, given, flat[:, None])  # also mends NaN
    given = unit(given) * np.where(np.einsum("ncx,nx->nc", given, flat) < 0, -1, 1)[..., None]

    # Corner c owns the edge to the following corner; its twin runs the other way in the neighbour.
    corner = np.arange(faces.size)
    following = corner - corner % 3 + (corner + 1) % 3
    a, b = shared_edges(faces)
    gentle = np.einsum("nx,nx->n", flat[a // 3], flat[b // 3]) > np.cos(np.radians(CREASE_DEGREES))
    normals = given.reshape(-1, 3).copy()
    here, there = np.concatenate([a, following[a]]), np.concatenate([following[b], b])
    continuous, gentle = np.linalg.norm(normals[here] - normals[there], axis=1) < 1e-3, np.tile(gentle, 2)
    rounded = np.isin(faces.ravel(), faces.ravel()[here[continuous & ~gentle]])
    if not rounded.any():
        return given

    if name is not None:
        warn(
            f"{name} has normals smoothed across edges sharper than {CREASE_DEGREES} degrees; those edges are "
            "treated as sharp. Set face_normals to true for a flat-faced body, or export it with split normals."
        )
    fan = components(faces.size, here[gentle], there[gentle])
    sides = unit(np.roll(triangles, -1, axis=1) - triangles + 1e-300)
    angles = np.arccos(np.clip(-np.einsum("ncx,ncx->nc", sides, np.roll(sides, 1, axis=1)), -1, 1))
    weighted = (angles[..., None] * flat[:, None]).reshape(-1, 3)
    averaged = np.stack([np.bincount(fan, part) for part in weighted.T], axis=1)[fan]
    normals[rounded] = unit(averaged[rounded] + 1e-300)
    return normals.reshape(-1, 3, 3)
