"""The whole estimator for an index-matched box, written to be read. It shares no code with the renderer."""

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
    """The far-field covariance of a centred box under plane waves of irradiance 1, from walks with uniform starts.

    Args:
        half_size: Half the size of the box along x, y and z, in scene units.
        sigma_t: The extinction coefficient, per scene unit.
        albedo: The share of the extinction that scatters.
        g: The mean cosine of the Henyey-Greenstein phase function.
        wavelength: The wavelength, in scene units.
        sources: The unit directions in which the plane waves travel, n x 3.
        views: The unit directions in which the scattered light leaves, m x 3.
        walks: The number of walks. The noise falls as 1 / sqrt(walks).
        seed: The same seed gives the same result.

    Returns:
        The covariance as pairs x pairs, where pair = source * m + view, in scene units squared per steradian.
    """
    half, rng = np.asarray(half_size, float), np.random.default_rng(seed)
    back, onward = -np.asarray(sources, float), np.asarray(views, float)  # from a vertex towards the endpoints

    def amplitude(cosine: Array) -> Array:
        return np.sqrt((1 - g * g) / (4 * np.pi * (1 + g * g - 2 * g * cosine) ** 1.5))

    def leg(x: Array, ends: Array) -> Array:
        """The next-event connections, vertices x endpoints: exp(i phase) sqrt(transmittance)."""
        length = ((half - np.sign(ends) * x[:, None]) / np.maximum(np.abs(ends), 1e-30)).min(axis=2)
        return np.exp(-2j * np.pi / wavelength * x @ ends.T - sigma_t * length / 2)

    def connections(x: Array, arrival: Array) -> list[Array]:
        return [leg(x, ends) * amplitude(arrival @ ends.T) for ends in (back, onward)]

    def scattered(w: Array, g: float) -> Array:
        u, side = rng.random((len(w), 1)), np.cross(w, rng.normal(size=w.shape))
        cosine = (1 + g * g - ((1 - g * g) / (1 - g + 2 * g * u)) ** 2) / (2 * g) if g else 2 * u - 1
        return w * cosine + side * np.sqrt(np.maximum(1 - cosine**2, 0) / (side**2).sum(axis=1, keepdims=True))

    def outer_sum(terms: Array, weight: float) -> Array:
        a = terms.reshape(len(terms), len(back) * len(onward))
        return weight * a.T @ a.conj() / walks

    scatterers = sigma_t * albedo * np.prod(2 * half)  # sigma_s / q(x)
    x, w = rng.uniform(-half, half, (walks, 3)), scattered(np.tile([0.0, 0, 1], (walks, 1)), 0)
    covariance = outer_sum(leg(x, back)[..., None] * amplitude(-back @ onward.T) * leg(x, onward)[:, None], scatterers)
    first_source, first_view = connections(x, -w)
    while len(x):
        x = x + w * rng.exponential(1 / sigma_t, (len(x), 1))
        is_alive = (np.abs(x) < half).all(axis=1) & (rng.random(len(x)) < albedo)
        x, w, first_source, first_view = x[is_alive], w[is_alive], first_source[is_alive], first_view[is_alive]
        source, view = connections(x, w)
        forward, reversed_path = first_source[..., None] * view[:, None], source[..., None] * first_view[:, None]
        # The MIS weight: a reversed path is as likely as the forward path, since both ends begin walks
        # with the density h = q(x) / (4 pi sigma_s).
        covariance += outer_sum(forward + reversed_path, 4 * np.pi * scatterers / 2)
        w = scattered(w, g)
    return covariance
