"""Endpoints as kernels read them."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Column
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem


@dataclass
class Target:
    """One endpoint a lane."""

    vector: mi.Vector3d
    is_point: mi.Bool
    index: mi.Float64

    def seen_from(self, point: mi.Vector3d) -> tuple[mi.Vector3d, mi.Float64]:
        """Direction and distance."""
        offset = self.vector - point
        distance = dr.norm(offset)
        direction = dr.select(self.is_point, offset * dr.rcp(distance), self.vector)
        return direction, dr.select(self.is_point, distance, dr.inf)

    def path_from(self, point: mi.Vector3d) -> mi.Float64:
        """Optical length of a straight line; to a direction, counted from the origin's wavefront."""
        return dr.select(self.is_point, self.index * dr.norm(self.vector - point), -dr.dot(self.vector, point))


class Targets:
    def __init__(self, endpoints: Endpoints, problem: Problem):
        self._kinds = {bool(endpoints.is_point.any()), bool(endpoints.is_point.all())}
        self._vectors, self._is_point = Column(mi.Vector3d, endpoints.vectors), Column(mi.Bool, endpoints.is_point)
        self.indices = problem.indices_at(endpoints)
        self._index = Column(mi.Float64, self.indices) if (self.indices != 1).any() else None

    def __getitem__(self, row: mi.UInt32) -> Target:
        # Constants let the compiler drop the branch that no endpoint takes.
        is_point = self._is_point[row] if len(self._kinds) > 1 else mi.Bool(True in self._kinds)
        return Target(self._vectors[row], is_point, mi.Float64(1) if self._index is None else self._index[row])
