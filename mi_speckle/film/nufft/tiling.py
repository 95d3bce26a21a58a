"""Images by non-uniform FFT, at a cost of vertices + pixels.

Near one pixel, the *node*, a leg changes as a point radiator at the place where it leaves the bodies, so the
image about that pixel is one Fourier transform. What that leaves out is smooth in the view. Blending the
transforms of several nodes by polynomial interpolation takes it in, and wide images are cut into tiles.

Terms have independent phases, so the image's relative L2 error is the root of the terms' summed squared
errors over their summed power. A pilot measures that to choose the tiling, and the render measures it again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from itertools import product

import drjit as dr
import finufft
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, along, download, download_matrix, host_phasor, phasor, power, take, upload
from mi_speckle.film.batch_means import split_by_block
from mi_speckle.film.tiles import Axis, Patch, Tile, tiles_of
from mi_speckle.legs.interface import Legs
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.terms import Terms
from mi_speckle.terms.virtual_sources import VirtualSources

_CHECK_PIXELS = 512
_PIXELS_IN_CACHE = 2**18
_SINGLE_PRECISION = 1.2e-7


class Tiling:
    def __init__(self, estimator: Estimator, tiles: int, order: int):
        problem = self._problem = estimator.problem
        assert problem.views.grid is not None
        self._grid = problem.views.grid
        height, self._width = self._grid.shape
        self._y, self._x = Axis.of(height, tiles, order), Axis.of(self._width, tiles, order)
        self.tiles = tiles_of(self._y, self._x)
        self.size = self._y.nodes.size * self._x.nodes.size
        self._estimator, self.shape = estimator, (tiles, order)
        self._accuracy = problem.settings.tolerance / 20
        # In single precision a phase is off by 1e-7 for each pixel of a tile, and FINUFFT refuses to promise more.
        longest = max(np.diff(axis.edges).max() for axis in (self._y, self._x))
        self._needs_double = self._accuracy < _SINGLE_PRECISION * max(longest, 16)
        self._node_pixels = np.unique(self._y.nodes.reshape(-1, 1) * self._width + self._x.nodes.ravel())
        self._check_pixels = np.random.default_rng(0).choice(problem.views.used_rows, size=_CHECK_PIXELS)
        self._pixels = np.concatenate([self._node_pixels, self._check_pixels])
        self._phases = (NearPhases if problem.views.is_point[0] else FarPhases)(problem, self._pixels)

    def transforms(
        self, terms: Terms, frames: list[tuple[int, Terms]], tile: Tile, left_out: Array, samples: int
    ) -> Iterator[tuple[int, Callable[[], list[Patch]]]]:
        """For each node and frame, work that gives its part of a tile. They lack the factor ``centre_phase``."""
        rows, columns = tile
        for (y, y_weights), (x, x_weights) in product(self._y.nodes_of(rows), self._x.nodes_of(columns)):
            node = self._node_at(np.array([y]), np.array([x]))
            virtual_sources = VirtualSources(terms, self._legs, node)
            if not virtual_sources.size:
                continue
            vertex = download(virtual_sources.row, virtual_sources.size)
            realizations = split_by_block(terms.rows.walk[vertex], samples)
            silent = np.flatnonzero(np.isin(vertex, left_out))
            # FINUFFT counts pixels from the middle of the tile.
            middle = np.array([[rows.start + len(y_weights) // 2 - y, columns.start + len(x_weights) // 2 - x]])
            details = (silent, realizations, tile, (y_weights, x_weights), self._accuracy)
            for frame, changed in frames:
                yield frame, partial(_transform, self._points(virtual_sources, changed, node, middle), *details)

    def centre_phase(self, wavelength: float) -> Array:
        turns = self._phases.centre_paths / wavelength
        return host_phasor(turns)

    def errors(self, terms: Terms, edge_vertices: Sequence[Array] = ()) -> Array:
        """The terms' summed squared error and power, each at a pixel of its own. Edge vertices have no error."""
        # All terms of a walk go to one pixel, as its first vertex carries parts of the others.
        check = terms.rows.walk % _CHECK_PIXELS
        y, x = np.divmod(self._check_pixels[check], self._width)
        changed = self._estimator.frames.farthest(terms)
        exact = self._by_vertex(terms, changed, upload(mi.UInt32, len(self._node_pixels) + check), np.zeros((1, 2)))
        error = -exact
        for row, column in product(range(self._y.nodes.shape[1]), range(self._x.nodes.shape[1])):
            node_y, node_x = self._y.nodes[self._y.tile_of(y), row], self._x.nodes[self._x.tile_of(x), column]
            node, offsets = self._node_at(node_y, node_x), np.column_stack([y - node_y, x - node_x])
            blended = self._by_vertex(terms, changed, node, offsets)
            error += blended * (self._y.weights[y, row] * self._x.weights[x, column])[:, None]
        tile = self._y.tile_of(y) * len(self._x.nodes) + self._x.tile_of(x)
        for number, rows in enumerate(edge_vertices):
            error[rows[tile[rows] == number]] = 0
        return np.array([power(part).sum(axis=0, dtype=float) for part in (error, exact)])

    @cached_property
    def _legs(self) -> Legs:
        return self._estimator.views.subset(self._pixels)

    def _node_at(self, y: Array, x: Array) -> mi.UInt32:
        return upload(mi.UInt32, np.searchsorted(self._node_pixels, y * self._width + x))

    def _emit(
        self, virtual_sources: VirtualSources, terms: Terms, view: mi.UInt32, offsets: Array
    ) -> tuple[mi.UInt32, mi.UInt32, list[mi.Float64], mi.Complex2f]:
        """Each lane's leg and source, the turns that it loses a pixel in y and x, and its part of one pixel.

        That pixel lies ``offsets`` from ``view``. Both are given for each vertex, or once for all.
        """
        leg, source, exit_, amplitudes = virtual_sources.emit(terms)
        row = take(virtual_sources.row, leg)
        view, *offset = take([view, *(upload(mi.Float64, part) for part in offsets.T)], row)
        inverse_wavelength = dr.opaque(mi.Float64, 1 / terms.wavelength)
        centre_path, losses = self._phases.about(view, exit_)
        turns = [loss * inverse_wavelength for loss in losses]
        phase = -centre_path * inverse_wavelength - turns[0] * offset[0] - turns[1] * offset[1]
        return leg, source, turns, amplitudes * phasor(phase)

    def _points(
        self, virtual_sources: VirtualSources, terms: Terms, view: mi.UInt32, offsets: Array
    ) -> tuple[Array, Array]:
        """What FINUFFT takes: radians a pixel, (y, x) x legs, and strengths, sources x legs."""
        leg, source, turns, amplitudes = self._emit(virtual_sources, terms, view, offsets)
        size = dr.opaque(mi.UInt32, virtual_sources.size)
        real, pair = (mi.Float64, mi.Vector2d) if self._needs_double else (mi.Float, mi.Vector2f)
        rates, strengths = (dr.empty(real, 2 * virtual_sources.size * count) for count in (1, terms.sources.size))
        for axis, turn in enumerate(turns):
            dr.scatter(rates, real(turn - dr.round(turn)) * dr.two_pi, axis * size + leg, source == 0)
        dr.scatter(strengths, pair(real(amplitudes.real), real(amplitudes.imag)), source * size + leg)
        dr.eval(rates, strengths)
        kind = np.complex128 if self._needs_double else np.complex64
        return rates.numpy().reshape(2, -1), strengths.numpy().view(kind).reshape(-1, virtual_sources.size)

    def _by_vertex(self, terms: Terms, changed: Terms, view: mi.UInt32, offsets: Array) -> Array:
        """Vertices x sources: the part of one pixel."""
        virtual_sources = VirtualSources(terms, self._legs, view)
        sums = np.zeros((terms.rows.size, terms.sources.size), np.complex64)
        if virtual_sources.size:
            amplitudes = download_matrix(
                self._emit(virtual_sources, changed, view, offsets)[3], virtual_sources.size, terms.sources.size
            )
            vertex = download(virtual_sources.row, virtual_sources.size)
            starts = np.flatnonzero(np.diff(vertex, prepend=-1))
            sums[vertex[starts]] = np.add.reduceat(amplitudes, starts)
        return sums


def _transform(
    points: tuple[Array, Array],
    silent: Array,
    realizations: list[tuple[int, slice]],
    tile: Tile,
    weights: tuple[Array, Array],
    accuracy: float,
) -> list[Patch]:
    rates, strengths = points
    if len(silent):
        strengths = strengths.copy()
        strengths[:, silent] = 0
    patches, blend = [], np.outer(*(part.astype(np.float32) for part in weights))
    # One thread: with more, the order of the additions, and so the last digits, would vary.
    options = {"eps": accuracy, "isign": -1, "nthreads": 1, "spread_sort": int(blend.size > _PIXELS_IN_CACHE)}
    for realization, legs in realizations:
        image = finufft.nufft2d1(*rates[:, legs], np.ascontiguousarray(strengths[:, legs]), blend.shape, **options)
        image *= blend
        patches.append((realization, tile, image))
    return patches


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
