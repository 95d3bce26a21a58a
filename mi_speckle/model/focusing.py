"""Beams and cameras within their scene: the range in which they hold."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import SpeckleError
from ..geometry.boundary import Boundary
from .endpoints import Endpoints
from .settings import Settings
from .spots import beam_spot, drift_of

WIDEST_DIVERGENCE = 0.2  # wavelength / (pi waist)


def aim_beams(sources: Endpoints, boundary: Boundary, settings: Settings) -> Endpoints:
    """The sources, each beam with its spot."""
    if sources.waist is None:
        return sources
    assert sources.focus is not None
    spots, wavelength = np.full(len(sources), None), max(settings.all_wavelengths)
    # A movie needs the particles that will enter the beam; a covariance only those in it at first.
    drift = drift_of(boundary, settings) if settings.is_field else 0.0
    for row in np.flatnonzero(sources.waist):
        waist, focus = float(sources.waist[row]), sources.focus[row]
        divergence = wavelength / (np.pi * waist)
        if divergence > WIDEST_DIVERGENCE * (1 + 1e-6):
            raise SpeckleError(
                f"gaussianbeam: a waist of {waist:g} is a numerical aperture of {divergence:.3g}, and "
                f"{WIDEST_DIVERGENCE} is the limit. "
                f"Give {waist * divergence / WIDEST_DIVERGENCE * 1.001:.4g} or more."
            )
        if settings.dimension == 2 and abs(focus[1]) > 1e-6 * np.linalg.norm(focus):
            raise SpeckleError(f"dimension is 2, but the focus of source {row} leaves the plane y = 0. Set its y to 0.")
        spots[row] = beam_spot(sources.vectors[row], focus, waist, divergence, drift, boundary)
    return replace(sources, spot=spots)


def check_camera(views: Endpoints, boundary: Boundary) -> None:
    if views.camera is None:
        return
    if boundary.dimension == 2 and np.abs(views.camera.grid.axes[1, ::2]).max() > 1e-6:
        raise SpeckleError("dimension is 2, but the camera looks out of the plane y = 0. Turn it about y alone.")
