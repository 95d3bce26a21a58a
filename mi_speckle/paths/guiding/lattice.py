"""A coarse grid over the bodies, whose cells are finest where the light enters and where it is seen."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, index_within, upload
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.paths.guiding.first_collisions import FirstCollisions

_BINS = 2**13  # even ones along each axis, each of which lies in one cell
_BLUR = 0.2  # of the points' interquartile range
_GROWTH = 0.2  # of a cell's width, for each unit of distance from the nearest endpoint's first collisions


class Lattice:
    def __init__(
        self,
        boundary: Boundary,
        all_collisions: Sequence[FirstCollisions],
        finest: float,
        widest_between: float,
        most_cells: int,
    ):
        """Cells are ``finest`` at a small endpoint, and at most ``widest_between`` on the way from one to another.

        Along an axis that would get over ``most_cells``, all are widened.
        """
        faces = boundary.faces
        normals = faces.planes[0] * np.sqrt(boundary.measures * (faces.radius == 0))[:, None]
        self.axes = np.linalg.eigh(normals.T @ normals)[1].T  # along a box's edges, however it is turned
        corners, radii = faces.corners @ self.axes.T, faces.radius[:, None, None]
        self._low = (corners - radii).min(axis=(0, 1))
        self._step = ((corners + radii).max(axis=(0, 1)) - self._low) / _BINS
        places = [
            np.quantile(collisions.points @ self.axes.T, [0.25, 0.5, 0.75], axis=0) for collisions in all_collisions
        ]
        self._cells_of_bins, self.edges = [], []
        for axis, (lower, middle, upper) in enumerate(np.transpose(places, (2, 1, 0))):
            bins = self._low[axis] + (np.arange(_BINS) + 0.5) * self._step[axis]
            widths = (finest + (upper - lower) / 4 + _GROWTH * np.abs(bins[:, None] - middle)).min(axis=1)
            is_between = (bins > middle.min()) & (bins < middle.max())
            widths = np.where(is_between, np.minimum(widths, widest_between), widths)
            count = np.cumsum(self._step[axis] / widths)
            cells = np.clip(round(count[-1]), 2, most_cells)
            _, first, cell = np.unique((count / count[-1] * cells * (1 - 1e-9)).astype(int), True, True)
            self._cells_of_bins.append(cell)
            self.edges.append(self._low[axis] + np.append(first, _BINS) * self._step[axis])
        self.widths = [np.diff(edges) for edges in self.edges]
        self.shape = tuple(map(len, self.widths))
        self.volumes = reduce(np.multiply.outer, self.widths)
        strides = (self.shape[1] * self.shape[2], self.shape[2], 1)
        self._tables = [upload(mi.UInt32, c * stride) for c, stride in zip(self._cells_of_bins, strides, strict=True)]
        rows = np.column_stack([self.axes, -self._low]) / self._step[:, None]
        self._to_bins = [dr.opaque(mi.Vector4f, row.tolist()) for row in rows]

    def points(self, within: Sequence[float]) -> Array:
        """One in each cell, at these shares of its widths."""
        lines = [e[:-1] + share * width for e, share, width in zip(self.edges, within, self.widths, strict=True)]
        return np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1).reshape(-1, 3) @ self.axes

    def cells_of(self, points: Array) -> Array:
        bins = np.clip((points @ self.axes.T - self._low) / self._step, 0, _BINS - 1).astype(int)
        return np.ravel_multi_index([c[n] for c, n in zip(self._cells_of_bins, bins.T, strict=True)], self.shape)

    def shares_of(self, points: Array, weights: Array | None) -> Array:
        """By cell. Points that spread widely along an axis are too sparse for its finest cells, so they are blurred."""
        shares = np.bincount(self.cells_of(points), weights, self.volumes.size).reshape(self.shape) / len(points)
        blurs = np.ptp(np.quantile(points[:1024] @ self.axes.T, [0.25, 0.75], axis=0), axis=0) * _BLUR
        for axis, (edges, blur) in enumerate(zip(self.edges, blurs, strict=True)):
            # From an even spread over each cell, widened by the blur, into each.
            low, high = np.maximum(edges[:-1] - blur, edges[0]), np.minimum(edges[1:] + blur, edges[-1])
            moved = np.diff(np.clip(edges[:, None], low, high), axis=0) / (high - low)
            shares = np.moveaxis(np.tensordot(moved, shares, (1, axis)), 0, axis)
        return shares.ravel()

    def cell_at(self, point: mi.Vector3f) -> mi.UInt32:
        """The same in a kernel. A point beyond the lattice has the nearest cell."""
        bins = [dr.dot(row.xyz, point) + row.w for row in self._to_bins]
        return sum(
            dr.gather(mi.UInt32, table, index_within(place, _BINS))
            for table, place in zip(self._tables, bins, strict=True)
        )
