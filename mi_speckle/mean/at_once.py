"""The mean between points and other endpoints, for all pairs and wavelengths in one kernel."""

from __future__ import annotations

from collections.abc import Callable

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, download, download_matrix, split_lanes, take, upload
from mi_speckle.legs.dispersion import dispersed
from mi_speckle.legs.interface import Leg, Legs, Sites
from mi_speckle.legs.perturbation import Perturbation, perturbed
from mi_speckle.mean.unscattered import warn_of_caustics
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem

FEW = 8  # sources or wavelengths, which may as well be taken in turn


def are_many(problem: Problem) -> bool:
    return max(len(problem.sources), len(problem.settings.wavelengths)) > FEW


def unscattered_at_once(
    problem: Problem,
    points: Endpoints,
    legs: Legs,
    paired: bool,
    mix: Callable[[Array], Array] = lambda values: values,
    passes: Callable[[Leg], mi.Bool] = lambda leg: leg.found,
) -> Array:
    """Wavelengths x the legs' endpoints x points; or, if they are ``paired``, x 1 x points.

    ``mix`` may act on the endpoints of some wavelengths x endpoints x points.
    """
    inverses, ends = 1 / np.array(problem.settings.all_wavelengths), 1 if paired else legs.size
    legs, parts, on_caustics = dispersed(legs, problem), [], 0
    step = max(1, int(tuning.LEGS_IN_MEMORY / (ends * len(inverses))))

    def add(sums: tuple[mi.Complex2f, mi.Bool], leg: Leg) -> tuple[mi.Complex2f, mi.Bool]:
        return sums[0] + dr.select(passes(leg), leg.value, 0), sums[1] | (leg.found & (leg.uncapped < 1))

    for start in range(0, len(points), step):
        positions = points.vectors[start : start + step]
        colour, entry = split_lanes(len(inverses), ends * len(positions))
        endpoint, row = entry // len(positions), entry % len(positions)
        inverse, detuning = (take(upload(mi.Float64, part), colour) for part in (inverses, inverses - inverses[0]))
        changed = perturbed(legs, Perturbation(inverse, detuning, mi.Vector3d(0), mi.Float64(1)))
        endpoint = row + dr.opaque(mi.UInt32, start) if paired else endpoint
        total, capped = changed.fold(
            Sites.at(positions, problem.caster), row, endpoint, add, (dr.zeros(mi.Complex2f), mi.Bool(False))
        )
        dr.eval(total, capped)
        parts.append(mix(download_matrix(total, dr.width(entry), 1).reshape(len(inverses), ends, len(positions))))
        on_caustics += int(download(capped, dr.width(entry)).sum()) // len(inverses)
    warn_of_caustics(on_caustics)
    return np.concatenate(parts, axis=2, dtype=complex) / problem.indices_at(points) ** (
        (problem.settings.dimension - 1) / 2
    )
