"""The mean field. It is computed, never sampled: its noise would drown the speckle of a wide body."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from ...arrays import Array, download, download_matrix, split_lanes
from ...errors import warn
from ...model.endpoints import Endpoints
from ...model.limits import coincide
from ...model.problem import Problem
from ...transport.flight import Flight
from ...transport.legs.choice import legs_to
from ...transport.legs.interface import Leg, Sites
from .beams import beam_mean
from .rays import ray_mean
from .shadow import shadow_mean

_LEGS_IN_MEMORY = 2**22


def mean_field(problem: Problem) -> Array:
    """Wavelengths x pairs, without ``problem.pair_amplitudes``. Motion does not change it."""
    return np.array([_at_one_wavelength(problem.at(wavelength)) for wavelength in problem.settings.all_wavelengths])


def _at_one_wavelength(problem: Problem) -> Array:
    sources, views = problem.sources, problem.views
    flight = Flight(problem.boundary, problem.caster)
    rows = []
    for row in range(len(sources)):
        source = sources.take(slice(row, row + 1))
        seen = views.take(slice(row, row + 1)) if problem.settings.paired else views
        if seen.is_point[0]:
            direct = _unscattered(problem, flight, seen, source.reversed())
            rows.append(np.where(source.is_point & coincide(seen.vectors, source.vectors[0]), np.nan, direct))
        elif source.is_point[0]:
            rows.append(_unscattered(problem, flight, source, seen))
        else:
            rows.append(_diffracted(problem, flight, source, seen.vectors))
    return np.concatenate(rows)


def _diffracted(problem: Problem, flight: Flight, source: Endpoints, views: Array) -> Array:
    """Far field at both ends: what the bodies take out of the plane wave, and what interfaces send on."""
    mean = shadow_mean(problem, flight, source.vectors[0], views)
    if flight.refracts:
        mean += (ray_mean if problem.boundary.has_curved_interfaces else beam_mean)(problem, flight, source, views)
    return mean


def _unscattered(problem: Problem, flight: Flight, points: Endpoints, ends: Endpoints) -> Array:
    """The sum of the legs between points and endpoints, of which one list has a single member."""
    # One site is cheap to search from, and nothing averages its misses out.
    legs = legs_to(ends, problem, flight, effort=int(len(points) < 1000), to_scatterers=False)

    def add(sums: tuple[mi.Complex2f, mi.Bool], leg: Leg) -> tuple[mi.Complex2f, mi.Bool]:
        return sums[0] + dr.select(leg.found, leg.value, 0), sums[1] | (leg.found & (leg.uncapped < 1))

    parts, on_caustics = [], 0
    step = max(1, int(_LEGS_IN_MEMORY / (legs.load * legs.size)))
    for start in range(0, len(points), step):
        positions = points.vectors[start : start + step]
        size = len(positions) * len(ends)
        row, endpoint = split_lanes(len(positions), len(ends))
        nothing = (dr.zeros(mi.Complex2f), mi.Bool(False))
        total, capped = legs.fold(Sites.at(positions, problem.caster), row, endpoint, add, nothing)
        dr.eval(total, capped)
        parts.append(download_matrix(total, size, 1)[:, 0])
        on_caustics += int(download(capped, size).sum())
    if on_caustics:
        warn(
            f"{on_caustics} views lie on a caustic of the unscattered light, such as a lens's axis. Their mean "
            "is wrong; their speckle is not affected. Move them off it if the mean matters."
        )
    return np.concatenate(parts) / problem.indices_at(points) ** ((problem.settings.dimension - 1) / 2)
