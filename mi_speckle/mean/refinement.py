"""Triangles cut until the optical depth is linear on each."""

from collections.abc import Callable

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.triangles import area_vectors

_REFINEMENTS = 6
_TOLERANCE = 1e-5  # of one triangle's error in amplitude x area, relative to the whole
_FIT_POINTS = np.full((3, 3), 1 / 6) + np.eye(3) / 2
_CHECK_POINTS = np.full((3, 3), 0.02) + np.eye(3) * 0.94


def finest_shadow(boundary: Boundary) -> float:
    """The largest shadow area that a triangle may keep. It is finite if voxels can hide detail anywhere."""
    if all(medium.is_uniform for medium in boundary.media):
        return np.inf
    return boundary.measures.sum() * boundary.wall_height / 4096


def refine(
    corners: Array, owner: Array, direction: Array, measure: Callable[[Array, Array], Array], finest: float = np.inf
) -> tuple[Array, Array, Array]:
    """Refined triangles, their owners, and the optical depth at each corner, which is infinite in a shadow.

    ``measure(points, owners)`` gives the optical depth at points. ``direction`` is the direction of the light. A
    triangle with a shadow larger than ``finest`` is always cut, so that the probes do not miss a small feature.
    """
    whole = np.abs(area_vectors(corners) @ direction).sum() / 2
    finished = []
    for refinements_left in range(_REFINEMENTS, -1, -1):
        probes = (np.concatenate([_FIT_POINTS, _CHECK_POINTS]) @ corners).reshape(-1, 3)
        measured = measure(probes, np.repeat(owner, 6)).reshape(-1, 6)
        dark = np.isinf(measured)
        measured[dark] = 0
        amplitudes, depths = ~dark * np.exp(-measured / 2), measured[:, :3] @ np.linalg.inv(_FIT_POINTS)
        depths.real = np.maximum(depths.real, 0)
        # No linear function fits across the edge of a shadow, so the mean amplitude is used there.
        split = dark.any(axis=1)
        depths[split] = -2 * np.log(amplitudes[split].mean(axis=1, keepdims=True) + 1e-300)
        misfit = np.abs(np.exp(-depths @ _CHECK_POINTS / 2) - amplitudes[:, 3:]).max(axis=1)
        shadow = np.abs(area_vectors(corners) @ direction)
        allowed = whole * (_TOLERANCE * np.abs(1 - amplitudes).max() + 1e-12)
        coarse = ((misfit * shadow > allowed) | (shadow > finest)) & (refinements_left > 0)
        depths[dark.all(axis=1)] = np.inf
        finished.append((corners[~coarse], owner[~coarse], depths[~coarse]))
        if not coarse.any():
            break
        corners, owner = _quarter(corners[coarse]), np.repeat(owner[coarse], 4)
    corners, owner, depths = (np.concatenate(column) for column in zip(*finished, strict=True))
    return corners, owner, depths


def _quarter(corners: Array) -> Array:
    points = np.concatenate([corners, (corners + np.roll(corners, -1, axis=1)) / 2], axis=1)
    return points[:, [[0, 3, 5], [3, 1, 4], [5, 4, 2], [3, 4, 5]]].reshape(-1, 3, 3)
