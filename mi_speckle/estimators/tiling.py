"""Far-field images by non-uniform FFT, at a cost of vertices + pixels.

Near one pixel, the *node*, a leg changes as a point radiator at the place where it leaves the bodies, so the
image about that pixel is one Fourier transform. What that leaves out is smooth in the view. Blending the
transforms of several nodes by polynomial interpolation takes it in, and wide images are cut into tiles.

Terms have independent phases, so the image's relative L2 error is the root of the terms' summed squared
errors over their summed power. A pilot measures that to choose the tiling, and the render measures it again.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise, product

import drjit as dr
import finufft
import mitsuba as mi
import numpy as np
from scipy.interpolate import BarycentricInterpolator

from ..arrays import Array, Column, along, download, download_matrix, phasor, power, take, upload
from ..transport.legs.interface import Legs
from ..transport.radiators import Radiators
from ..transport.term_source import PILOT_SEED, TermSource
from ..transport.terms import Terms
from .groups import split_by_group

_ORDERS = (1, 2, 3, 4, 6)
_PIXELS_A_NODE = 24  # with fewer, the direct sum is as quick
_CHECK_PIXELS = 512
_PILOT_WALKS = 8192
_PIXELS_IN_CACHE = 2**18
_MOST_PILOT_ROWS = 50_000
_SINGLE_PRECISION = 1.2e-7

Tile = tuple[slice, slice]
Patch = tuple[int, Tile, Array]  # a realization, a tile, and sources x y x x values


@dataclass(frozen=True)
class _Axis:
    """One axis of the image, cut into tiles that each have ``order`` nodes."""

    edges: Array
    nodes: Array  # tiles x order, in pixels
    weights: Array  # pixels x order: the interpolation weights of the nodes of each pixel's tile

    @staticmethod
    def of(pixels: int, tiles: int, order: int) -> _Axis:
        edges = np.linspace(0, pixels, max(1, min(tiles, pixels // (2 * order))) + 1).round().astype(int)
        order = order if pixels >= 2 * order else pixels if order > 1 else 1
        chebyshev = (1 - np.cos(np.pi * (np.arange(order) + 0.5) / order)) / 2
        nodes, weights = [], []
        for start, stop in pairwise(edges):
            chosen = start + (
                np.floor(chebyshev * (stop - start)).astype(int) if stop - start > order else np.arange(order)
            )
            nodes.append(chosen)
            own = np.arange(start, stop)
            weights.append(BarycentricInterpolator(chosen, np.eye(order))(own) if order > 1 else np.ones((len(own), 1)))
        return _Axis(edges, np.array(nodes), np.concatenate(weights))

    def tile_of(self, pixel: Array) -> Array:
        return np.searchsorted(self.edges, pixel, "right") - 1

    def nodes_of(self, tile: slice) -> Iterator[tuple[int, Array]]:
        """Each with its weights."""
        return zip(self.nodes[self.tile_of(tile.start)], self.weights[tile].T, strict=True)


class Tiling:
    def __init__(self, transport: TermSource, tiles: int, order: int):
        problem = self._problem = transport.problem
        assert problem.views.grid is not None
        self._grid = problem.views.grid
        height, self._width = self._grid.shape
        self._y, self._x = _Axis.of(height, tiles, order), _Axis.of(self._width, tiles, order)
        self.size = self._y.nodes.size * self._x.nodes.size
        self._transport, self.shape = transport, (tiles, order)
        self._accuracy = problem.settings.tolerance / 20
        # In single precision a phase is off by 1e-7 for each pixel of a tile, and FINUFFT refuses to promise more.
        longest = max(np.diff(axis.edges).max() for axis in (self._y, self._x))
        self._needs_double = self._accuracy < _SINGLE_PRECISION * max(longest, 16)
        pupil = problem.views.pupil
        self._centre = problem.boundary.bounding_sphere[0] if pupil is None else pupil.camera.centre
        cosines = [np.sin(np.radians(axis)) for axis in (self._grid.y, self._grid.x)]
        self._steps = np.array([np.ptp(axis) / max(len(axis) - 1, 1) for axis in cosines])
        self._node_pixels = np.unique(self._y.nodes.reshape(-1, 1) * self._width + self._x.nodes.ravel())
        used = height * self._width if pupil is None else np.flatnonzero(pupil.areas)
        self._check_pixels = np.random.default_rng(0).choice(used, size=_CHECK_PIXELS)
        self._pixels = np.concatenate([self._node_pixels, self._check_pixels])
        self._directions = Column(mi.Vector3d, problem.views.vectors[self._pixels])
        self._frame = Column(mi.Vector3d, [*self._grid.axes.T, self._centre])

    @cached_property
    def tiles(self) -> list[Tile]:
        return [
            (slice(*rows), slice(*columns))
            for rows, columns in product(*(pairwise(axis.edges) for axis in (self._y, self._x)))
        ]

    def transforms(
        self, terms: Terms, frames: list[tuple[int, Terms]], tile: Tile, left_out: Array, samples: int
    ) -> Iterator[tuple[int, Callable[[], list[Patch]]]]:
        """For each node and frame, work that gives its part of a tile. They lack the factor ``centre_phase``."""
        rows, columns = tile
        for (y, y_weights), (x, x_weights) in product(self._y.nodes_of(rows), self._x.nodes_of(columns)):
            node = self._node_at(np.array([y]), np.array([x]))
            radiators = Radiators(terms, self._legs, node)
            if not radiators.size:
                continue
            vertex = download(radiators.row, radiators.size)
            realizations = split_by_group(terms.rows.walk[vertex], samples)
            silent = np.flatnonzero(np.isin(vertex, left_out))
            # FINUFFT counts pixels from the middle of the tile.
            middle = np.array([[rows.start + len(y_weights) // 2 - y, columns.start + len(x_weights) // 2 - x]])
            details = (silent, realizations, tile, (y_weights, x_weights), self._accuracy)
            for frame, changed in frames:
                yield frame, partial(_transform, self._points(radiators, changed, node, middle), *details)

    def centre_phase(self, wavelength: float) -> Array:
        turns = along(self._problem.views.vectors, self._centre / wavelength)
        angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
        return np.cos(angle) - 1j * np.sin(angle)

    def errors(self, terms: Terms, strays: Sequence[Array] = ()) -> Array:
        """The summed squared error and power of the terms, each at some pixel of its own. Strays have no error."""
        # All terms of a walk go to one pixel, as its first vertex carries parts of the others.
        check = terms.rows.walk % _CHECK_PIXELS
        y, x = np.divmod(self._check_pixels[check], self._width)
        changed = self._transport.frames.farthest(terms)
        exact = self._by_vertex(terms, changed, upload(mi.UInt32, len(self._node_pixels) + check), np.zeros((1, 2)))
        error = -exact
        for row, column in product(range(self._y.nodes.shape[1]), range(self._x.nodes.shape[1])):
            node_y, node_x = self._y.nodes[self._y.tile_of(y), row], self._x.nodes[self._x.tile_of(x), column]
            node, offsets = self._node_at(node_y, node_x), np.column_stack([y - node_y, x - node_x])
            blended = self._by_vertex(terms, changed, node, offsets)
            error += blended * (self._y.weights[y, row] * self._x.weights[x, column])[:, None]
        tile = self._y.tile_of(y) * len(self._x.nodes) + self._x.tile_of(x)
        for number, rows in enumerate(strays):
            error[rows[tile[rows] == number]] = 0
        return np.array([power(part).sum(axis=0, dtype=float) for part in (error, exact)])

    @cached_property
    def _legs(self) -> Legs:
        return self._transport.views.subset(self._pixels)

    def _node_at(self, y: Array, x: Array) -> mi.UInt32:
        return upload(mi.UInt32, np.searchsorted(self._node_pixels, y * self._width + x))

    def _emit(
        self, radiators: Radiators, terms: Terms, view: mi.UInt32, offsets: Array
    ) -> tuple[mi.UInt32, mi.UInt32, list[mi.Float64], mi.Complex2f]:
        """Each lane's leg and source, the turns that it loses a pixel in y and x, and its part of one pixel.

        That pixel lies ``offsets`` from ``view``. Both are given for each vertex, or once for all.
        """
        leg, source, exit_, amplitudes = radiators.emit(terms)
        row = take(radiators.row, leg)
        view, *offset = take([view, *(upload(mi.Float64, part) for part in offsets.T)], row)
        direction, wavenumber = self._directions[view], dr.opaque(mi.Float64, 1 / terms.wavelength)
        across, up, normal, centre = (self._frame[mi.UInt32(n)] for n in range(4))
        depth = dr.dot(exit_ - centre, normal) / dr.dot(direction, normal)
        turns = [
            (dr.dot(exit_ - centre, axis) - depth * dr.dot(direction, axis)) * dr.opaque(mi.Float64, step) * wavenumber
            for axis, step in zip((up, across), self._steps.tolist(), strict=True)
        ]
        phase = dr.dot(direction, centre) * wavenumber - turns[0] * offset[0] - turns[1] * offset[1]
        return leg, source, turns, amplitudes * phasor(phase)

    def _points(self, radiators: Radiators, terms: Terms, view: mi.UInt32, offsets: Array) -> tuple[Array, Array]:
        """What FINUFFT takes: radians a pixel, (y, x) x legs, and strengths, sources x legs."""
        leg, source, turns, amplitudes = self._emit(radiators, terms, view, offsets)
        size = dr.opaque(mi.UInt32, radiators.size)
        real, pair = (mi.Float64, mi.Vector2d) if self._needs_double else (mi.Float, mi.Vector2f)
        rates, strengths = (dr.empty(real, 2 * radiators.size * count) for count in (1, terms.sources.size))
        for axis, turn in enumerate(turns):
            dr.scatter(rates, real(turn - dr.round(turn)) * dr.two_pi, axis * size + leg, source == 0)
        dr.scatter(strengths, pair(real(amplitudes.real), real(amplitudes.imag)), source * size + leg)
        dr.eval(rates, strengths)
        kind = np.complex128 if self._needs_double else np.complex64
        return rates.numpy().reshape(2, -1), strengths.numpy().view(kind).reshape(-1, radiators.size)

    def _by_vertex(self, terms: Terms, changed: Terms, view: mi.UInt32, offsets: Array) -> Array:
        """Vertices x sources: the part of one pixel."""
        radiators = Radiators(terms, self._legs, view)
        sums = np.zeros((terms.rows.size, terms.sources.size), np.complex64)
        if radiators.size:
            amplitudes = download_matrix(
                self._emit(radiators, changed, view, offsets)[3], radiators.size, terms.sources.size
            )
            vertex = download(radiators.row, radiators.size)
            starts = np.flatnonzero(np.diff(vertex, prepend=-1))
            sums[vertex[starts]] = np.add.reduceat(amplitudes, starts)
        return sums


def choose_tiling(transport: TermSource) -> Tiling | None:
    """The cheapest tiling that keeps the tolerance; None where only the direct sum does, or is as quick."""
    problem = transport.problem
    views, settings = problem.views, problem.settings
    if settings.method == "direct" or views.grid is None or views.is_point[0] or len(views) < 4 * _PIXELS_A_NODE:
        return None
    pilot: list[Terms] = []
    for terms in transport.terms(range(_PILOT_WALKS), PILOT_SEED, views=1):
        pilot.append(terms)
        if sum(terms.rows.size for terms in pilot) > _MOST_PILOT_ROWS:
            break
    shapes = sorted(product((2**n for n in range(10)), _ORDERS), key=lambda shape: (shape[0] * shape[1], shape[1]))
    tried = set()
    for tiles, order in shapes:
        tiling = Tiling(transport, tiles, order)
        if tiling.size * _PIXELS_A_NODE > len(views) or (tiling.size, order) in tried:
            continue
        tried.add((tiling.size, order))
        errors = sum((tiling.errors(terms) for terms in pilot), np.zeros((2, len(problem.sources))))
        if worst_error(errors) <= settings.pilot_margin * settings.tolerance:
            return tiling
    return None


def worst_error(errors: Array) -> float:
    """For the worst source."""
    return float(np.sqrt(errors[0] / np.maximum(errors[1], 1e-300)).max())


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
