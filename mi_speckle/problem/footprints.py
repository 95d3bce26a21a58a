"""Where the light of a beam, or the sight of a camera, meets the bodies. Walks are launched there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from mi_speckle.arrays import Array, plane_basis
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.settings import Settings

_SMALL = 0.2


@dataclass(frozen=True, eq=False)
class Footprint:
    """A rectangle in a focal plane, blurred by radii from ``radii[0]`` to ``radii[1]``. Lengths are in scene units."""

    centre: Array
    axes: Array  # 2 x 3
    half_size: Array
    radii: tuple[float, float]


def drift_of(boundary: Boundary, settings: Settings) -> float:
    """The distance that particles move during the render's times and exposures, in scene units."""
    return max((kind.motion.reach(settings.duration) for m in boundary.media for kind in m.types), default=0.0)


def aimed_at_media(sources: Endpoints, boundary: Boundary) -> Endpoints:
    """The sources, with footprints that aim plane waves at a small medium within a wide, clear body.

    Each footprint is wide enough to cover any place where refraction makes the medium appear.
    """
    centre, radius = boundary.scattering_sphere
    if radius > _SMALL * boundary.bounding_sphere[1]:
        return sources
    footprints = np.full(len(sources), None) if sources.footprint is None else sources.footprint.copy()
    for row in np.flatnonzero(~sources.is_point & ~footprints.astype(bool)):
        axes = plane_basis(sources.vectors[row], boundary.dimension)
        footprints[row] = Footprint(centre, axes, np.zeros(2), (radius, boundary.bounding_sphere[1]))
    return replace(sources, footprint=footprints)


def defocus_range(boundary: Boundary, points: Array, axis: Array) -> Array:
    """The least and greatest distance of the bodies from the plane of ``points``, along lines through ``points``."""
    faces = boundary.faces
    corners = faces.corners - points[0]
    flat, heights = corners @ plane_basis(axis).T, corners @ axis
    depths = [heights[faces.radius > 0, 0] + sign * faces.radius[faces.radius > 0] for sign in (-1, 1)]
    for point in (points - points[0]) @ plane_basis(axis).T:
        a, b = (np.roll(flat - point, shift, axis=1) for shift in (1, 2))
        shares = a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]
        met = ((shares >= 0).all(axis=1) | (shares <= 0).all(axis=1)) & shares.any(axis=1)
        depths.append(np.average(heights[met], axis=1, weights=shares[met]) if met.any() else np.empty(0))
    found = np.concatenate(depths)
    found = found if len(found) else heights
    # Refraction moves the focus deeper, perhaps into a body that it would have missed.
    holds_focus = found.min() * found.max() <= 0 or boundary.refracts.any()
    return np.array([0 if holds_focus else np.abs(found).min(), np.abs(found).max()])
