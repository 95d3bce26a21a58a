"""The mean field. It is computed, never sampled: its noise would drown the speckle of a wide body."""

from __future__ import annotations

import numpy as np

from ...arrays import Array
from ...deadline import seconds_left
from ...geometry.boundary import FEW_INTERFACES
from ...model.endpoints import Endpoints
from ...model.limits import coincide
from ...model.problem import Problem
from ...transport.flight import Flight
from .gaussian import PassingBeam
from .imaged import imaged
from .rays import ray_mean
from .shadow import shadow_mean
from .specular import specular_mean
from .unscattered import legs_for, unscattered

NOT_COMPUTED = complex(np.nan, np.nan)


def mean_field(problem: Problem) -> Array:
    """Wavelengths x pairs, without ``problem.pair_amplitudes``. Motion does not change it.

    Past the time limit, the sources and wavelengths that are left have NaN.
    """
    wavelengths, flight = problem.settings.all_wavelengths, Flight(problem.boundary, problem.caster)
    mean = np.empty((len(wavelengths), len(problem.sources), problem.pair_count // len(problem.sources)), complex)
    for colour, row in np.ndindex(mean.shape[:2]):
        is_late = (colour or row) and seconds_left() < 0
        mean[colour, row] = NOT_COMPUTED if is_late else _of_source(problem.at(wavelengths[colour]), flight, row)
    return mean.reshape(len(wavelengths), -1)


def mean_obstacle(problem: Problem, by_legs: bool) -> str | None:
    """Why the mean cannot be computed, if so. It adds up whole routes, which photons do without."""
    boundary = problem.boundary
    curved = boundary.refracts & boundary.faces.is_curved
    if by_legs:
        return None
    if boundary.is_rough:
        return "a surface is rough"
    if curved.any() and (problem.sources.has_beams or problem.views.camera is not None):
        return "a beam or a camera meets a curved interface"
    if (boundary.faces.radius[curved] == 0).any() or boundary.interface_count > FEW_INTERFACES:
        return "its phase needs the true surface to within a wavelength, which a mesh of facets does not give"
    return None


def _of_source(problem: Problem, flight: Flight, row: int) -> Array:
    source, views = problem.sources.take(slice(row, row + 1)), problem.views
    seen = slice(row, row + 1) if problem.settings.paired else slice(None)
    if views.camera is not None:
        return imaged(problem, flight, source)[seen]
    return _seen_directly(problem, flight, source, views.take(seen))


def _seen_directly(problem: Problem, flight: Flight, source: Endpoints, views: Endpoints) -> Array:
    if source.has_beams:
        beam = PassingBeam(source, problem, flight)
        if views.is_point[0]:
            return unscattered(problem, views, beam.legs)
        return sum((field for field, _ in beam.far_fields(views.vectors)), np.zeros(len(views), complex))
    if views.is_point[0]:
        direct = unscattered(problem, views, legs_for(views, source.reversed(), problem, flight))
        return np.where(source.is_point & coincide(views.vectors, source.vectors[0]), np.nan, direct)
    if source.is_point[0]:
        return unscattered(problem, source, legs_for(source, views, problem, flight))
    return _diffracted(problem, flight, source, views.vectors)


def _diffracted(problem: Problem, flight: Flight, source: Endpoints, views: Array) -> Array:
    """Far field at both ends: what the bodies take out of the plane wave, and what interfaces send on."""
    mean = shadow_mean(problem, flight, source.vectors[0], views)
    if flight.refracts:
        mean += (ray_mean if problem.boundary.has_curved_interfaces else specular_mean)(problem, flight, source, views)
    return mean
