"""Single scattering in an index-matched box, written from the textbook formulas in NumPy."""

import numpy as np


def henyey_greenstein(g, dimension=3):
    def amplitude(cosine):
        base = 1 + g * g - 2 * g * cosine
        return np.sqrt((1 - g * g) / (4 * np.pi * base**1.5 if dimension == 3 else 2 * np.pi * base))

    return amplitude


def box_nodes(half_size, counts):
    """Midpoints and their volume; an axis of half size 0 is left out, for 2D."""
    axes = [h * ((2 * np.arange(n) + 1) / n - 1) for h, n in zip(half_size, counts, strict=True)]
    points = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)
    return points, np.prod([2 * h for h in half_size if h]) / len(points)


def distance_to_wall(points, directions, half_size):
    half_size = np.where(np.array(half_size) > 0, half_size, np.inf)
    with np.errstate(divide="ignore"):
        return ((half_size - np.sign(directions) * points) / np.abs(directions)).min(axis=-1)


def straight_leg(points, endpoint, half_size, sigma_t, wavelength):
    """``endpoint`` is ("point", position) or ("far", the direction towards it). Returns [(value, direction)]."""
    kind, vector = endpoint
    k, dimension = 2 * np.pi / wavelength, np.count_nonzero(half_size)
    if kind == "point":
        distance = np.linalg.norm(vector - points, axis=1)
        direction = (vector - points) / distance[:, None]
        wave = np.exp(1j * k * distance) / distance ** ((dimension - 1) / 2)
    else:
        distance, direction = np.inf, np.broadcast_to(vector, points.shape)
        wave = np.exp(-1j * k * points @ vector)
    inside = np.minimum(distance, distance_to_wall(points, direction, half_size))
    return [(wave * np.exp(-sigma_t * inside / 2), direction)]


def single_scattering(legs_to, sources, views, weights, amplitude):
    """The covariance, given each endpoint's legs and sigma_s dV at every node."""
    source_legs, view_legs = [legs_to(s) for s in sources], [legs_to(v) for v in views]
    terms = np.array(
        [
            sum(a * b * amplitude(-np.sum(back * on, axis=-1)) for a, back in incoming for b, on in outgoing)
            for incoming in source_legs
            for outgoing in view_legs
        ]
    )
    return (terms * weights) @ terms.conj().T


def box_covariance(half_size, counts, sources, views, sigma_t, albedo, amplitude, wavelength):
    points, volume = box_nodes(half_size, counts)
    return single_scattering(
        lambda endpoint: straight_leg(points, endpoint, half_size, sigma_t, wavelength),
        sources,
        views,
        sigma_t * albedo * volume,
        amplitude,
    )
