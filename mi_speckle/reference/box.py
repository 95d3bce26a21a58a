"""The whole estimator for an index-matched box, to read. It shares no code with the renderer."""

import numpy as np
from numpy.typing import ArrayLike

from mi_speckle.arrays import Array


def box_covariance(
    half_size: ArrayLike,
    sigma_t: float,
    albedo: float,
    g: float,
    wavelength: float,
    sources: ArrayLike,
    views: ArrayLike,
    *,
    walks: int = 100_000,
    seed: int = 0,
) -> Array:
    """The far-field covariance of a centred box under plane waves of irradiance 1, by walks that begin evenly.

    Args:
        half_size: Of the box, along x, y and z.
        sigma_t: The extinction coefficient, per scene unit.
        albedo: The share of the extinction that scatters.
        g: The mean cosine of the Henyey-Greenstein phase function.
        wavelength: In scene units.
        sources: Unit directions of travel, n x 3.
        views: Likewise.
        walks: The noise falls as the root of their number.
        seed: The same seed gives the same result.

    Returns:
        Pairs x pairs, with the views running fastest, in scene units squared per steradian.
    """
    half, rng = np.asarray(half_size, float), np.random.default_rng(seed)
    back, onward = -np.asarray(sources, float), np.asarray(views, float)  # from a vertex towards the endpoints

    def amplitude(cosine: Array) -> Array:
        return np.sqrt((1 - g * g) / (4 * np.pi * (1 + g * g - 2 * g * cosine) ** 1.5))

    def leg(x: Array, ends: Array) -> Array:
        """The next-event connection, vertices x endpoints: the phase, and the root of the transmittance."""
        length = ((half - np.sign(ends) * x[:, None]) / np.maximum(np.abs(ends), 1e-30)).min(axis=2)
        return np.exp(-2j * np.pi / wavelength * x @ ends.T - sigma_t * length / 2)

    def joined(x: Array, arrival: Array) -> list[Array]:
        return [leg(x, ends) * amplitude(arrival @ ends.T) for ends in (back, onward)]

    def turned(w: Array, g: float) -> Array:
        u, aside = rng.random((len(w), 1)), np.cross(w, rng.normal(size=w.shape))
        cosine = (1 + g * g - ((1 - g * g) / (1 - g + 2 * g * u)) ** 2) / (2 * g) if g else 2 * u - 1
        return w * cosine + aside * np.sqrt(np.maximum(1 - cosine**2, 0) / (aside**2).sum(axis=1, keepdims=True))

    def summed(terms: Array, weight: float) -> Array:
        a = terms.reshape(len(terms), len(back) * len(onward))
        return weight * a.T @ a.conj() / walks

    scatterers = sigma_t * albedo * np.prod(2 * half)  # sigma_s / q(x)
    x, w = rng.uniform(-half, half, (walks, 3)), turned(np.tile([0.0, 0, 1], (walks, 1)), 0)
    covariance = summed(leg(x, back)[..., None] * amplitude(-back @ onward.T) * leg(x, onward)[:, None], scatterers)
    first_source, first_view = joined(x, -w)
    while len(x):
        x = x + w * rng.exponential(1 / sigma_t, (len(x), 1))
        goes_on = (np.abs(x) < half).all(axis=1) & (rng.random(len(x)) < albedo)
        x, w, first_source, first_view = x[goes_on], w[goes_on], first_source[goes_on], first_view[goes_on]
        source, view = joined(x, w)
        forward, reversed_path = first_source[..., None] * view[:, None], source[..., None] * first_view[:, None]
        # The MIS weight: a reversed path is as likely as its twin, since both ends begin walks
        # with the density h = q(x) / (4 pi sigma_s).
        covariance += summed(forward + reversed_path, 4 * np.pi * scatterers / 2)
        w = turned(w, g)
    return covariance
