"""How the optical length from a radiator changes across a grid, less that from the grid's phase centre."""

from __future__ import annotations

from functools import cached_property

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, along
from mi_speckle.problem.problem import Problem


class _Phases:
    def __init__(self, problem: Problem, pixels: Array):
        """Kernels number the ``pixels`` in turn."""
        self._views, grid = problem.views, problem.views.grid
        assert grid is not None
        self._centre = problem.views.phase_centre(problem.boundary)
        lines = [line if problem.views.is_point[0] else np.sin(np.radians(line)) for line in (grid.y, grid.x)]
        self._steps = [dr.opaque(mi.Float64, np.ptp(line) / max(len(line) - 1, 1)) for line in lines]
        self._vectors = Column(mi.Vector3d, problem.views.vectors[pixels])
        self._frame = Column(
            mi.Vector3d, [*grid.axes.T[[1, 0, 2]], np.zeros(3) if self._centre is None else self._centre]
        )


class FarPhases(_Phases):
    @cached_property
    def centre_paths(self) -> Array:
        assert self._centre is not None
        return -along(self._views.vectors, self._centre)

    def about(self, view: mi.UInt32, radiator: mi.Vector3d) -> tuple[mi.Float64, list[mi.Float64]]:
        """The centre's length to a view, and what the radiator's loses against it with each pixel along y and x."""
        direction, (*axes, normal, centre) = self._vectors[view], (self._frame[mi.UInt32(n)] for n in range(4))
        depth = dr.dot(radiator - centre, normal) / dr.dot(direction, normal)
        slopes = (dr.dot(radiator - centre, axis) - depth * dr.dot(direction, axis) for axis in axes)
        return -dr.dot(direction, centre), [slope * step for slope, step in zip(slopes, self._steps, strict=True)]


class NearPhases(_Phases):
    def __init__(self, problem: Problem, pixels: Array):
        super().__init__(problem, pixels)
        self._index = float(problem.indices_at(problem.views.take(np.array([problem.views.middle])))[0])

    @cached_property
    def centre_paths(self) -> Array:
        if self._centre is None:
            return np.zeros(len(self._views))
        return self._index * np.linalg.norm(self._views.vectors - self._centre, axis=1)

    def about(self, view: mi.UInt32, radiator: mi.Vector3d) -> tuple[mi.Float64, list[mi.Float64]]:
        point, (*axes, _, centre) = self._vectors[view], (self._frame[mi.UInt32(n)] for n in range(4))
        index, loss, length = dr.opaque(mi.Float64, self._index), dr.normalize(radiator - point), mi.Float64(0)
        if self._centre is not None:
            length = dr.norm(point - centre)
            loss += (point - centre) / length
        return index * length, [index * dr.dot(loss, axis) * step for axis, step in zip(axes, self._steps, strict=True)]
