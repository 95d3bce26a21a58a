"""Blocks of consecutive walks: the independent parts of a covariance, or the realizations of a field."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from mi_speckle.arrays import Array, power

_ENTRIES_IN_CACHE = 2**17


def split_by_block(walk: Array, block_size: int) -> list[tuple[int, slice]]:
    """For each block that occurs among the sorted walk numbers ``walk``: the block's number and its rows."""
    if not len(walk):
        return []
    blocks = np.arange(walk[0] // block_size, walk[-1] // block_size + 2)
    edges = pairwise(np.searchsorted(walk, blocks * block_size).tolist())
    return [(block, slice(*rows)) for block, rows in zip(blocks.tolist(), edges, strict=False) if rows[0] < rows[1]]


class BatchMeans:
    """Adds one batch's blocks to ``total`` and ``squares``. A block of n walks with the sum S adds S and |S|^2 / n."""

    def __init__(self, total: Array, squares: Array, walks: range, block_size: int, is_triangle: bool):
        self._is_triangle = is_triangle
        self._total, self._squares, self._end, self._block_size = total, squares, walks.stop, block_size
        self._open: tuple[int, Array] | None = None

    def add(self, pieces: list[tuple[int, Array]]) -> None:
        """Adds (block number, partial sum) pieces. Blocks come in order, each in any number of pieces."""
        for block, piece in pieces:
            if self._open is not None and self._open[0] == block:
                piece += self._open[1]
            else:
                self.close()
            self._open = block, piece

    def close(self) -> None:
        if self._open is not None:
            block, values = self._open
            size = min(self._block_size, self._end - block * self._block_size)
            step = max(1, _ENTRIES_IN_CACHE * len(values) // values.size)
            for start in range(0, len(values), step):
                band = (slice(start, start + step), slice(start + step) if self._is_triangle else ...)
                self._total[band] += values[band]
                self._squares[band] += np.square(np.abs(values[band]), dtype=float) * (1 / size)
            self._open = None


def estimate(total: Array, squares: Array, walks: int, blocks: int) -> tuple[Array, Array]:
    """The mean over the walks, and its standard error."""
    mean = total / walks
    if blocks < 2:
        return mean, np.full(mean.shape, np.nan)
    return mean, np.sqrt(np.maximum(squares / walks - np.abs(mean) ** 2, 0) / (blocks - 1))


def with_error(estimates: Array) -> tuple[Array, Array]:
    """An estimate and its standard error, by the jackknife.

    ``estimates[0]`` is from all groups of walks. Each further row is the estimate without one group.
    """
    others = estimates[1:]
    return estimates[0], np.sqrt((len(others) - 1) * power(others - others.mean(axis=0)).mean(axis=0))
