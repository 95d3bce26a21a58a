"""Point sources and views in places where the field has no value."""

from __future__ import annotations

from collections.abc import Iterator

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import upload_vectors
from mi_speckle.errors import SpeckleError
from mi_speckle.problem.endpoints import Endpoints, coincide
from mi_speckle.problem.problem import Problem, check_endpoints
from mi_speckle.problem.source import Source


def sources_under_views(problem: Problem) -> Iterator[int]:
    """The point sources on which one of their views lies."""
    sources, views = problem.sources, problem.views
    for source in np.flatnonzero(sources.is_point & bool(len(views.positions))).tolist():
        seen = views.vectors[source : source + 1] if problem.settings.paired else views.vectors
        if coincide(seen, sources.vectors[source]).any():
            yield source


def refuse_if_infinite(problem: Problem, source: int, has_mean: bool) -> None:
    """A view on a point source sees an infinite direct wave, and in a medium infinite speckle too."""
    position = problem.sources.vectors[source]
    region = problem.caster.region_at(upload_vectors(position[None]), mi.Bool(True))
    if has_mean or problem.boundary.sigma_t[dr.slice(region)] > 0:
        raise SpeckleError(
            f"A view lies on point source {source}, at {position}, where the field is infinite. Move the two apart."
        )


@check_endpoints.register(Source)
def refuse_points_on_interfaces(endpoints: Endpoints, problem: Problem) -> None:
    """The field differs between the two sides of an interface, and rounding would choose one."""
    rows = np.flatnonzero(endpoints.is_point)
    if not (len(endpoints.positions) and problem.boundary.refracts.any()):
        return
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
            f"The {endpoints.role} at {endpoints.vectors[culprits[0]]} lies on a refracting interface. "
            "Move it a little to the side that is meant."
        )
