"""Warnings and errors for scenes in which the theory's assumptions fail, or in which the field has no value."""

from __future__ import annotations

import math

import mitsuba as mi
import numpy as np

from mi_speckle.errors import SpeckleError, warn
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.inputs.introspection import are_alike, describe
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import drift_of
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings

_LEAST_FREE_PATH = 5  # wavelengths
_LARGEST_INDEX_SHIFT = 0.02
_WIDEST_BAND = 0.05


def check_assumptions(boundary: Boundary, wavelength: float) -> None:
    """Warns of a wavelength larger than the scene, of dense media, and of Mie particles for another wavelength."""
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
    """Warns of a wide band of wavelengths, and of particles that move too far or not at all."""
    band = max(settings.all_wavelengths) / min(settings.all_wavelengths) - 1
    if band > _WIDEST_BAND:
        warn(
            f"wavelengths span {band:.0%}, but media and indices are taken to be the same at all of them. "
            "If yours vary over that band, render its parts apart, each with its own values."
        )
    if not settings.has_lags:
        return
    moving = [(medium, kind.motion) for medium in boundary.media for kind in medium.types if kind.motion]
    if not moving:
        warn(
            f"{'times' if settings.times else 'exposures'} is given, but nothing moves. "
            'Use <phase type="moving"> with a diffusion or velocity other than 0.'
        )
    for medium, motion in dict.fromkeys(moving):
        reach = motion.reach(settings.duration)
        if reach * max(medium.typical_sigma_t, 5 / boundary.bounding_sphere[1]) > 1:
            warn(
                f"Particles in {medium.name} move by up to {reach:.3g} within times. That should be well under "
                "their mean free path and the body's size, as none leaves or enters it. "
                "Shorten times, or check the units."
            )


def check_clocks(problem: Problem) -> None:
    """Refuses a table of the mean square displacement that ends before the longest lag, or is used for a movie."""
    settings = problem.settings
    if not settings.duration:
        return
    clocks = {k.motion.clock: m.name for m in problem.boundary.media for k in m.types if k.motion.diffusion}
    for clock, name in ((clock, name) for clock, name in clocks.items() if clock.lags):
        if settings.duration > clock.lags[-1] * (1 + 1e-9):
            raise SpeckleError(
                f"{name} has its msd up to a lag of {clock.lags[-1]:g}, but the render needs {settings.duration:g}. "
                "Extend the table, or shorten times or exposures."
            )
        if settings.is_field:
            raise SpeckleError(f"{name} moves by a table of msd, which gives no movie. Use speckle_cov, or diffusion.")


def check_linear_motion(sources: Endpoints, views: Endpoints, boundary: Boundary, settings: Settings) -> None:
    """Warns if particles move so far that the phase to a point endpoint is not linear in their displacement."""
    points = np.concatenate([sources.positions, views.positions])
    drift = drift_of(boundary, settings)
    if not (len(points) and drift and boundary.sigma_t.any()):
        return
    centre, radius = boundary.bounding_sphere
    distance = max(np.linalg.norm(points - centre, axis=1).min() - radius, min(1 / boundary.sigma_t.max(), radius))
    if drift**2 > settings.wavelength * distance:
        warn(
            f"Particles move by up to {drift:.3g} within times, and a point source or view lies about {distance:.3g} "
            f"from them. Its phase is right only for moves under {(settings.wavelength * distance) ** 0.5:.3g}. "
            "Shorten times."
        )


def check_attached_media(scene: mi.Scene, sensor: mi.Sensor) -> None:
    """Warns of a medium that is attached to a sensor or emitter but fills no body.

    Mitsuba's integrators use such a medium. A speckle render takes its media from the bodies alone.
    """
    held = [shape.interior_medium() for shape in scene.shapes() if shape.interior_medium() is not None]
    for endpoint, role in ((sensor, "sensor"), *((emitter, "emitter") for emitter in scene.emitters())):
        medium = endpoint.get_medium()
        if medium is None:
            continue
        is_point = len(sensor.views.positions) if role == "sensor" else endpoint.class_name() == "PointLight"
        if not (is_point and any(are_alike(medium, other) for other in held)):
            warn(
                f"{describe(endpoint, role)} has a medium that no shape around it holds, and is rendered as if in a "
                "vacuum. Remove the medium, or enclose it in a shape."
            )
