"""Fourier transforms of triangles: in closed form, or by quadrature where they are very many."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import drjit as dr
import finufft
import mitsuba as mi
import numpy as np
from scipy.special import roots_jacobi

from mi_speckle.arrays import Array, Column, complex_block_sum, download_matrix, split_lanes, upload
from mi_speckle.deadline import OutOfTime, seconds_left
from mi_speckle.geometry.triangles import groups

_SLOW_SUM = 1e8  # triangles x views
_ITEMS_A_LANE = 64
_LANES_IN_MEMORY = 2**21
_TERMS_AT_ONCE = 2**24  # under a second, between looks at the time limit
_MOST_POINTS = 3e7
_MOST_MODES = 3e7
# The forward peak can be 1e5 times the speckle, and the error is relative to the peak.
_ACCURACY = 1e-8


def sum_for_each(vectors: Array, items: int, term: Callable[[mi.Vector3d, mi.UInt32], mi.Complex2d]) -> Array:
    """For each vector, the sum of ``term(vector, item)`` over the items."""
    blocks = 1 << (max(1, items // _ITEMS_A_LANE) - 1).bit_length()
    count = dr.opaque(mi.UInt32, items)

    def sums(part: Array) -> Array:
        row, block = split_lanes(len(part), blocks)
        vector = dr.gather(mi.Vector3d, upload(mi.Float64, part), row)
        _, total = dr.while_loop(
            (block, dr.zeros(mi.Complex2d)),
            lambda item, _: item < count,
            lambda item, total: (item + blocks, total + term(vector, item)),
            label="mean",
        )
        return download_matrix(complex_block_sum(total, blocks), len(part), 1)[:, 0]

    step, parts = max(1, min(_LANES_IN_MEMORY // blocks, _TERMS_AT_ONCE // max(items, 1))), list[Array]()
    for start in range(0, len(vectors), step):
        if parts and seconds_left() < 0:
            raise OutOfTime
        parts.append(sums(vectors[start : start + step]))
    return np.concatenate(parts)


def aperture_sum(
    corners: Array, optical_depths: Array, areas: Array, direction: Array, views: Array, k: Array
) -> Array:
    """Kirchhoff's integral of a plane wave over triangles with the given area vectors, without its factor -i c."""
    areas = areas * np.sign(areas @ direction)[:, None]
    # The obliquity is (n.d + n.v) / 2, where v = d - q / k.
    summed = partial(fourier_sum, corners, optical_depths, areas @ direction, k[:, None] * (direction - views))
    oblique = summed(-areas / (2 * k[0]))
    return oblique if len(k) == 1 else oblique * (k[0] / k) + summed() * (1 - k[0] / k)


def fourier_sum(corners: Array, optical_depths: Array, weights: Array, q: Array, slopes: Array | None = None) -> Array:
    """For each q, the sum over triangles of (weight + slope.q) x the mean of e^(i q.x - tau / 2), with tau linear."""
    used = (weights != 0) & np.isfinite(optical_depths).all(axis=1)
    if not used.any():
        return np.zeros(len(q), complex)
    if used.sum() * len(q) > _SLOW_SUM:
        columns = np.column_stack([weights, np.zeros((len(weights), 3)) if slopes is None else slopes])
        quick = transform_by_quadrature(corners[used], optical_depths[used], columns[used], q)
        if quick is not None:
            return quick
    origins = Column(mi.Vector3d, corners[used, 0])
    edges = [Column(mi.Vector3d, corners[used, n] - corners[used, 0]) for n in (1, 2)]
    levels, delays = (Column(mi.Vector3d, -part / 2) for part in (optical_depths[used].real, optical_depths[used].imag))
    scales = Column(mi.Float64, weights[used])
    tilts = None if slopes is None else Column(mi.Vector3d, slopes[used])

    def term(wave: mi.Vector3d, triangle: mi.UInt32) -> mi.Complex2d:
        level, delay = levels[triangle], delays[triangle]
        phases = [mi.Float64(0), *(dr.dot(wave, edge[triangle]) for edge in edges)]
        average = _mean_exponential([mi.Complex2d(level[n], phases[n] + delay[n]) for n in range(3)])
        scale = scales[triangle] + (0 if tilts is None else dr.dot(tilts[triangle], wave))
        return average * dr.exp(mi.Complex2d(0, dr.dot(wave, origins[triangle]))) * scale

    return sum_for_each(q, int(used.sum()), term)


def _mean_exponential(nodes: list[mi.Complex2d]) -> mi.Complex2d:
    """The mean of e^z over a triangle with z linear: twice the second divided difference of exp."""
    values = [dr.exp(node) for node in nodes]
    steps = [nodes[(n + 1) % 3] - nodes[n] for n in range(3)]
    sizes = [step.real**2 + step.imag**2 for step in steps]
    inverses = [dr.conj(step) * dr.rcp(size) for step, size in zip(steps, sizes, strict=True)]
    slopes = []
    for n in range(3):
        this, following = values[n], values[(n + 1) % 3]
        slopes.append(dr.select(sizes[n] > 1e-8, (following - this) * inverses[n], (following + this) * 0.5))
    # Divide by the longest step, which loses the fewest digits.
    mean, longest = (values[0] + values[1] + values[2]) * (1 / 3), mi.Float64(1e-6)
    for n in range(3):
        mean = dr.select(sizes[n] > longest, (slopes[(n + 1) % 3] - slopes[(n + 2) % 3]) * inverses[n] * 2, mean)
        longest = dr.maximum(longest, sizes[n])
    return mean


def kirchhoff_factor(k: float | Array, dimension: int) -> Any:
    """The constant c for which an aperture radiates -i c x (the Fourier transform of its field)."""
    return k / (2 * np.pi) if dimension == 3 else np.sqrt(1j * k / (2 * np.pi))


def transform_by_quadrature(corners: Array, optical_depths: Array, weights: Array, q: Array) -> Array | None:
    """The result of ``fourier_sum`` by a non-uniform FFT; None if that is no faster.

    ``weights`` has a row for each triangle, with the weight and the three components of the slope.
    """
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
    all_strengths = np.concatenate(strengths, axis=1).astype(complex, order="C")
    sums = finufft.nufft3d3(*sources, all_strengths, *targets, eps=_ACCURACY)
    return np.einsum("nq,qn->q", sums, np.insert(q, 0, 1, axis=1)[:, used])


@cache
def _rule(order: int) -> tuple[Array, Array]:
    """Barycentric points and shares of a product rule on the triangle."""
    (a, a_weights), (b, b_weights) = roots_jacobi(order, 1, 0), roots_jacobi(order, 0, 0)
    first, split = (part.ravel() for part in np.meshgrid((1 + a) / 2, (1 + b) / 2, indexing="ij"))
    places = np.column_stack([first, (1 - first) * split, (1 - first) * (1 - split)])
    return places, np.outer(a_weights, b_weights).ravel() / 4
