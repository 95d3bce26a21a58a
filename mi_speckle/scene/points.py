"""Point sources and views in places where the field has no value."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import upload_vectors
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.problem.endpoints import coincide
from mi_speckle.problem.problem import Problem


def check_coincident_points(problem: Problem) -> None:
    """A view on top of a point source sees an infinite direct wave, and in the medium infinite speckle."""
    sources, views = problem.sources, problem.views
    for source in np.flatnonzero(sources.is_point & bool(len(views.positions))):
        position = sources.vectors[source]
        seen = views.vectors[source : source + 1] if problem.settings.paired else views.vectors
        if not coincide(seen, position).any():
            continue
        problem_text = f"A view lies on point source {source}, at {position}"
        region = problem.caster.region_at(upload_vectors(position[None]), mi.Bool(True))
        if problem.boundary.sigma_t[dr.slice(region)] > 0 or (problem.settings.include_mean and not views.is_confocal):
            raise SpeckleError(f"{problem_text}, where the field is infinite. Move the two apart.")
        if not views.is_confocal:
            warn(f"{problem_text}. Its speckle is right, but its mean is infinite and is given as NaN.")


def refuse_points_on_interfaces(problem: Problem) -> None:
    """The field differs between the two sides, and rounding would choose one."""
    for role, endpoints in (("source", problem.sources), ("view", problem.views)):
        rows = np.flatnonzero(endpoints.is_point)
        if not (len(endpoints.positions) and problem.boundary.refracts.any()):
            continue
        point = upload_vectors(endpoints.vectors[rows])
        touching = mi.Bool(False)
        for direction in (mi.Vector3d(0.6, 0, 0.8), mi.Vector3d(0.8, 0, -0.6), mi.Vector3d(0, 1, 0)):
            # Start a little way back, so that the face is met whichever side the point has been rounded to.
            back = 1e-4 * problem.boundary.bounding_sphere[1]
            hit = problem.caster.cast(point - direction * back, direction, mi.Vector3f(0), mi.Bool(True))
            gap = dr.abs((hit.distance - back) * dr.dot(hit.normal, direction))
            touching |= problem.caster.refracts(hit) & (mi.Float(gap) <= dr.norm(hit.ray_offset))
        culprits = rows[np.array(touching)]
        if len(culprits):
            raise SpeckleError(
                f"The {role} at {endpoints.vectors[culprits[0]]} lies on a refracting interface. "
                "Move it a little to the side that is meant."
            )
