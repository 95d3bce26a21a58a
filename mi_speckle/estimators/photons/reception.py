"""Which endpoints lie near a photon's direction, and so the chance that its turn is kept as a term."""

from __future__ import annotations

from collections.abc import Callable
from functools import singledispatch
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.spatial import KDTree

from mi_speckle import tuning
from mi_speckle.arrays import Array, Column, count_up, download, grid_clusters, index_within, take, upload
from mi_speckle.estimators.photons.cone_legs import CUTOFF
from mi_speckle.estimators.photons.layout import Layout, launchers
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor

_BEAM_EDGE = 2.5  # divergences, within which the rays of a beam lie
_MOST_CELLS = 48  # along each axis
_MOST_GROUPS = {False: 2048, True: 128}  # of directions, and of points, which are all tried


@singledispatch
def chance_in_sight(views: Sensor) -> Callable[[mi.Vector3d], mi.Float] | None:
    """Hook: the chance to keep a photon, from the image of its last particle. It is 0 only where no view sees that."""
    return None


class Reception:
    def __init__(self, problem: Problem, layout: Layout):
        boundary = problem.boundary
        ends: list[Endpoints] = [problem.sources.reversed() if layout.from_views else problem.views]
        if layout.reverses:
            # The two-sided weight counts on a path being found from either end.
            ends.append(launchers(problem, layout.width, layout.from_views))
        receivers, spread = Endpoints.join(ends), _BEAM_EDGE * ends[0].divergences(problem.settings.wavelength).max()
        self._near = Neighbours.groups_of(receivers, CUTOFF * layout.width, boundary.bounding_sphere[1], spread)
        self._rate = dr.opaque(mi.Float, 1 / (2 * layout.width**2))
        self._has_straight_legs = Column(mi.Bool, np.isin(boundary.indices, problem.indices_at(receivers)))
        self._in_sight = None if layout.from_views or layout.reverses else chance_in_sight(problem.views)

    def chance(
        self, point: mi.Vector3d, direction: mi.Vector3f, region: mi.UInt32, depth: mi.Float, active: mi.Bool
    ) -> mi.Float:
        """``depth`` is the apparent one of the last particle."""
        miss = self._near.least_miss(point, direction, active & self._has_straight_legs[region])
        chance = dr.minimum(dr.exp(-miss * miss * self._rate) / tuning.SURE_SHARE_OF_CONE, 1)
        return chance if self._in_sight is None else chance * self._in_sight(point - mi.Vector3d(direction * depth))


class Neighbours:
    """Directions are listed by the cells of a grid about the unit sphere. Each endpoint is a ball of some radius."""

    def __init__(self, vectors: Array, is_point: Array, radii: Array, reach: float):
        self._has_points = bool(is_point.any())
        cells = 1 if self._has_points or len(vectors) <= 4 else int(np.clip(4 / reach, 1, _MOST_CELLS))
        counts, members = np.array([len(vectors)]), np.arange(len(vectors))
        if cells > 1:
            line, corner = (2 * np.arange(cells) + 1) / cells - 1, 3**0.5 / cells
            centres = np.stack(np.meshgrid(line, line, line, indexing="ij"), axis=-1).reshape(-1, 3)
            shell = np.flatnonzero(np.abs(np.linalg.norm(centres, axis=1) - 1) <= corner)
            near = KDTree(centres[shell]).sparse_distance_matrix(
                KDTree(vectors), reach + corner + radii.max(), output_type="ndarray"
            )
            counts = np.bincount(shell[near["i"]], minlength=cells**3)
            members = near["j"][np.lexsort((near["j"], near["i"]))]
        self._cells, self._reach = dr.opaque(mi.UInt32, cells), dr.opaque(mi.Float, reach)
        self._first, self._member = Column(mi.UInt32, np.cumsum([0, *counts])), Column(mi.UInt32, np.append(members, 0))
        self._vector, self._is_point = Column(mi.Vector3f, vectors), Column(mi.Bool, is_point)
        self._radius = Column(mi.Float, radii)

    @staticmethod
    def each_of(endpoints: Endpoints, reach: float) -> Neighbours:
        return Neighbours(endpoints.vectors, endpoints.is_point, np.zeros(len(endpoints)), reach)

    @staticmethod
    def groups_of(endpoints: Endpoints, reach: float, size: float, spread: float = 0.0) -> Neighbours:
        """Those that are close together count as one. ``size`` is that of the bodies."""
        parts = []
        for is_point in np.unique(endpoints.is_point).tolist():
            vectors, step = endpoints.vectors[endpoints.is_point == is_point], reach / 8
            while (
                len((found := grid_clusters(vectors, step * (size / 16 if is_point else 1)))[0])
                > _MOST_GROUPS[is_point]
            ):
                step *= 2
            parts.append((found[0], np.full(len(found[0]), is_point), found[1]))
        centres, are_points, radii = (np.concatenate(column) for column in zip(*parts, strict=True))
        return Neighbours(centres, are_points, radii + spread, reach)

    def least_miss(self, point: mi.Vector3d, direction: mi.Vector3f, active: mi.Bool) -> mi.Float:
        """The chord from a direction to the nearest endpoint; infinite if none is in reach."""

        def least(best: mi.Float, _: mi.UInt32, miss: mi.Float) -> mi.Float:
            return dr.select(miss < self._reach, dr.minimum(best, miss), best)

        return self._fold(point, direction, active, least, mi.Float(dr.inf))

    def within_reach(self, point: mi.Vector3d, direction: mi.Vector3f, active: mi.Bool) -> tuple[Array, mi.UInt32]:
        """How many endpoints each lane has, and all of those, lane after lane."""
        size, members = dr.width(point), None

        def note(place: mi.UInt32, member: mi.UInt32, miss: mi.Float) -> mi.UInt32:
            if members is not None:
                dr.scatter(members, member, place, (miss < self._reach) & (place < take(ends, count_up(size))))
            return place + dr.select(miss < self._reach, 1, 0)

        counts = download(self._fold(point, direction, active, note, dr.zeros(mi.UInt32, size)), size).astype(np.int64)
        ends, members = upload(mi.UInt32, np.cumsum(counts)), dr.zeros(mi.UInt32, max(int(counts.sum()), 2))
        self._fold(point, direction, active, note, upload(mi.UInt32, np.cumsum(counts) - counts))
        dr.eval(members)
        return counts, members

    def _fold(
        self, point: mi.Vector3d, direction: mi.Vector3f, active: mi.Bool, visit: Callable[..., Any], state: Any
    ) -> Any:
        x, y, z = (index_within((part + 1) / 2 * self._cells, self._cells) for part in direction)
        cell = dr.select(active, (x * self._cells + y) * self._cells + z, 0)
        end = dr.select(active, self._first[cell + 1], 0)

        def examine(entry: mi.UInt32, state: Any) -> tuple[mi.UInt32, Any]:
            member = self._member[entry]
            aim, slack = self._vector[member], self._radius[member]
            if self._has_points:
                offset, is_point = aim - mi.Vector3f(point), self._is_point[member]
                nearness = dr.rsqrt(dr.squared_norm(offset))
                aim, slack = dr.select(is_point, (offset * nearness, 2 * slack * nearness), (aim, slack))
            return entry + 1, visit(state, member, dr.maximum(dr.norm(aim - direction) - slack, 0))

        return dr.while_loop((self._first[cell], state), lambda entry, _: entry < end, examine, label="neighbours")[1]
