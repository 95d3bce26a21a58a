"""The mean with a point at either end: the sum of the legs between the two ends."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, download, download_matrix, split_lanes, take, upload
from mi_speckle.errors import warn
from mi_speckle.legs.choice import legs_to
from mi_speckle.legs.interface import Leg, Legs, Sites
from mi_speckle.legs.perturbation import Perturbation, dispersed, perturbed
from mi_speckle.paths.flight import flight_of
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem


def legs_for(points: Endpoints, ends: Endpoints, problem: Problem) -> Legs:
    # A search from few sites is cheap, and no average over sites hides what it misses.
    return legs_to(ends, problem, problem.built(flight_of), effort=int(len(points) < 1000), to_scatterers=False)


def direct_field(
    problem: Problem,
    wavelengths: Sequence[float],
    points: Endpoints,
    legs: Legs,
    paired: bool = False,
    mix: Callable[[Array], Array] = lambda values: values,
    passes: Callable[[Leg], mi.Bool] = lambda leg: leg.found,
) -> Array:
    """The unscattered field as wavelengths x the legs' endpoints x points. With ``paired``, the middle axis is 1.

    The first wavelength must be the problem's. ``mix`` is applied to each part of the array, and may sum endpoints.
    """
    inverses, ends = 1 / np.array(wavelengths), 1 if paired else legs.size
    legs, parts, on_caustics = dispersed(legs, problem), [], 0
    step = max(1, int(tuning.LEGS_IN_MEMORY / (ends * len(inverses) * legs.load)))

    def add(sums: tuple[mi.Complex2f, mi.Bool], leg: Leg) -> tuple[mi.Complex2f, mi.Bool]:
        return sums[0] + dr.select(passes(leg), leg.value, 0), sums[1] | (leg.found & (leg.uncapped < 1))

    for start in range(0, len(points), step):
        positions = points.vectors[start : start + step]
        colour, entry = split_lanes(len(inverses), ends * len(positions))
        endpoint, row = entry // len(positions), entry % len(positions)
        inverse, detuning = (take(upload(mi.Float64, part), colour) for part in (inverses, inverses - inverses[0]))
        changed = perturbed(legs, Perturbation(inverse, detuning, mi.Vector3d(0), mi.Float64(1)))
        endpoint = row + dr.opaque(mi.UInt32, start) if paired else endpoint
        sites = Sites.at(positions, problem.caster)
        total, capped = changed.fold(sites, row, endpoint, add, (dr.zeros(mi.Complex2f), mi.Bool(False)))
        dr.eval(total, capped)
        parts.append(mix(download_matrix(total, dr.width(entry), 1).reshape(len(inverses), ends, len(positions))))
        on_caustics += int(download(capped, dr.width(entry)).sum()) // len(inverses)
    if on_caustics:
        warn(
            f"{on_caustics} views lie on a caustic of the unscattered light, such as a lens's axis. Their mean "
            "is wrong; their speckle is not affected. Move them off it if the mean matters."
        )
    by_index = problem.indices_at(points) ** ((problem.settings.dimension - 1) / 2)
    return np.concatenate(parts, axis=2, dtype=complex) / by_index
