"""Which end launches the photons, and the cones at both ends."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import singledispatch

import numpy as np
from scipy.spatial import KDTree

from mi_speckle import tuning
from mi_speckle.arrays import Array, grid_clusters
from mi_speckle.estimators.photons.cone_legs import CUTOFF
from mi_speckle.problem.endpoints import MEAN, Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor

_HAIRLINE = 1e-5  # radians: a cone that only single precision can tell from a line
_WIDTHS_A_SEPARATION = 8  # the correlation between two launchers then loses 0.2% at most


@dataclass(frozen=True)
class Layout:
    width: float  # radians, of the cone in which photons are received
    launch_width: float  # ... and of that by which they are shared between the launchers; 0 for no cone
    from_views: bool
    reverses: bool  # whether a path and its reversed twin can reach one and the same list of pairs

    def narrowed(self, factor: float) -> Layout:
        width = self.width * factor
        return replace(self, width=width, launch_width=min(self.launch_width, width))


def lay_out(problem: Problem, width: float, from_views: bool) -> Layout:
    # A source without a mean has many modes, and only a small part of its light can interfere with a reversed path.
    has_one_mode = MEAN not in problem.sources.obstacles(problem.boundary)
    reverses = problem.settings.reverse_paths and has_one_mode and _views_face_sources(problem, width)
    # Twins interfere only if both ends have the same cone.
    is_wide = reverses or (from_views and problem.views.is_confined)
    shared = width if is_wide else _sharing_width(launchers(problem, width, from_views), width)
    return Layout(width, shared, from_views, reverses)


@singledispatch
def view_launchers(views: Sensor, problem: Problem, width: float) -> Endpoints | None:
    """Hook: the waves that can launch photons from the views' side, for cones of a width."""
    return None


def can_launch_from_views(problem: Problem, width: float) -> bool:
    """That pays where views see little of what is lit. The cone must then hold a beam's own spread of directions."""
    if (problem.sources.divergences(problem.settings.wavelength) > width / (4 * np.pi)).any():
        return False
    own = view_launchers(problem.views, problem, width)
    return own is not None and len(own) <= tuning.MOST_PHOTON_LAUNCHERS


def launchers(problem: Problem, width: float, from_views: bool) -> Endpoints:
    ends = view_launchers(problem.views, problem, width) if from_views else problem.sources.emitters.reversed()
    assert ends is not None
    return ends


def distinct_launchers(endpoints: Endpoints, spacing: float) -> int:
    """How many parts of a list need launches of their own, if plane waves within ``spacing`` share theirs."""
    return max(
        endpoints.place_count, 1 if endpoints.is_point.any() else len(grid_clusters(endpoints.vectors, spacing)[0])
    )


def _sharing_width(endpoints: Endpoints, width: float) -> float:
    """Launchers whose speckle may be correlated must share their photons; the others need no cone."""
    if len(endpoints) == 1:
        return _HAIRLINE
    # Parallel beams of one waist have nearly the same directions wherever they overlap. They share without any cone,
    # and so keep all their interference.
    divergences = endpoints.divergences(1.0)
    if divergences.all() and not np.ptp(divergences) and not np.ptp(endpoints.vectors, axis=0).any():
        return 0.0
    if endpoints.is_point.any() or (endpoints.centres is not None and np.ptp(endpoints.centres, axis=0).any()):
        return width
    centres, radii = grid_clusters(endpoints.vectors, width / 4)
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
    if sources.centres is not None:
        divergences = sources.divergences(problem.settings.wavelength)
        reach += 2 * divergences.max()
        found.append(places(Endpoints.of(sources.centres[divergences > 0], points=True)))
    views = places(problem.views)
    return bool(KDTree(np.concatenate(found)).query(views, distance_upper_bound=reach)[0].min() < reach)
