"""Isotropic point scatterers in 3D, by the Foldy-Lax equations."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial.distance import cdist, pdist, squareform


def point_amplitude(wavelength: float, phase_shift: float = np.pi / 2) -> complex:
    """The amplitude f of a lossless point scatterer. Its cross-section, 4 pi |f|^2, is largest at the default."""
    return complex(np.expm1(2j * phase_shift) * wavelength / (4j * np.pi))


def scatter_3d(
    wavelength: float,
    positions: NDArray,
    amplitudes: ArrayLike,
    sources: NDArray,
    views: NDArray,
    *,
    point_sources: bool = False,
    point_views: bool = False,
) -> NDArray:
    """The scattered field, sources x views, of particles with one amplitude f each."""
    k = 2 * np.pi / wavelength

    def spherical(distances: NDArray) -> NDArray:
        return np.exp(1j * k * distances) / distances

    strengths = np.broadcast_to(amplitudes, len(positions))
    incident = spherical(cdist(positions, sources)) if point_sources else np.exp(1j * k * positions @ sources.T)
    outgoing = spherical(cdist(positions, views)) if point_views else np.exp(-1j * k * positions @ views.T)
    coupling = squareform(spherical(pdist(positions)))[: len(positions), : len(positions)]
    exciting = np.linalg.solve(np.eye(len(positions)) - coupling * strengths, incident)
    return (exciting.T * strengths) @ outgoing
