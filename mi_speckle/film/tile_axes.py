"""The sides of an image, cut into tiles within which values are interpolated from a few pixels, the *nodes*."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise, product

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.film.interpolation import node_weights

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
            chosen = start + (
                np.floor(chebyshev * (stop - start)).astype(int) if stop - start > order else np.arange(order)
            )
            nodes.append(chosen)
            weights.append(node_weights(chosen, np.arange(start, stop)))
        return Axis(edges, np.array(nodes), np.concatenate(weights))

    def tile_of(self, pixel: Array) -> Array:
        return np.searchsorted(self.edges, pixel, "right") - 1

    def nodes_of(self, tile: slice) -> Iterator[tuple[int, Array]]:
        """Each with its weights."""
        return zip(self.nodes[self.tile_of(tile.start)], self.weights[tile].T, strict=True)


def tiles_of(y: Axis, x: Axis) -> list[Tile]:
    return [(slice(*rows), slice(*columns)) for rows, columns in product(pairwise(y.edges), pairwise(x.edges))]
