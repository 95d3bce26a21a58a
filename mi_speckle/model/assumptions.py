"""Warnings for scenes in which the theory's assumptions fail."""

from __future__ import annotations

import math

from ..errors import warn
from ..geometry.boundary import Boundary
from .settings import Settings

_LEAST_FREE_PATH = 5  # wavelengths
_LARGEST_INDEX_SHIFT = 0.02
_WIDEST_BAND = 0.05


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


def check_frames(boundary: Boundary, settings: Settings) -> None:
    band = max(settings.all_wavelengths) / min(settings.all_wavelengths) - 1
    if band > _WIDEST_BAND:
        warn(
            f"wavelengths span {band:.0%}, but media and indices are taken to be the same at all of them. "
            "If yours vary over that band, render its parts apart, each with its own values."
        )
    if not settings.times:
        return
    moving = [(medium, kind.motion) for medium in boundary.media for kind in medium.types if kind.motion]
    if not moving:
        warn('times is given, but nothing moves. Use <phase type="moving"> with a diffusion or velocity other than 0.')
    for medium, motion in dict.fromkeys(moving):
        reach = motion.reach(settings.duration)
        if reach * max(medium.typical_sigma_t, 5 / boundary.bounding_sphere[1]) > 1:
            warn(
                f"Particles in {medium.name} move by up to {reach:.3g} within times. That should be well under "
                "their mean free path and the body's size, as none leaves or enters it. "
                "Shorten times, or check the units."
            )
