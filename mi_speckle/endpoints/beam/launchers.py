"""A few launchers that stand for many beams."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.cluster.vq import kmeans, vq

from mi_speckle.arrays import Array, grid_clusters, plane_basis, unit
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.problem.footprints import Footprint, defocus_range, drift_of
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Launchers

_MOST_DIRECTIONS, _SPACING = 24, 0.08  # radians: about the lobe of tissue
_PICKS = 2048
_SPARSE = 16  # times the area that some beams light, beyond which a rectangle about them would waste its launches


def shared_launchers(
    beams: BeamAxes, powers: Array, boundary: Boundary, settings: Settings, tightest: float = np.inf
) -> Launchers:
    """``tightest`` is the waist to which sums of the beams may focus."""
    sides, divergences = boundary.dimension - 1, beams.divergences(max(settings.all_wavelengths))
    drift = drift_of(boundary, settings) if settings.is_field else 0.0
    axes, footprints, owners = [], [], []
    for rows in _by_direction(beams.vectors, powers, sides):
        axis, waist = unit(powers[rows] @ beams.vectors[rows]), float(beams.waist[rows].min())
        spread = np.linalg.norm(beams.vectors[rows] - axis, axis=1).max() + divergences[rows].max()
        foci, frame = beams.focus[rows], plane_basis(axis, boundary.dimension)
        places = grid_clusters(foci, float(beams.waist[rows].max()))[0]
        if sides == 2 and len(places) > 1:
            frame = np.linalg.eigh(np.cov(frame @ foci.T))[1].T @ frame
        whole = np.prod(1 + np.ptp(foci @ frame[:sides].T, axis=0) / (2 * waist))
        nearest = vq(foci, places)[0] if whole > _SPARSE * len(places) else np.zeros(len(rows), int)
        for own in (nearest == number for number in np.unique(nearest)):
            local = foci[own] @ np.vstack([frame, axis]).T
            centre, half_size = (
                (local.max(axis=0) + local.min(axis=0)) / 2 @ np.vstack([frame, axis]),
                np.ptp(local, axis=0) / 2,
            )
            near, far = np.hypot(
                (min(waist, tightest), waist),
                spread * (defocus_range(boundary, centre[None], axis) + half_size[2] * np.arange(2)),
            )
            footprints.append(Footprint(centre, frame, half_size[:2] + drift, (near, far)))
            axes.append(axis)
            owners.append(rows[own][own.sum() // 2])
    shape: dict[str, Any] = {
        "waist": beams.waist[owners],
        "focus": np.array([footprint.centre for footprint in footprints]),
    }
    return Launchers(
        BeamAxes.of(np.array(axes), points=False, footprint=np.array(footprints), **shape), np.array(owners)
    )


def _by_direction(directions: Array, powers: Array, sides: int) -> list[Array]:
    """Groups of about equal power."""
    picks = directions[np.searchsorted(np.cumsum(powers), (np.arange(_PICKS) + 0.5) / _PICKS * powers.sum())]
    count = int(
        np.clip(
            round(picks.var(axis=0).sum() / _SPACING**2 if sides == 2 else 2 * picks.std(axis=0).sum() / _SPACING),
            1,
            _MOST_DIRECTIONS,
        )
    )
    starts = np.unique(picks[np.random.default_rng(0).permutation(_PICKS)[:count]], axis=0)
    nearest = vq(directions, kmeans(picks, starts)[0])[0]
    return [np.flatnonzero(nearest == number) for number in np.unique(nearest)]
