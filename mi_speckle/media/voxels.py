"""Voxel grids in kernels: their value at a point, and its exact integral along a ray."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import product
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, index_within, upload
from mi_speckle.media.grids import Voxels

_BISECTIONS = 22
Polynomial = list[Any]  # coefficients, the constant first
EntryVisitor = Callable[["mi.UInt32", "mi.Float"], "mi.Float"]  # gets a voxel's number, and its weight in some sum


class VoxelCells:
    """The geometry of a grid without its values.

    A *cell* is a box in which the grid has one formula. It is a voxel for the nearest filter, and lies between eight
    voxel centres for the trilinear filter.
    """

    def __init__(self, voxels: Voxels):
        self._shape, self._trilinear = voxels.values.shape, voxels.trilinear
        # In these coordinates the corners of the cells are whole numbers.
        self._to_cell = (voxels.to_index + np.array([0, 0, 0, 0 if voxels.trilinear else 0.5])).tolist()

    def visit_at(self, on_entry: EntryVisitor, point: mi.Vector3d) -> mi.Float:
        """The sum of on_entry(voxel, weight) over the voxels that are interpolated at a point."""
        place = self._cell_coordinates(point)
        return self._visit_cell(on_entry, dr.floor(place), [place - dr.floor(place)], mi.Float(1))

    def visit_along(
        self, on_entry: EntryVisitor, origin: mi.Vector3d, direction: mi.Vector3d, length: mi.Float64, bounds: Array
    ) -> mi.Float:
        """The sum of on_entry(voxel, weight) over the voxels' weights in the integral along a segment.

        Two Gauss-Legendre nodes in each cell are exact, as a trilinear grid is a cubic along a line.
        """

        def add(total: mi.Float, cell: mi.Vector3f, within: mi.Vector3f, slope: mi.Vector3f, width: mi.Float) -> tuple:
            nodes = [within + slope * (width * (0.5 + side / 12**0.5)) for side in (-1, 1)]
            return total + self._visit_cell(on_entry, cell, nodes, width), True

        return self._traverse(origin, direction, length, bounds, length > 0, add, mi.Float(0))[2]

    def _visit_cell(
        self, on_entry: EntryVisitor, cell: mi.Vector3f, nodes: list[mi.Vector3f], weight: mi.Float
    ) -> mi.Float:
        """The sum of ``on_entry`` over a cell's voxels, with their weights averaged over the nodes."""
        total = mi.Float(0)
        for corner in product((0, 1) if self._trilinear else (0,), repeat=3):
            shares = (
                math.prod(node[axis] if step else 1 - node[axis] for axis, step in enumerate(corner)) for node in nodes
            )
            voxel = sum(self._offset(cell, axis, step) for axis, step in enumerate(corner))
            total += on_entry(voxel, weight * (sum(shares) / len(nodes) if self._trilinear else 1))
        return total

    @dr.syntax
    def _traverse(
        self,
        origin: mi.Vector3d,
        direction: mi.Vector3d,
        length: mi.Float64,
        bounds: Array,
        active: mi.Bool,
        visit: Callable[..., tuple[Any, mi.Bool]],
        state: Any,
    ) -> tuple[mi.Float64, mi.Float, Any]:
        """Steps through the cells along a segment, within the box ``bounds``.

        In each cell it calls visit(state, cell, entry point within the cell, slope, length in the cell), which returns
        the new state and whether to continue. The slope is the change of the cell coordinates per unit length.

        Returns the distance at which the segment enters the box, the distance covered from there, and the state.
        """
        low, high = (mi.Vector3d(corner) - origin for corner in bounds.tolist())
        # A ray along a wall of the box, as in 2D, counts as inside.
        to_low = dr.select(direction == 0, dr.select(low <= 0, -dr.inf, dr.inf), low / direction)
        to_high = dr.select(direction == 0, dr.select(high >= 0, dr.inf, -dr.inf), high / direction)
        enter = dr.maximum(dr.max(dr.minimum(to_low, to_high)), 0)
        span = mi.Float(dr.minimum(dr.min(dr.maximum(to_low, to_high)), length) - enter)
        start = self._cell_coordinates(origin + direction * enter)
        slope = mi.Vector3f(mi.Vector3d(*(dr.dot(mi.Vector3d(row[:3]), direction) for row in self._to_cell)))
        ahead, inverse_slope = dr.select(slope > 0, mi.Vector3f(1), 0), 1 / slope
        outermost = mi.Vector3f(self._shape) - 1

        going, cell, near = active & (span > 0), dr.clip(dr.floor(start), -1, outermost), mi.Float(0)
        while dr.hint(going, label="voxels", exclude=[ahead, slope, inverse_slope, outermost, start, span, visit]):
            wall = cell + ahead
            exits = dr.select((slope != 0) & (wall >= 0) & (wall <= outermost), (wall - start) * inverse_slope, dr.inf)
            far = dr.clip(dr.min(exits), near, span)
            state, goes_on = visit(state, cell, start - cell + slope * near, slope, far - near)
            going, cell, near = (far < span) & goes_on, cell + dr.select(exits <= far, 2 * ahead - 1, 0), far
        return enter, near, state

    def _cell_coordinates(self, point: mi.Vector3d) -> mi.Vector3f:
        return mi.Vector3f(mi.Vector3d(*(dr.dot(mi.Vector3d(row[:3]), point) + row[3] for row in self._to_cell)))

    def _offset(self, cell: mi.Vector3f, axis: int, step: int) -> mi.UInt32:
        """One axis's part of the flat index of a voxel, for the cell's lower (step 0) or upper (1) corner."""
        return index_within(cell[axis] + step, self._shape[axis]) * math.prod(self._shape[axis + 1 :])


class VoxelField(VoxelCells):
    """A grid with its values."""

    def __init__(self, voxels: Voxels):
        super().__init__(voxels)
        self._values = upload(mi.Float, voxels.values)

    def at(self, point: mi.Vector3d) -> mi.Float:
        place = self._cell_coordinates(point)
        cell = dr.floor(place)
        return self._polynomial(cell, place - cell, mi.Vector3f(0))[0]

    def march(
        self,
        origin: mi.Vector3d,
        direction: mi.Vector3d,
        length: mi.Float64,
        bounds: Array,
        depth_left: mi.Float,
        active: mi.Bool,
    ) -> tuple[mi.Float, mi.Float64]:
        """The integral along a segment within ``bounds``, and the distance at which it reaches ``depth_left``.

        The integral stops at the end of the cell in which it exceeds ``depth_left``.
        """

        def add(state: tuple, cell: mi.Vector3f, within: mi.Vector3f, slope: mi.Vector3f, width: mi.Float) -> tuple:
            density = self._polynomial(cell, within, slope)
            total = state[1] + _integral(density, width)
            return (width, total, density), total <= depth_left

        blank = (mi.Float(0), mi.Float(0), [mi.Float(0) for _ in range(4 if self._trilinear else 1)])
        enter, far, (width, total, density) = self._traverse(origin, direction, length, bounds, active, add, blank)
        wanted, low, step = _integral(density, width) - (total - depth_left), mi.Float(0), width
        if not self._trilinear:
            return total, enter + mi.Float64(far - width) + mi.Float64(dr.clip(wanted / (density[0] + 1e-30), 0, width))
        for _ in range(_BISECTIONS):
            step = step * 0.5
            low = dr.select(_integral(density, low + step) < wanted, low + step, low)
        return total, enter + mi.Float64(far - width) + mi.Float64(low + 0.5 * step)

    def _polynomial(self, cell: mi.Vector3f, within: mi.Vector3f, slope: mi.Vector3f) -> Polynomial:
        """The value in one cell as a polynomial in the distance along a line: a constant, or a cubic."""

        def blend(axis: int, offset: mi.UInt32) -> Polynomial:
            if axis == 3:
                return [dr.gather(mi.Float, self._values, offset)]
            low, high = (offset + self._offset(cell, axis, n) for n in (0, 1))
            first = blend(axis + 1, low)
            if not self._trilinear:
                return first
            rise = [b - a for a, b in zip(first, blend(axis + 1, high), strict=True)]
            level = [a + r * within[axis] for a, r in zip(first, rise, strict=True)]
            return [a + r * slope[axis] for a, r in zip([*level, 0], [0, *rise], strict=True)]

        return blend(0, mi.UInt32(0))


def _integral(polynomial: Polynomial, length: mi.Float) -> mi.Float:
    """The integral of a polynomial from 0 to ``length``."""
    total = mi.Float(0)
    for power, coefficient in reversed(list(enumerate(polynomial, 1))):
        total = (total + coefficient * (1 / power)) * length
    return total
