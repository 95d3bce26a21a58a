"""The expected contrast of an exposure T: K^2 = (2 / T) x the integral of (1 - t / T) |g1(t)|^2 from 0 to T.

The square of a noisy G1 is too large, so only the products of different groups of walks count. Leaving out one group
at a time gives the error.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, power
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.path_sums import PathSums

_GROUPS, _GROUPS_OF_AN_IMAGE, _IMAGE = 32, 8, 1024  # fewer save memory, and give rougher errors
_DECADES, _LAGS_A_DECADE = 5, 8  # below the shortest exposure; a contrast of 0.01 is then still resolved


def groups_for(entries: int) -> int:
    """Of walks, for the errors of a result of that size."""
    return _GROUPS if entries < _IMAGE else _GROUPS_OF_AN_IMAGE


class Exposures:
    def __init__(self, problem: Problem):
        self._pairs, self._wavelength = problem.pair_count, problem.settings.wavelength
        self._groups = groups_for(self._pairs)
        exposures = np.array(problem.settings.exposures)
        decades = _DECADES + np.log10(exposures.max() / exposures.min())
        self.lags = np.append(0, exposures.max() * np.logspace(-decades, 0, int(np.ceil(decades * _LAGS_A_DECADE)) + 1))
        self.weights = np.array([_weights_for(self.lags, exposure) for exposure in exposures])

    def blank(self) -> dict[str, Array]:
        return {"exposed": np.zeros((self._groups * self._pairs, len(self.lags)), complex)}

    def add(self, sums: dict[str, Array], paths: PathSums, first_walk: int) -> None:
        rows, row = np.unique((first_walk + paths.walk) % self._groups * self._pairs + paths.pair, return_inverse=True)
        into_rows = csr_array((paths.power.astype(np.float32), (row, np.arange(len(row)))), (len(rows), len(row)))
        sums["exposed"][rows] += into_rows @ paths.g1(self.lags, self._wavelength)

    def results(self, sums: dict[str, Array]) -> dict[str, Array]:
        """Exposures x pairs."""
        groups = sums["exposed"].reshape(self._groups, self._pairs, -1)
        total, squares = groups.sum(axis=0), power(groups).sum(axis=0)
        without_each = self._contrast(power(total - groups) - squares + power(groups))
        error = np.sqrt(self._groups - 1) * without_each.std(axis=0)
        return {"contrast": self._contrast(power(total) - squares).T, "contrast_stderr": error.T}

    def _contrast(self, products: Array) -> Array:
        """NaN until two groups have brought light."""
        at_once = np.where(products[..., :1] > 0, products[..., :1], np.nan)
        return np.sqrt(np.maximum(products @ self.weights.T / at_once, 0))


def _weights_for(lags: Array, exposure: float) -> Array:
    """Exact for a |g1|^2 that is linear between the lags."""
    start, width = lags[:-1] / exposure, np.diff(lags) / exposure
    used = np.clip(1 - start, 0, width)
    whole = 2 * used * (1 - start - used / 2)
    rising = 2 * used**2 * ((1 - start) / 2 - used / 3) / width
    return np.append(whole - rising, 0) + np.append(0, rising)
