"""Far-field images by non-uniform FFT, at a cost of vertices + pixels.

Near one pixel, the *node*, a leg changes as a point radiator at the place where it leaves the bodies, so the
image about that pixel is one Fourier transform. What that leaves out is smooth in the view. Blending the
transforms of several nodes by polynomial interpolation takes it in, and wide images are cut into tiles.

Terms have independent phases, so the image's relative L2 error is the root of the terms' summed squared
errors over their summed power. A pilot measures that to choose the tiling, and the render measures it again.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import finufft
import mitsuba as mi
import numpy as np
from scipy.interpolate import BarycentricInterpolator

from ..arrays import Array, power, upload
from ..geometry.triangles import groups
from ..model.problem import Problem
from ..transport.legs.interface import Legs
from ..transport.terms import Terms
from ..transport.transport import PILOT_SEED, Transport
from .field import Field

_ORDERS = (1, 2, 3, 4, 6)
_PIXELS_A_NODE = 24  # with fewer, the direct sum is as quick
_CHECK_PIXELS = 512
_PILOT_WALKS = 8192
_MOST_CHECKED_ROWS = 50_000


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


class Tiling:
    def __init__(self, transport: Transport, tiles: int, order: int):
        problem = self._problem = transport.problem
        assert problem.views.grid is not None
        self._grid, self._k = problem.views.grid, 2 * np.pi / problem.settings.wavelength
        height, self._width = self._grid.shape
        self._y, self._x = _Axis.of(height, tiles, order), _Axis.of(self._width, tiles, order)
        self.size = self._y.nodes.size * self._x.nodes.size
        self._transport = transport
        self._centre = problem.boundary.bounding_sphere[0]
        cosines = [np.sin(np.radians(axis)) for axis in (self._grid.y, self._grid.x)]
        self._steps = np.array([np.ptp(axis) / max(len(axis) - 1, 1) for axis in cosines])
        self._node_pixels = np.unique(self._y.nodes.reshape(-1, 1) * self._width + self._x.nodes.ravel())
        self._check_pixels = np.random.default_rng(0).integers(height * self._width, size=_CHECK_PIXELS)

    def add_images(self, terms: Terms, realization: Array, images: Array, tolerance: float) -> None:
        """``images`` are realizations x sources x y x x, and lack the factor ``centre_phase``."""
        for (rows, y, y_weights), (columns, x, x_weights) in product(_each_node(self._y), _each_node(self._x)):
            vertex, rates, amplitudes = self._radiators(terms, np.array([y]), np.array([x]))
            shape = (rows.stop - rows.start, columns.stop - columns.start)
            # FINUFFT counts pixels from the middle of the tile.
            from_node = np.array([rows.start + shape[0] // 2 - y, columns.start + shape[1] // 2 - x])
            if from_node.any():
                amplitudes *= _phasor(-rates @ from_node)[:, None]
            weights = np.outer(y_weights, x_weights).astype(np.float32)
            for members in groups(realization[vertex]) if len(vertex) else ():
                part = slice(members[0], members[-1] + 1)
                along_y, along_x = _wrapped(rates[part].T.copy())
                strengths = np.ascontiguousarray(amplitudes[part].T)
                # One thread: with more, the order of the additions, and so the last digits, would vary.
                image = finufft.nufft2d1(along_y, along_x, strengths, shape, eps=tolerance / 20, isign=-1, nthreads=1)
                images[realization[vertex[part.start]], :, rows, columns] += image * weights

    def centre_phase(self, pixels: Array | slice) -> Array:
        return _phasor(-self._k * (self._problem.views.vectors[pixels] @ self._centre))

    def errors(self, terms: Terms) -> Array:
        """The summed squared error and power of the terms, each at some pixel of its own."""
        size = len(terms.walk)
        # All terms of a walk go to one pixel, as its first vertex carries parts of the others.
        check = terms.walk % _CHECK_PIXELS
        pixel = self._check_pixels[check]
        y, x = np.divmod(pixel, self._width)
        legs, amplitudes = terms.radiators(self._legs, upload(mi.UInt32, len(self._node_pixels) + check))
        exact = _by_vertex(legs.row, amplitudes * self.centre_phase(pixel[legs.row]).conj()[:, None], size)
        error = -exact
        for row, column in product(range(self._y.nodes.shape[1]), range(self._x.nodes.shape[1])):
            node_y, node_x = self._y.nodes[self._y.tile_of(y), row], self._x.nodes[self._x.tile_of(x), column]
            vertex, rates, amplitudes = self._radiators(terms, node_y, node_x)
            phase = rates[:, 0] * (y - node_y)[vertex] + rates[:, 1] * (x - node_x)[vertex]
            weight = (self._y.weights[y, row] * self._x.weights[x, column])[vertex]
            error += _by_vertex(vertex, amplitudes * (weight * _phasor(-phase))[:, None], size)
        return np.array([power(part).sum(axis=0, dtype=float) for part in (error, exact)])

    @cached_property
    def _legs(self) -> Legs:
        return self._transport.views.subset(np.concatenate([self._node_pixels, self._check_pixels]))

    def _radiators(self, terms: Terms, y: Array, x: Array) -> tuple[Array, Array, Array]:
        """For one node, or one a vertex: each leg's vertex, its phase lost a pixel in y and x, and its amplitudes."""
        pixel = y * self._width + x
        legs, amplitudes = terms.radiators(self._legs, upload(mi.UInt32, np.searchsorted(self._node_pixels, pixel)))
        pixel = pixel if len(pixel) == 1 else pixel[legs.row]
        view, place = self._problem.views.vectors[pixel] @ self._grid.axes, (legs.exit - self._centre) @ self._grid.axes
        rates = (place[:, 1::-1] - place[:, 2:] * (view[:, 1::-1] / view[:, 2:])) * (self._k * self._steps)
        amplitudes *= self.centre_phase(pixel).conj()[:, None]
        return legs.row, rates, amplitudes


class FourierField(Field):
    views_at_a_time = 1

    def __init__(self, problem: Problem, transport: Transport, samples: int, tiling: Tiling):
        super().__init__(problem, transport, samples)
        self._tiling = tiling
        self.state["errors"] = np.zeros((2, len(problem.sources)))

    def _add_chunk(self, terms: Terms) -> None:
        problem = self._problem
        assert problem.views.grid is not None
        images = self.state["sum"].reshape(-1, len(problem.sources), *problem.views.grid.shape)
        self._tiling.add_images(terms, terms.walk // self._samples, images, problem.settings.tolerance)
        if terms.walk[0] < _MOST_CHECKED_ROWS:
            self.state["errors"] += self._tiling.errors(terms)

    def results(self) -> dict[str, Array]:
        results = super().results()
        by_view = results["field"].reshape(-1, len(self._problem.views))
        by_view *= self._tiling.centre_phase(slice(None))
        return results

    def details(self) -> dict[str, float]:
        return {"fourier_error": _relative(self.state["errors"])}


def choose_tiling(transport: Transport) -> Tiling | None:
    """The cheapest tiling that keeps the tolerance; None where only the direct sum does, or is as quick."""
    problem = transport.problem
    views, settings = problem.views, problem.settings
    if settings.method == "direct" or views.grid is None or views.is_point[0] or len(views) < 4 * _PIXELS_A_NODE:
        return None
    pilot: list[Terms] = []
    for terms in transport.terms(range(_PILOT_WALKS), PILOT_SEED, views=1):
        pilot.append(terms)
        if sum(len(terms.walk) for terms in pilot) > _MOST_CHECKED_ROWS:
            break
    shapes = sorted(product((2**n for n in range(10)), _ORDERS), key=lambda shape: (shape[0] * shape[1], shape[1]))
    tried = set()
    for tiles, order in shapes:
        tiling = Tiling(transport, tiles, order)
        if tiling.size * _PIXELS_A_NODE > len(views) or (tiling.size, order) in tried:
            continue
        tried.add((tiling.size, order))
        errors = sum((tiling.errors(terms) for terms in pilot), np.zeros((2, len(problem.sources))))
        if _relative(errors) <= settings.pilot_margin * settings.tolerance:
            return tiling
    return None


def _relative(errors: Array) -> float:
    """For the worst source."""
    return float(np.sqrt(errors[0] / np.maximum(errors[1], 1e-300)).max())


def _each_node(axis: _Axis) -> Iterator[tuple[slice, int, Array]]:
    for (start, stop), nodes in zip(pairwise(axis.edges), axis.nodes, strict=True):
        for number, node in enumerate(nodes):
            yield slice(start, stop), node, axis.weights[start:stop, number]


def _by_vertex(vertex: Array, amplitudes: Array, size: int) -> Array:
    sums = np.zeros((size, amplitudes.shape[1]), np.complex64)
    if len(vertex):
        starts = np.flatnonzero(np.diff(vertex, prepend=-1))
        sums[vertex[starts]] = np.add.reduceat(amplitudes, starts)
    return sums


def _wrapped(radians: Array) -> Array:
    """Whole turns come off in double."""
    return (radians - 2 * np.pi * np.rint(radians / (2 * np.pi))).astype(np.float32)


def _phasor(radians: Array) -> Array:
    angle = _wrapped(radians)
    return np.cos(angle) + 1j * np.sin(angle)
