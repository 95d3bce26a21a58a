"""The mean field. It is computed, never sampled: its noise would drown the speckle of a wide body."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.deadline import OutOfTime, seconds_left
from mi_speckle.errors import warn
from mi_speckle.geometry.boundary import FEW_INTERFACES
from mi_speckle.problem.problem import Problem
from mi_speckle.progress import stage

NOT_COMPUTED = complex(np.nan, np.nan)
_MANY = 256


def mean_field(problem: Problem) -> Array:
    """Wavelengths x pairs, without ``problem.pair_amplitudes``. Motion does not change it.

    Past the time limit, the sources and wavelengths that are left have NaN.
    """
    wavelengths, is_paired = problem.settings.all_wavelengths, problem.settings.paired
    stage("the mean field")
    if (at_once := problem.views.means(problem)) is not None:
        return at_once
    if (count := len(wavelengths) * len(problem.sources)) > _MANY * (1 if problem.boundary.refracts.any() else 8):
        warn(
            f"The mean is worked out {count:,} times, once for each source and wavelength, at 0.01 to 0.5 s each. "
            "If you need only the speckle, set compute_mean to false."
        )
    mean = np.full((len(wavelengths), len(problem.sources), problem.pair_count // len(problem.sources)), NOT_COMPUTED)
    with suppress(OutOfTime):
        for colour, wavelength in enumerate(wavelengths):
            coloured = problem.at(wavelength)
            for row in range(len(problem.sources)):
                if (colour or row) and seconds_left() < 0:
                    raise OutOfTime
                own = slice(row, row + 1)
                mean[colour, row] = problem.views.mean(
                    coloured, problem.sources.take(own), own if is_paired else slice(None)
                )
    return mean.reshape(len(wavelengths), -1)


def mean_obstacle(problem: Problem, by_legs: bool) -> str | None:
    """Why the mean cannot be computed, if so. It adds up whole routes, which photons do without."""
    boundary = problem.boundary
    curved = boundary.refracts & boundary.faces.is_curved
    if problem.views.has_many_modes:
        return "the sensor takes in many modes, which have no one field"
    if not problem.settings.compute_mean:
        return "compute_mean is false"
    if by_legs:
        return None
    if boundary.is_rough:
        return "a surface is rough"
    if curved.any() and (problem.sources.is_confined or problem.views.is_confined):
        return "a beam or a camera meets a curved interface"
    if (boundary.faces.radius[curved] == 0).any() or boundary.interface_count > FEW_INTERFACES:
        return "its phase needs the true surface to within a wavelength, which a mesh of facets does not give"
    return None
