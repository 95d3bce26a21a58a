"""Which end launches the photons, and the cones at both ends."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from ...arrays import Array
from ...model.endpoints import Endpoints
from ...model.problem import Problem
from .cone_legs import CUTOFF
from .neighbours import grouped

_HAIRLINE = 1e-5  # radians: a cone that only single precision can tell from a line
_WIDTHS_A_SEPARATION = 8  # the correlation between two launchers then loses 0.2% at most
_MOST_LAUNCHING_VIEWS = 256


@dataclass(frozen=True)
class Layout:
    width: float  # radians, of the cone in which photons are received
    launch_width: float  # ... and of that by which they are shared between the launchers
    from_views: bool
    reverses: bool  # whether a path and its reversed twin can reach one and the same list of pairs

    def narrowed(self, factor: float) -> Layout:
        width = self.width * factor
        return replace(self, width=width, launch_width=min(self.launch_width, width))


def lay_out(problem: Problem, width: float, from_views: bool) -> Layout:
    reverses = problem.settings.reverse_paths and _views_face_sources(problem, width)
    # Twins interfere only if both ends have the same cone.
    is_wide = reverses or (from_views and problem.views.pupil is not None)
    shared = width if is_wide else _sharing_width(launchers(problem, width, from_views), width)
    return Layout(width, shared, from_views, reverses)


def can_launch_from_views(problem: Problem, width: float) -> bool:
    """That pays where views see little of what is lit. The cone must then hold a beam's own spread of directions."""
    views, waists = problem.views, problem.sources.waist
    if waists is not None and (problem.settings.wavelength > waists[waists > 0] * width / 4).any():
        return False
    if views.pupil is not None:
        return len(launchers(problem, width, True)) <= _MOST_LAUNCHING_VIEWS
    return bool(views.is_point[0]) and len(views) <= _MOST_LAUNCHING_VIEWS


def launchers(problem: Problem, width: float, from_views: bool) -> Endpoints:
    """A camera launches as wide beams that fill its pupil: some fit its field of view, and some reach far beyond."""
    views = problem.views
    if not from_views:
        return problem.sources.reversed()
    if views.pupil is None:
        return views
    camera, sides = views.pupil.camera, problem.settings.dimension - 1
    count = max(1, round(2 * camera.numerical_aperture / width))
    line = (2 * np.arange(count) + 1 - count) / count * camera.numerical_aperture
    x, y = (part.ravel() for part in np.meshgrid(line, line if sides == 2 else [0.0]))
    inside = np.hypot(x, y) <= camera.numerical_aperture
    directions = np.column_stack([x, y, np.sqrt(1 - x**2 - y**2)])[inside] @ camera.grid.axes.T
    snug, whole = (
        1.3 * float(np.linalg.norm(s.half_size[:sides] + s.taper)) for s in (views.pupil.reach, views.pupil.stop)
    )
    waists = [snug, *np.geomspace(snug, whole + 2 * width * problem.boundary.bounding_sphere[1], 4)]
    beams = Endpoints.of(np.tile(directions * (1, sides - 1, 1), (len(waists), 1)), points=False)
    return replace(beams, waist=np.repeat(waists, len(directions)), focus=camera.centre + 0 * beams.vectors)


def distinct_launchers(endpoints: Endpoints, spacing: float) -> int:
    """How many parts of a list need launches of their own, if plane waves within ``spacing`` share theirs."""
    if endpoints.is_point.any():
        return len(endpoints)
    foci = (
        1
        if endpoints.focus is None or endpoints.waist is None
        else len(grouped(endpoints.focus, endpoints.waist.max())[0])
    )
    return max(foci, len(grouped(endpoints.vectors, spacing)[0]))


def _sharing_width(endpoints: Endpoints, width: float) -> float:
    """Launchers whose speckle may be correlated must share their photons; the others need no cone."""
    if len(endpoints) == 1:
        return _HAIRLINE
    if endpoints.is_point.any() or (endpoints.focus is not None and np.ptp(endpoints.focus, axis=0).any()):
        return width
    centres, radii = grouped(endpoints.vectors, width / 4)
    are_apart = not KDTree(centres).query_pairs(CUTOFF * width)
    needed = max(_HAIRLINE, _WIDTHS_A_SEPARATION * 2 * float(radii.max()))
    return needed if are_apart and needed < width / 4 else width


def _views_face_sources(problem: Problem, width: float) -> bool:
    """Whether a view lies, as the bodies see it, about where a source does."""
    centre, radius = problem.boundary.bounding_sphere

    def places(endpoints: Endpoints) -> Array:
        relative = (endpoints.vectors - centre) / radius
        distance = np.maximum(np.linalg.norm(relative, axis=1, keepdims=True), 1)
        bearing = np.where(endpoints.is_point[:, None], relative / distance, endpoints.vectors)
        return np.column_stack([bearing, endpoints.is_point / distance[:, 0]])

    sources, reach = problem.sources.reversed(), 1.5 * CUTOFF * width
    found = [places(sources)]
    if sources.has_beams:
        assert sources.waist is not None and sources.focus is not None
        beams = sources.waist > 0
        reach += 2 * problem.settings.wavelength / (np.pi * sources.waist[beams].min())
        found.append(places(Endpoints.of(sources.focus[beams], points=True)))
    views = places(problem.views)
    return bool(KDTree(np.concatenate(found)).query(views, distance_upper_bound=reach)[0].min() < reach)
