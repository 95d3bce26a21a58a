"""The expected contrast K of an exposure T: K^2 = (2 / T) x (integral from 0 to T of (1 - t / T) |g1(t)|^2 dt).

The square of a noisy G1 is too large, so only products of different groups of walks are used. Leaving out one group at
a time (the jackknife) gives the error of the walks. Each of those estimates also adds the roughness of |g1|^2 with
random signs. So their spread includes the integral's error, in the contrast and in anything computed from it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, power
from mi_speckle.film.batch_means import with_error
from mi_speckle.film.lag_quadrature import LagQuadrature
from mi_speckle.terms.path_sums import PathSums

_GROUPS, _GROUPS_OF_AN_IMAGE, _IMAGE = 32, 8, 1024  # fewer save memory, and give rougher errors
_BEYOND_NOISE = 4  # a squared roughness above this many times the walks' variance belongs to the curve
_VALUES_AT_ONCE = 2**19
_MOST_PAIRS = 0.98  # the share whose error is reported; among thousands of pixels, a few are high by chance


def groups_for(entries: int) -> int:
    """The number of groups of walks from which the errors of a result with ``entries`` values are found."""
    return _GROUPS if entries < _IMAGE else _GROUPS_OF_AN_IMAGE


class Exposures:
    """The speckle contrast of exposures, from sums of G1 with the axes group, pair and lag."""

    def __init__(self, exposures: Sequence[float], added_lags: int, wavelength: float, pairs: int):
        self._pairs, self._wavelength, self._groups = pairs, wavelength, groups_for(pairs)
        quadrature = LagQuadrature(exposures, added_lags)
        self.lags, self.weights, self._roughness = quadrature.lags, quadrature.weights, quadrature.roughness
        # As many of each sign, so that the estimates without a group have no bias on average.
        signs = np.random.default_rng(0).permuted(np.resize([-1, 1], (len(self.lags), self._groups)), axis=1).T
        trials = signs[:, None] * self.weights / (self._groups - 1) ** 0.5
        self._jackknife_weights = np.array([self.weights, *(self.weights + part @ self._roughness for part in trials)])

    def blank(self) -> Array:
        """Empty sums of G1, as (groups x pairs) x lags."""
        return np.zeros((self._groups * self._pairs, len(self.lags)), complex)

    def add(self, sums: Array, paths: PathSums, first_walk: int) -> None:
        step = max(1, _VALUES_AT_ONCE // len(self.lags))
        for part in (paths.take(slice(start, start + step)) for start in range(0, len(paths.walk), step)):
            rows, row = np.unique((first_walk + part.walk) % self._groups * self._pairs + part.pair, False, True)
            into_rows = csr_array((part.power.astype(np.float32), (row, np.arange(len(row)))), (len(rows), len(row)))
            sums[rows] += into_rows @ part.g1(self.lags, self._wavelength)

    def add_blocks(self, sums: Array, lag: int, blocks: list[tuple[int, Array]]) -> None:
        """Adds G1 at the lag number ``lag`` to ``sums``, from (block number, values by pair) items."""
        for block, values in blocks:
            sums.reshape(self._groups, self._pairs, -1)[block % self._groups, :, lag] += values

    def results(self, sums: Array) -> dict[str, Array]:
        """The contrast, its standard error, and the part of that error which the lags cause: each exposures x pairs."""
        curves = self._squared_g1(sums)
        contrast, error = with_error(self._contrasts(curves))
        by_lags = contrast * self._quadrature_errors(curves)
        return {"contrast": contrast.T, "contrast_stderr": error.T, "contrast_lag_error": by_lags.T}

    def contrasts(self, sums: Array) -> Array:
        """(1 + groups) x pairs x exposures: the contrast from all groups, and then without each group in turn.

        It is NaN until two groups have brought light.
        """
        return self._contrasts(self._squared_g1(sums))

    def details(self, sums: Array) -> dict[str, float]:
        """The number of lags and the relative error that they leave, as attributes of a result."""
        error = float(np.quantile(self.quadrature_errors(sums).max(axis=1), _MOST_PAIRS))
        return {"exposure_lags": len(self.lags), "exposure_error": error}

    def quadrature_errors(self, sums: Array) -> Array:
        """Pairs x exposures: the relative error of the contrast that comes from the lags and not from the walks."""
        return self._quadrature_errors(self._squared_g1(sums))

    def _contrasts(self, curves: Array) -> Array:
        return np.sqrt(np.maximum(curves @ self._jackknife_weights.swapaxes(1, 2), 0))

    def _quadrature_errors(self, curves: Array) -> Array:
        rough, noise = with_error(np.array([curve @ self._roughness.T for curve in curves]))
        variance = np.maximum((rough**2 - _BEYOND_NOISE * noise**2) @ np.square(self.weights.T), 0)
        return np.nan_to_num(np.sqrt(variance) / np.maximum(2 * curves[0] @ self.weights.T, 1e-6))

    def _squared_g1(self, sums: Array) -> Array:
        groups = sums.reshape(self._groups, self._pairs, -1)
        total, squares = groups.sum(axis=0), power(groups).sum(axis=0)
        products = np.array([power(total) - squares, *(power(total - own) - squares + power(own) for own in groups)])
        # Where one group alone has light, rounding leaves a trace of its square.
        is_lit = products[..., :1] > 1e-12 * squares[:, :1]
        products /= np.where(is_lit, products[..., :1], np.nan)
        return products
