"""The mean with a point at either end: the sum of the legs between the two."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, download, download_matrix, split_lanes
from mi_speckle.errors import warn
from mi_speckle.legs.choice import legs_to
from mi_speckle.legs.interface import Leg, Legs, Sites
from mi_speckle.paths.flight import Flight
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem

_LEGS_IN_MEMORY = 2**22


def legs_for(points: Endpoints, ends: Endpoints, problem: Problem, flight: Flight) -> Legs:
    # One site is cheap to search from, and nothing averages its misses out.
    return legs_to(ends, problem, flight, effort=int(len(points) < 1000), to_scatterers=False)


def unscattered(problem: Problem, points: Endpoints, legs: Legs) -> Array:
    """Either the points or the legs' endpoints are a single one."""

    def add(sums: tuple[mi.Complex2f, mi.Bool], leg: Leg) -> tuple[mi.Complex2f, mi.Bool]:
        return sums[0] + dr.select(leg.found, leg.value, 0), sums[1] | (leg.found & (leg.uncapped < 1))

    parts, on_caustics = [], 0
    step = max(1, int(_LEGS_IN_MEMORY / (legs.load * legs.size)))
    for start in range(0, len(points), step):
        positions = points.vectors[start : start + step]
        size = len(positions) * legs.size
        row, endpoint = split_lanes(len(positions), legs.size)
        nothing = (dr.zeros(mi.Complex2f), mi.Bool(False))
        total, capped = legs.fold(Sites.at(positions, problem.caster), row, endpoint, add, nothing)
        dr.eval(total, capped)
        parts.append(download_matrix(total, size, 1)[:, 0])
        on_caustics += int(download(capped, size).sum())
    warn_of_caustics(on_caustics)
    return np.concatenate(parts) / problem.indices_at(points) ** ((problem.settings.dimension - 1) / 2)


def warn_of_caustics(views: int) -> None:
    if views:
        warn(
            f"{views} views lie on a caustic of the unscattered light, such as a lens's axis. Their mean "
            "is wrong; their speckle is not affected. Move them off it if the mean matters."
        )
