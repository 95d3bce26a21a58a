"""The lags at which |g1|^2 is sampled, and the weights that integrate it over an exposure.

Lags are spaced logarithmically, which suits any decay. A flow can add a Doppler beat, which needs short steps at late
lags too, so further lags can be added whose steps grow as the root of the lag. No two steps are equal, so a beat that
is not resolved cannot pass for a smooth curve: it shows as roughness from lag to lag, and that measures the error.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.special import binom

from mi_speckle.arrays import Array

_DECADES, _LAGS_A_DECADE = 5, 8  # below the shortest exposure; a contrast of 0.01 is then still resolved
_STENCIL = 6  # lags in each interpolating polynomial
_DIFFERENCE = 8  # the order of the difference that measures roughness


class LagQuadrature:
    """A quadrature rule for the squared contrast: K^2 = weights @ |g1(lags)|^2.

    Attributes:
        lags: The lags, in increasing order from 0.
        weights: Exposures x lags.
        roughness: A filter of lags x lags. It gives about 0 for a resolved curve, and keeps the variance of independent
            values.
    """

    def __init__(self, exposures: Sequence[float], added_lags: int):
        self._longest, self._added = max(exposures), added_lags
        self._decades = _DECADES + np.log10(self._longest / min(exposures))
        self._logarithmic = int(np.ceil(self._decades * _LAGS_A_DECADE))
        self.lags = np.append(0, self._lags_at(np.arange(self._logarithmic + added_lags + 1)))
        self.weights = np.array([self._weights_for(exposure) for exposure in exposures])
        self.roughness = _differences(len(self.lags))

    def _place_of(self, lags: Array) -> Array:
        """Each lag's position on the grid of lags, counted in steps from the first lag above 0."""
        share, first = lags / self._longest, 10**-self._decades
        by_root = self._added * (np.sqrt(share) - np.sqrt(first)) / (1 - np.sqrt(first))
        return self._logarithmic * (1 + np.log10(share) / self._decades) + by_root

    def _lags_at(self, places: Array) -> Array:
        exponent, step = np.zeros(len(places)), self._decades
        for _ in range(60):
            step /= 2
            is_beyond = self._place_of(self._longest * 10 ** (exponent - step)) >= places
            exponent -= step * is_beyond
        return self._longest * 10**exponent

    def _weights_for(self, exposure: float) -> Array:
        """For each lag, the integral of (2 / T) (1 - t / T) times the lag's basis function in the interpolation."""
        count, (nodes, node_weights) = len(self.lags) - 1, np.polynomial.legendre.leggauss(_STENCIL)
        edges = np.minimum(self.lags[1:], exposure)
        halves = np.diff(edges)[:, None] / 2
        times = edges[:-1, None] + halves * (1 + nodes)
        masses = halves * node_weights * 2 / exposure * (1 - times / exposure)
        first = np.clip(np.arange(count - 1) + 1 - _STENCIL // 2, 0, count - _STENCIL)
        places, weights = self._place_of(times) - first[:, None], np.zeros(count + 1)
        for own in range(_STENCIL):
            basis = np.prod([(places - other) / (own - other) for other in range(_STENCIL) if other != own], axis=0)
            np.add.at(weights, 1 + first + own, (masses * basis).sum(axis=1))
        weights[:2] += (1 - weights.sum()) / 2  # before the first lag above 0, the curve is taken as straight
        return weights


def _differences(count: int) -> csr_array:
    """Finite differences, centred on each lag as far as the ends allow. The step from lag 0 has a separate row."""
    steps = np.arange(_DIFFERENCE + 1)
    taps = (-1.0) ** steps * binom(_DIFFERENCE, steps)
    rows = np.arange(1, count)
    columns = np.clip(rows - _DIFFERENCE // 2, 1, count - len(steps))[:, None] + steps
    values = np.append([0.5, -0.5], np.tile(taps / np.linalg.norm(taps), len(rows)))
    return csr_array((values, (np.append([0, 0], np.repeat(rows, len(steps))), np.append([0, 1], columns))))
