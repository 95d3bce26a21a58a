"""Images that are summed tile by tile. Within a tile, values are interpolated from a few pixels, the *nodes*."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from mi_speckle.arrays import Array
from mi_speckle.film.field import Field
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator

Tile = tuple[slice, slice]
Patch = tuple[int, Tile, Array]  # a realization, a tile, and sources x y x x values


@dataclass(frozen=True)
class Axis:
    """One axis of the image, cut into tiles that each have ``order`` nodes."""

    edges: Array
    nodes: Array  # tiles x order, in pixels
    weights: Array  # pixels x order: the interpolation weights of the nodes of each pixel's tile

    @staticmethod
    def of(pixels: int, tiles: int, order: int) -> Axis:
        edges = np.linspace(0, pixels, max(1, min(tiles, pixels // (2 * order))) + 1).round().astype(int)
        order = order if pixels >= 2 * order else pixels if order > 1 else 1
        chebyshev = (1 - np.cos(np.pi * (np.arange(order) + 0.5) / order)) / 2
        nodes, weights = [], []
        for start, stop in pairwise(edges):
            offsets = np.floor(chebyshev * (stop - start)).astype(int) if stop - start > order else np.arange(order)
            chosen = start + offsets
            nodes.append(chosen)
            weights.append(node_weights(chosen, np.arange(start, stop)))
        return Axis(edges, np.array(nodes), np.concatenate(weights))

    def tile_of(self, pixel: Array) -> Array:
        return np.searchsorted(self.edges, pixel, "right") - 1

    def nodes_of(self, tile: slice) -> Iterator[tuple[int, Array]]:
        """Yields each node of a tile, with the node's interpolation weights at the tile's pixels."""
        return zip(self.nodes[self.tile_of(tile.start)], self.weights[tile].T, strict=True)


def tiles_of(y: Axis, x: Axis) -> list[Tile]:
    return [(slice(*rows), slice(*columns)) for rows, columns in product(pairwise(y.edges), pairwise(x.edges))]


def node_weights(nodes: Array, points: Array) -> Array:
    """Points x nodes: the weight of each node's value in the interpolation at each point."""
    if len(nodes) == 1:
        return np.ones((len(points), 1))
    # SciPy would multiply the gaps in a random order, which changes the last digits from run to run.
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    sizes = np.log(np.abs(gaps)).sum(axis=1)
    barycentric = np.sign(gaps).prod(axis=1) * np.exp(sizes.min() - sizes)
    return BarycentricInterpolator(nodes, np.eye(len(nodes)), wi=barycentric)(points)


class TiledField(Field):
    def __init__(self, problem: Problem, estimator: Estimator, samples: int):
        super().__init__(problem, estimator, samples)
        self._sums["errors"] = np.zeros((2, len(problem.sources)))

    def _add_patches(self, frame: int, patches: list[Patch]) -> None:
        problem = self._problem
        assert problem.views.grid is not None
        images = self._sums["sum"].reshape(-1, self._frames, len(problem.sources), *problem.views.grid.shape)
        for realization, (rows, columns), values in patches:
            images[realization, frame, :, rows, columns] += values

    def details(self) -> dict[str, float]:
        return {"fourier_error": worst_error(self.state["errors"])}


def worst_error(errors: Array) -> float:
    """The largest relative RMS error of any source. ``errors`` is 2 x sources: summed squared errors, and powers."""
    return float(np.sqrt(errors[0] / np.maximum(errors[1], 1e-300)).max())
