"""The exact field of given particles.

Isotropic points in 3D are solved by the Foldy-Lax equations. Parallel cylinders in 2D are solved by multipole
expansions and Graf's addition theorem.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special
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


def cylinder_coefficients(wavelength: float, radius: float, index: complex, order: int) -> NDArray:
    """The coefficients T_0 ... T_order of a cylinder, which scatters J_m e^(im theta) into T_m H_m e^(im theta).

    A lossless isotropic point at resonance has the single coefficient -1.
    """
    x, m = 2 * np.pi * radius / wavelength, np.arange(order + 1)
    admittance = index * special.jvp(m, index * x) / special.jv(m, index * x)
    return (special.jvp(m, x) - admittance * special.jv(m, x)) / (
        admittance * special.hankel1(m, x) - special.h1vp(m, x)
    )


def scatter_2d(
    wavelength: float,
    positions: NDArray,
    coefficients: ArrayLike,
    sources: NDArray,
    views: NDArray,
    *,
    point_sources: bool = False,
    point_views: bool = False,
) -> NDArray:
    """The scattered field of cylinders, sources x views.

    ``coefficients`` are T_0, T_1, ..., as one row for all particles or one row for each.
    """
    k, count, order = 2 * np.pi / wavelength, len(positions), np.shape(coefficients)[-1] - 1
    m = np.arange(-order, order + 1)
    size = count * len(m)
    response = np.broadcast_to(coefficients, (count, order + 1))[:, np.abs(m)].ravel()
    far_factor = np.sqrt(2 / (1j * np.pi * k))

    def plane_waves(directions: NDArray) -> NDArray:
        """The coefficients of plane waves in J_m e^(im theta) around each particle: particles x m x waves."""
        bearing = np.arctan2(directions[:, 0], directions[:, 2])
        return np.exp(1j * k * positions @ directions.T)[:, None] * np.exp(1j * np.outer(m, np.pi / 2 - bearing))

    if point_sources:
        incident = _outgoing_waves(k, positions[:, None] - sources, order)[::-1].transpose(1, 0, 2) / far_factor
    else:
        incident = plane_waves(sources)
    if point_views:
        outgoing = _outgoing_waves(k, views - positions[:, None], order).transpose(1, 0, 2)
    else:
        outgoing = far_factor * plane_waves(views).conj()

    separations = positions[:, None] - positions + np.eye(count)[..., None]  # the diagonal is zeroed below
    translations = _outgoing_waves(k, separations, 2 * order) * (1 - np.eye(count))
    coupling = translations[m - m[:, None] + 2 * order].transpose(2, 0, 3, 1).reshape(size, size)
    exciting = np.linalg.solve(np.eye(size) - coupling * response, incident.reshape(size, len(sources)))
    return (exciting.T * response) @ outgoing.reshape(size, len(views))


def _outgoing_waves(k: float, offsets: NDArray, order: int) -> NDArray:
    """H_m(kr) e^(im theta) for m from -order to order, along a new first axis."""
    offset_2d = offsets[..., 2] + 1j * offsets[..., 0]
    x = k * np.abs(offset_2d)
    hankels = [special.j0(x) + 1j * special.y0(x)]
    if not order:
        return hankels[0][None]
    hankels.append(special.j1(x) + 1j * special.y1(x))
    for m in range(1, order):
        hankels.append(2 * m / x * hankels[m] - hankels[m - 1])
    phasor = k * offset_2d / x
    positive = [hankel * phasor**m for m, hankel in enumerate(hankels)]
    negative = [hankels[m] * (-phasor.conj()) ** m for m in range(order, 0, -1)]
    return np.stack(negative + positive)
