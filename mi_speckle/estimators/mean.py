"""The mean field. It is computed, never sampled: its noise would drown the speckle of a wide body."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, Column, as_complex, count_up, interleave
from ..model.endpoints import Endpoints
from ..model.limits import coincide
from ..model.problem import Problem
from ..transport.flight import Flight
from ..transport.legs import Leg, StraightLegs
from .diffraction import diffracted_mean


def mean_field(problem: Problem) -> Array:
    """One value a pair, for sources of unit amplitude."""
    sources, views = problem.sources, problem.views
    flight = Flight(problem.boundary, problem.caster)
    rows = []
    for row in range(len(sources)):
        source = sources.take(slice(row, row + 1))
        seen = views.take(slice(row, row + 1)) if problem.settings.paired else views
        if source.is_point[0]:
            direct = _unscattered(problem, flight, source, seen)
            rows.append(np.where(seen.is_point & coincide(seen.vectors, source.vectors[0]), np.nan, direct))
        elif seen.is_point[0]:
            rows.append(_unscattered(problem, flight, seen, source.reversed()))
        else:
            rows.append(diffracted_mean(problem, flight, source.vectors[0], seen.vectors))
    return np.concatenate(rows)


def _unscattered(problem: Problem, flight: Flight, points: Endpoints, ends: Endpoints) -> Array:
    """The sum of the legs between points and endpoints, of which one list has a single member."""
    settings = problem.settings
    size = max(len(points), len(ends))
    lane = count_up(size)
    point = Column(mi.Vector3d, points.vectors)[dr.minimum(lane, len(points) - 1)]
    legs = StraightLegs(ends, flight, settings.wavelength, settings.dimension, general=False)

    def add(total: mi.Complex2f, leg: Leg) -> mi.Complex2f:
        return total + dr.select(leg.found, leg.value, 0)

    region = problem.caster.region_at(point, mi.Bool(True))
    total = legs.fold(point, region, dr.minimum(lane, len(ends) - 1), add, dr.zeros(mi.Complex2f))
    return as_complex(interleave(total, size), size).astype(complex)
