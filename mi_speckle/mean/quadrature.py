"""Fourier transforms of many triangles for many views: Gauss points, summed by non-uniform FFT."""

from __future__ import annotations

from functools import cache

import finufft
import numpy as np
from scipy.special import roots_jacobi

from mi_speckle.arrays import Array
from mi_speckle.geometry.triangles import groups

_MOST_POINTS = 3e7
_MOST_MODES = 3e7
# The forward peak can be 1e5 times the speckle, and the error is relative to the peak.
_ACCURACY = 1e-8


def transform_by_quadrature(corners: Array, optical_depths: Array, weights: Array, q: Array) -> Array | None:
    """As ``fourier_sum``, with (weight, slope) in the columns of ``weights``. None if this is no quicker."""
    some = q[:: 1 + len(q) // 1000]
    axes = np.linalg.svd(some - some.mean(axis=0), full_matrices=True)[2]
    turned, corners = q @ axes.T, corners @ axes.T
    middle, reach = (turned.max(axis=0) + turned.min(axis=0)) / 2, np.ptp(turned, axis=0) / 2
    edges = corners - np.roll(corners, 1, axis=1)
    radians = (np.abs(edges @ middle) + np.abs(edges) @ reach).max(axis=1) + np.ptp(np.abs(optical_depths), axis=1)
    orders = np.ceil(0.3 * radians + 1.5 * np.cbrt(radians) + 1).astype(int)
    modes = np.prod(reach * np.ptp(corners, axis=(0, 1)) + 20)
    if np.square(orders, dtype=float).sum() > min(_MOST_POINTS, len(corners) * len(q) / 300) or modes > _MOST_MODES:
        return None

    points, strengths = [], []
    used = np.flatnonzero(weights.any(axis=0))
    for rows in groups(orders):
        places, shares = _rule(int(orders[rows[0]]))
        points.append((places @ corners[rows]).reshape(-1, 3))
        values = shares * np.exp(-optical_depths[rows] @ places.T / 2)
        strengths.append((weights[rows][:, used].T[..., None] * values).reshape(len(used), -1))
    sources, targets = np.concatenate(points).T.copy(), turned.T.copy()
    sums = finufft.nufft3d3(
        *sources, np.concatenate(strengths, axis=1).astype(complex, order="C"), *targets, eps=_ACCURACY
    )
    return np.einsum("nq,qn->q", sums, np.insert(q, 0, 1, axis=1)[:, used])


@cache
def _rule(order: int) -> tuple[Array, Array]:
    """Barycentric points and shares of a product rule on the triangle."""
    (a, a_weights), (b, b_weights) = roots_jacobi(order, 1, 0), roots_jacobi(order, 0, 0)
    first, split = (part.ravel() for part in np.meshgrid((1 + a) / 2, (1 + b) / 2, indexing="ij"))
    places = np.column_stack([first, (1 - first) * split, (1 - first) * (1 - split)])
    return places, np.outer(a_weights, b_weights).ravel() / 4
