"""Moments of the exact field over random clouds."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from .foldy_lax import scatter_3d
from .multipoles import scatter_2d

_BLOCK = 256


@dataclass(frozen=True)
class Species:
    """One kind of particle in a cloud.

    Attributes:
        density: Particles per unit volume (in 2D, area), where ``profile`` is 1.
        response: In 2D the coefficients T_0, T_1, ...; in 3D the amplitude f.
        radius: Particles that would overlap are placed anew.
        profile: A function of an array of positions, between 0 and 1, by which the density varies.
    """

    density: float
    response: ArrayLike
    radius: float = 0.0
    profile: Callable[[NDArray], NDArray] | None = None


@dataclass(frozen=True)
class Moments:
    """Of the scattered field, without the incident wave. Relative errors are about 1 / sqrt(runs)."""

    mean: NDArray  # source, view
    covariance: NDArray  # source, view, source2, view2
    runs: int

    @property
    def variance(self) -> NDArray:
        return np.einsum("svsv->sv", self.covariance).real


def ensemble(
    wavelength: float,
    size: Sequence[float],
    species: Sequence[Species],
    sources: NDArray,
    views: NDArray,
    *,
    runs: int,
    seed: int = 0,
    point_sources: bool = False,
    point_views: bool = False,
) -> Moments:
    """Solve ``runs`` Poisson clouds in a centred box of the given full ``size``. A y size of 0 means 2D."""
    pairs = len(sources) * len(views)
    if runs < 2 or not species:
        raise ValueError("ensemble needs two runs or more, and a species.")
    if size[1]:
        solve, responses = scatter_3d, np.array([kind.response for kind in species])
    else:
        orders = max(np.size(kind.response) for kind in species)
        padded = [np.pad(np.ravel(kind.response), (0, orders - np.size(kind.response))) for kind in species]
        solve, responses = scatter_2d, np.array(padded)  # type: ignore[assignment]

    def solve_block(start: int) -> NDArray:
        rng = np.random.default_rng([seed, start])
        clouds = (_cloud(np.array(size, float), species, rng) for _ in range(min(_BLOCK, runs - start)))
        ends = {"point_sources": point_sources, "point_views": point_views}
        return np.array(
            [solve(wavelength, points, responses[kinds], sources, views, **ends).ravel() for points, kinds in clouds]
        )

    total, products = np.zeros(pairs, complex), np.zeros((pairs, pairs), complex)
    # The systems are too small for BLAS to share out, so each core takes clouds of its own.
    with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
        for fields in pool.map(solve_block, range(0, runs, _BLOCK)):
            total += fields.sum(axis=0)
            products += fields.T @ fields.conj()
    mean, shape = total / runs, (len(sources), len(views))
    covariance = (products - runs * np.outer(mean, mean.conj())) / (runs - 1)
    return Moments(mean.reshape(shape), covariance.reshape(shape * 2), runs)


def _cloud(size: NDArray, species: Sequence[Species], rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    def thinned(kind: Species, count: int) -> NDArray:
        points = (rng.random((count, 3)) - 0.5) * size
        return points if kind.profile is None else points[rng.random(count) < kind.profile(points)]

    parts = [thinned(kind, rng.poisson(kind.density * size[size > 0].prod())) for kind in species]
    positions, kinds = np.concatenate(parts), np.repeat(np.arange(len(parts)), [len(part) for part in parts])
    radii = np.array([kind.radius for kind in species])[kinds]
    for _ in range(1000):
        if not radii.any():
            return positions, kinds
        a, b = KDTree(positions).query_pairs(2 * radii.max(), output_type="ndarray").T
        clashing = np.unique(b[np.linalg.norm(positions[a] - positions[b], axis=1) < radii[a] + radii[b]])
        if not len(clashing):
            return positions, kinds
        for particle in clashing:
            positions[particle] = next(iter(thinned(species[kinds[particle]], 16)), positions[particle])
    raise ValueError("ensemble cannot place the particles without overlap. Lower their density.")
