"""Groups of consecutive walks: the independent parts of a covariance, or the realizations of a field."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from ..arrays import Array

_ENTRIES_IN_CACHE = 2**17


def split_by_group(walk: Array, group_size: int) -> list[tuple[int, slice]]:
    """Each group that occurs among ascending walk numbers, and its rows."""
    if not len(walk):
        return []
    groups = np.arange(walk[0] // group_size, walk[-1] // group_size + 2)
    edges = pairwise(np.searchsorted(walk, groups * group_size).tolist())
    return [(group, slice(*rows)) for group, rows in zip(groups.tolist(), edges, strict=False) if rows[0] < rows[1]]


class Tally:
    """One batch's part of a sum, and of the squares of its groups' sums over their numbers of walks."""

    def __init__(self, total: Array, squares: Array, walks: range, group_size: int, is_triangle: bool):
        self._is_triangle = is_triangle
        self._total, self._squares, self._end, self._group_size = total, squares, walks.stop, group_size
        self._open: tuple[int, Array] | None = None

    def add(self, pieces: list[tuple[int, Array]]) -> None:
        """Groups come in order, each in any number of pieces."""
        for group, piece in pieces:
            if self._open is not None and self._open[0] == group:
                piece += self._open[1]
            else:
                self.close()
            self._open = group, piece

    def close(self) -> None:
        if self._open is not None:
            group, values = self._open
            size = min(self._group_size, self._end - group * self._group_size)
            step = max(1, _ENTRIES_IN_CACHE * len(values) // values.size)
            for start in range(0, len(values), step):
                band = (slice(start, start + step), slice(start + step) if self._is_triangle else ...)
                self._total[band] += values[band]
                self._squares[band] += np.square(np.abs(values[band]), dtype=float) * (1 / size)
            self._open = None


def estimate(total: Array, squares: Array, walks: int, groups: int) -> tuple[Array, Array]:
    """The mean over the walks, and its standard error."""
    mean = total / walks
    if groups < 2:
        return mean, np.full(mean.shape, np.nan)
    return mean, np.sqrt(np.maximum(squares / walks - np.abs(mean) ** 2, 0) / (groups - 1))
