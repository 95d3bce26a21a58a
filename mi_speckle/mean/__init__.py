"""The mean field. It is computed and never sampled, because its noise would hide the speckle of a wide body."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import singledispatch
from typing import Any

import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.deadline import OutOfTime, seconds_left
from mi_speckle.errors import warn
from mi_speckle.geometry.boundary import FEW_INTERFACES
from mi_speckle.problem.endpoints import LEGS, MEAN, Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.progress import stage

NOT_COMPUTED = complex(np.nan, np.nan)
_MANY = 256


@singledispatch
def unscattered(endpoints: Endpoints, problem: Problem) -> Array:
    """Hook: the mean field as wavelengths x pairs, without ``problem.pair_amplitudes``.

    The sensor is asked first. Plain directions and points leave the answer to the source, so every source registers it.
    """
    return unscattered(problem.sources, problem)


def mean_field(problem: Problem) -> Array:
    """The mean field as wavelengths x pairs. Motion does not change it. What the time limit cuts off is NaN."""
    stage("the mean field")
    groups, settings = problem.sources.groups, problem.settings
    if groups[0][1] is problem.sources:
        return unscattered(problem.views, problem)
    parts = [
        problem.with_ends(settings, sources, problem.views.take(rows) if settings.paired else problem.views)
        for rows, sources in groups
    ]
    return np.hstack([unscattered(part.views, part) for part in parts])


def in_turn(problem: Problem, model: Callable[[Problem, Any, slice], Array]) -> Array:
    """The mean field as wavelengths x pairs, from a model that takes one source at one wavelength.

    The model gets the problem at that wavelength, the source, and the rows of the views that go with the source.
    """
    wavelengths, is_paired = problem.settings.all_wavelengths, problem.settings.paired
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
                mean[colour, row] = model(coloured, problem.sources.take(own), own if is_paired else slice(None))
    return mean.reshape(len(wavelengths), -1)


def are_many(problem: Problem) -> bool:
    """Whether the sources or the wavelengths are too many to be taken in turn."""
    return max(len(problem.sources), len(problem.settings.wavelengths)) > tuning.FEW_IN_TURN


def mean_obstacle(problem: Problem, by_legs: bool) -> str | None:
    """The reason why the mean cannot be computed, or None. It needs whole routes, which photons do not."""
    boundary = problem.boundary
    curved = boundary.refracts & boundary.faces.is_curved
    if MEAN in problem.obstacles:
        return problem.obstacles[MEAN]
    if not problem.settings.compute_mean:
        return "compute_mean is false"
    if by_legs:
        return None
    if boundary.is_rough:
        return "a surface is rough"
    if LEGS in problem.obstacles:
        return "a camera meets a curved interface"
    if (boundary.faces.radius[curved] == 0).any() or boundary.interface_count > FEW_INTERFACES:
        return "its phase needs the true surface to within a wavelength, which a mesh of facets does not give"
    return None
