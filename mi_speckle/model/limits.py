"""Jobs that could not finish, or would have no finite answer."""

from __future__ import annotations

from typing import TYPE_CHECKING

import drjit as dr
import mitsuba as mi
import numpy as np
import psutil

from ..arrays import Column, count_up
from ..errors import SpeckleError, warn

if TYPE_CHECKING:
    from .problem import Problem

# Peak use against the largest variable: running sums, a partial sum and the copies that finish them.
_COPIES = 5


def refuse_too_large(problem: Problem) -> None:
    needed, available = _COPIES * problem.largest_variable, psutil.virtual_memory().total
    if needed <= available:
        return
    if problem.settings.is_full_covariance:
        what = f"A full covariance of {problem.pair_count:,} (source, view) pairs"
        mend = "Use entries=diagonal for the variance, paired=true, fewer views, or speckle_field for images."
    else:
        what = f"A result of {problem.settings.realizations:,} x {problem.pair_count:,} values"
        mend = "Render fewer realizations, sources or views at a time."
    raise SpeckleError(
        f"{what} needs about {needed / 2**30:,.1f} GiB, and {available / 2**30:.1f} GiB are at hand. {mend}"
    )


def check_coincident_points(problem: Problem) -> None:
    """A view on top of a point source sees an infinite direct wave, and in the medium infinite speckle."""
    sources, views = problem.sources, problem.views
    for source in np.flatnonzero(sources.is_point & views.is_point[0]):
        position = sources.vectors[source]
        seen = views.vectors[source : source + 1] if problem.settings.paired else views.vectors
        if not coincide(seen, position).any():
            continue
        problem_text = f"A view lies on point source {source}, at {position}"
        region = problem.caster.region_at(Column(mi.Vector3d, position[None])[count_up(1)], mi.Bool(True))
        if problem.boundary.sigma_t[dr.slice(region)] > 0 or problem.settings.include_mean:
            raise SpeckleError(f"{problem_text}, where the field is infinite. Move the two apart.")
        warn(f"{problem_text}. Its speckle is right, but its mean is infinite and is given as NaN.")


def coincide(points: np.ndarray, position: np.ndarray) -> np.ndarray:
    """Equal as far as a stock emitter's single-precision position can tell."""
    return np.linalg.norm(points - position, axis=-1) <= 2e-7 * np.linalg.norm(position)
