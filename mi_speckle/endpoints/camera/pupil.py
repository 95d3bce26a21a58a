"""A camera as the plane waves that pass its pupil.

Each pixel is a coherent sum of far views. A grid of those repeats the image with the period wavelength / spacing, so
a field stop, well clear of the pixels, takes out the rays that would come round again.
"""

from __future__ import annotations

from itertools import product

import numpy as np

from mi_speckle.endpoints.camera.pupil_views import PupilViews
from mi_speckle.endpoints.camera.stops import Camera, Pupil, Stop
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.problem.footprints import Footprint, defocus_range, drift_of
from mi_speckle.problem.pixels import Grid
from mi_speckle.problem.settings import Settings

_MOST_DIRECTIONS = 2**24
# In wavelength / aperture. Beyond the margin lies 0.6% of the light of a point in focus.
_MARGIN, _TAPER = 16, 4
_CORE = 0.5  # about the radius of its central footprint


def pupil_directions(camera: Camera, boundary: Boundary, settings: Settings) -> PupilViews:
    aperture, axes, sides = camera.numerical_aperture, camera.grid.axes, settings.dimension - 1
    shortest, longest = min(settings.all_wavelengths), max(settings.all_wavelengths)
    corners = np.array(list(product((0, -1, 1), repeat=2))) * camera.half_size @ axes[:, :2].T + camera.centre
    near, far = defocus_range(boundary, corners, axes[:, 2])
    # A leg that is reflected twice in a slab seems to come from three times as deep.
    fresnel = np.sqrt(longest * far * (3 if boundary.refracts.any() else 1))
    drift = drift_of(boundary, settings)
    unit = longest / aperture
    stop = Stop(camera, camera.half_size + _MARGIN * unit + fresnel + drift, max(_TAPER * unit, 2 * fresnel))
    reach = Stop(camera, camera.half_size + _CORE * unit + drift, _CORE * unit, aperture)

    counts = (2 * np.ceil(aperture * (2 * stop.half_size + stop.taper) / shortest) + 1).astype(int)
    counts[sides:] = 1
    if counts.prod(dtype=float) > _MOST_DIRECTIONS:
        raise SpeckleError(
            f"camera: its field of view and blur span {counts.max():,} grains, and 4,096 is the limit. Lower "
            "numerical_aperture, or scale to_world down; check that it lies near the medium, in scene units."
        )
    x, y = ((2 * np.arange(count) + 1 - count) / count for count in counts)
    inside = np.hypot(x, y[:, None]) < 1
    # Stretched a little, so that the cells inside have the aperture's area.
    area = np.pi * aperture**2 if sides == 2 else 2 * aperture
    scale = (area / inside.mean()) ** (1 / sides) / 2
    x, y = x * scale, y * scale
    local = np.stack(np.broadcast_arrays(x, y[:, None], np.sqrt(1 - x**2 - y[:, None] ** 2)), axis=-1)
    pupil = Pupil(camera, (x, y), inside * (area / inside.sum()) / local[..., 2], stop, reach, float(far))
    # Launches must reach the stop's edge, or the faint rings of a point's image would come as rare, heavy terms.
    radii = 1.3 * aperture * np.array([near, far]) + unit * np.array([2, _MARGIN + _TAPER])
    size = counts.prod()
    return PupilViews(
        local.reshape(-1, 3) @ axes.T,
        np.zeros(size, bool),
        np.ones(size),
        grid=Grid(np.degrees(np.arcsin(x)), np.degrees(np.arcsin(y)), "degrees", axes),
        footprint=np.full(size, Footprint(camera.centre, axes.T[:2], camera.half_size + drift, tuple(radii))),
        pupil=pupil,
    )
