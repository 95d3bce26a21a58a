"""Moments of the exact field over random clouds."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from mi_speckle.reference.solvers import scatter_2d, scatter_3d

_BLOCK = 256


@dataclass(frozen=True)
class Species:
    """One kind of particle in a cloud.

    Attributes:
        density: Particles per unit volume (in 2D, area), where ``profile`` is 1.
        response: In 2D the coefficients T_0, T_1, ...; in 3D the amplitude f.
        radius: The radius. Particles that would overlap are placed again.
        profile: A function from n x 3 positions to n factors on the density, each between 0 and 1.
        diffusion: The Brownian diffusion coefficient.
        velocity: The velocity of the flow.
    """

    density: float
    response: ArrayLike
    radius: float = 0.0
    profile: Callable[[NDArray], NDArray] | None = None
    diffusion: float = 0.0
    velocity: Sequence[float] = (0.0, 0.0, 0.0)


@dataclass(frozen=True)
class Moments:
    """The mean and covariance of the scattered field, without the incident wave.

    Relative errors are about 1 / sqrt(runs).
    """

    mean: NDArray  # source, view
    covariance: NDArray  # source, view, source2, view2
    runs: int
    # The covariances of the first field with the field after each lag, and with the field at each other wavelength.
    temporal_covariance: NDArray | None = None  # source, view, source2, view2, time
    spectral_covariance: NDArray | None = None  # source, view, source2, view2, wavelength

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
    lags: Sequence[float] = (),
    other_wavelengths: Sequence[float] = (),
) -> Moments:
    """The moments of the field over ``runs`` Poisson clouds in a centred box of the full ``size``. A y size of 0 means
    2D.

    Each cloud is solved again after its particles have moved for each of ``lags``. The particles move freely, and may
    leave the box. Each cloud is also solved at each of ``other_wavelengths``, with unchanged responses.
    """
    pairs = len(sources) * len(views)
    if runs < 2 or not species:
        raise ValueError("ensemble needs two runs or more, and a species.")
    if size[1]:
        solve, responses = scatter_3d, np.array([kind.response for kind in species])
    else:
        orders = max(np.size(kind.response) for kind in species)
        padded = [np.pad(np.ravel(kind.response), (0, orders - np.size(kind.response))) for kind in species]
        solve, responses = scatter_2d, np.array(padded)  # type: ignore[assignment]

    extent, ends = np.array(size, float), {"point_sources": point_sources, "point_views": point_views}
    diffusion = np.outer([kind.diffusion for kind in species], extent > 0)
    velocity = np.array([kind.velocity for kind in species], float)

    def solve_cloud(rng: np.random.Generator) -> list[NDArray]:
        points, kinds = _cloud(extent, species, rng)
        moved = [rng.normal(points + velocity[kinds] * lag, np.sqrt(2 * diffusion[kinds] * abs(lag))) for lag in lags]
        cases = [(wavelength, cloud) for cloud in (points, *moved)] + [(other, points) for other in other_wavelengths]
        return [solve(length, cloud, responses[kinds], sources, views, **ends).ravel() for length, cloud in cases]

    def solve_block(start: int) -> NDArray:
        rng = np.random.default_rng([seed, start])
        return np.array([solve_cloud(rng) for _ in range(min(_BLOCK, runs - start))]).reshape(-1, frames * pairs)

    frames = 1 + len(lags) + len(other_wavelengths)
    total, products = np.zeros(frames * pairs, complex), np.zeros((pairs, frames * pairs), complex)
    # The linear systems are too small for BLAS to use several threads, so each core solves different clouds.
    with threadpool_limits(1), ThreadPoolExecutor(os.cpu_count()) as pool:
        for fields in pool.map(solve_block, range(0, runs, _BLOCK)):
            total += fields.sum(axis=0)
            products += fields[:, :pairs].T @ fields.conj()
    means, shape = total / runs, (len(sources), len(views))
    covariances = (products - runs * np.outer(means[:pairs], means.conj())) / (runs - 1)
    first, temporal, spectral = np.split(
        np.moveaxis(covariances.reshape(*shape, frames, *shape), 2, -1), [1, 1 + len(lags)], axis=-1
    )
    changed = (part if part.size else None for part in (temporal, spectral))
    return Moments(means[:pairs].reshape(shape), first[..., 0], runs, *changed)


def _cloud(size: NDArray, species: Sequence[Species], rng: np.random.Generator) -> tuple[NDArray, NDArray]:
    """The n x 3 positions of one random cloud without overlaps, and the number of each particle's species."""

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
        overlapping = np.unique(b[np.linalg.norm(positions[a] - positions[b], axis=1) < radii[a] + radii[b]])
        if not len(overlapping):
            return positions, kinds
        for particle in overlapping:
            positions[particle] = next(iter(thinned(species[int(kinds[particle])], 16)), positions[particle])
    raise ValueError("ensemble cannot place the particles without overlap. Lower their density.")
