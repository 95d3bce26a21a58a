"""Warnings for the views whose mean is approximate, where it is bright enough to matter."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, count_up, spaced_indices
from mi_speckle.errors import warn
from mi_speckle.legs.specular.tubes import BranchedRays, Tube, branch, echo_threshold
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.free_waves import FreeRays
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import LEG_THRESHOLD

_NOTABLE = 0.05  # of the speckle's intensity
_RIM_ANGLES = 4  # times (kR)^(-1/3), within which waves that creep round a rim matter
_SMALL_BODY = 1000  # wavelengths in the radius
_STRONG_PHASE = 10  # radians that the body adds along its radius; below, rays are hardly bent
_SCREEN_PHASE = 0.3  # radians by which a thin screen may miss
_AUDIBLE_ECHO = 1e-3  # amplitude, where wavelengths set echoes apart
_RAYS = 1024


def warn_of_far_mean(problem: Problem, mean: Array, speckle: Array) -> None:
    """Warns of far views whose mean is approximate. ``mean`` and the intensity ``speckle`` are flat over the pairs."""
    sources, views, boundary = problem.sources, problem.views, problem.boundary
    is_plane = ~sources.is_point & (sources.divergences(problem.settings.wavelength) == 0)
    has_grid = any(not region.medium.is_uniform for region in boundary.regions if region.medium and region.index == 1)
    if views.is_point[0] or not is_plane.any() or not (has_grid or boundary.has_curved_interfaces):
        return
    is_paired, k = problem.settings.paired, 2 * np.pi / problem.settings.wavelength
    cosines = (sources.vectors * views.vectors).sum(axis=1) if is_paired else sources.vectors @ views.vectors.T
    angles = np.sqrt(2 * np.maximum(1 - cosines, 0)).ravel()
    matters = (np.abs(mean) ** 2 > _NOTABLE * speckle) & np.repeat(is_plane, 1 if is_paired else len(views))
    if boundary.has_curved_interfaces:
        radius = boundary.faces.radius.max() or np.ptp(boundary.outline_points[0], axis=0).max() / 2
        bends = k * radius * np.abs(boundary.indices - 1).max() > _STRONG_PHASE
        reach = np.inf if radius < _SMALL_BODY * problem.settings.wavelength else _RIM_ANGLES * (k * radius) ** (-1 / 3)
        # Very close to forward, the shadow's peak is far brighter than the creeping waves.
        if count := int((matters & bends & (angles < reach) & (k * radius * angles > 2)).sum()):
            warn(
                f"The mean of {count} pair(s) may be 20% off: it leaves out the waves that creep round the rim of "
                f"{boundary.refracting_bodies}, which matter near forward, and everywhere for a body under "
                f"{_SMALL_BODY} wavelengths. The speckle is not affected."
            )
    if has_grid:
        depth = np.ptp(boundary.outline_points[0] @ sources.vectors[is_plane][0]) + 2 * boundary.faces.radius.max()
        if count := int((matters & (k * depth * angles**2 / 4 > _SCREEN_PHASE)).sum()):
            warn(
                f"The mean of {count} pair(s) is only rough: a medium of varying density is taken as a thin screen, "
                f"which holds within {np.degrees(np.sqrt(4 * _SCREEN_PHASE / (k * depth))):.2g} degrees of forward. "
                "The speckle is not affected."
            )


def warn_of_lost_echoes(problem: Problem) -> None:
    """Warns if ``leg_threshold`` removes a noticeable reflection of the unscattered light from the mean."""
    settings, boundary = problem.settings, problem.boundary
    audible = _AUDIBLE_ECHO if len(settings.wavelengths) > 1 else LEG_THRESHOLD
    if not boundary.refracts.any() or settings.leg_threshold <= audible:
        return
    sources = problem.sources.take(spaced_indices(len(problem.sources), 4)).reversed()
    size, flight = len(sources) * _RAYS, problem.built(flight_of)
    origin, direction, _ = FreeRays(sources, problem).draw(count_up(size) // _RAYS, mi.PCG32(size))
    rays = BranchedRays.starting(Tube([origin], [direction]), mi.Vector3f(0))
    loudest, is_lost, reflections = np.zeros(size), np.zeros(size, bool), np.zeros(size, int)
    for generation in branch(flight, rays, size, audible, 12):
        amplitude = np.sqrt(generation.download(generation.rays.power))
        reflections = reflections[generation.parent] + generation.reflected
        threshold = np.where(reflections > 1, settings.leg_threshold, echo_threshold(settings.leg_threshold))
        is_lost = is_lost[generation.parent] | (generation.reflected & (amplitude < threshold))
        leaves = generation.download(~generation.stretch.hit.found & ~generation.stretch.masked)
        fading = generation.download(dr.exp(-generation.stretch.optical_depth.real / 2))
        np.maximum.at(loudest, generation.root, amplitude * fading * (is_lost & leaves))
    typical = float(np.quantile(loudest, 0.9))
    if typical > audible:
        warn(
            f"leg_threshold {settings.leg_threshold:g} removes an echo of {20 * np.log10(typical):.0f} dB from the "
            f"mean. Lower it to {typical / 2:.1g} to keep that."
        )
