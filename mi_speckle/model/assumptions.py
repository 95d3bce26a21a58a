"""Warnings for scenes in which the theory's assumptions fail."""

from __future__ import annotations

import math

from ..errors import warn
from ..geometry.boundary import Boundary

_LEAST_FREE_PATH = 5  # wavelengths
_LARGEST_INDEX_SHIFT = 0.02


def check_assumptions(boundary: Boundary, wavelength: float) -> None:
    size = 2 * boundary.bounding_sphere[1]
    if wavelength > size:
        warn(
            f"wavelength is {wavelength:g}, more than the whole scene's {size:.3g}. It is in scene units: "
            "500 nm in a scene in millimetres is 0.0005."
        )
        return
    for medium, index in {(r.medium, r.index): None for r in boundary.regions if r.medium is not None}:
        inside = wavelength / index
        if medium.typical_sigma_t * inside * _LEAST_FREE_PATH > 1:
            warn(
                f"{medium.name} has a mean free path of {1 / medium.typical_sigma_t / inside:.2g} wavelengths. "
                "The theory is for dilute media, ten or more, so expect errors. "
                "Check the units of sigma_t and wavelength."
            )
        shift = medium.delay * medium.typical_sigma_t * inside / (4 * math.pi)
        if abs(shift) > _LARGEST_INDEX_SHIFT:
            warn(
                f"The particles in {medium.name} change its index by {shift:.1%}. That delay is in the phases, but "
                "it bends no ray. Lower the density, or set a table's absolute_phase to false."
            )
        stated = {kind.amplitude.wavelength or inside for kind in medium.types if kind.amplitude}
        for other in (value for value in stated if abs(value / inside - 1) > 0.01):
            warn(
                f"The mie particles in {medium.name} are lit by a wavelength of {other:.4g} in their host, "
                f"but there the render has {inside:.4g}. Give mie the integrator's wavelength, "
                "and the body's index as medium_index."
            )
