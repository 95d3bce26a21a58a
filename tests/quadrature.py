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


def fresnel_reflectance(cos_inside, index):
    """Unpolarised, between index and 1, below the critical angle."""
    inside = np.arccos(np.minimum(cos_inside, 1 - 1e-12))
    outside = np.arcsin(index * np.sin(inside))
    across, within = (
        np.sin(outside - inside) / np.sin(outside + inside),
        np.tan(outside - inside) / np.tan(outside + inside),
    )
    return (across**2 + within**2) / 2


def slab_legs(points, endpoint, index, sigma_t, wavelength, reflections=3):
    """Legs out of an endless slab with faces at z = +-0.5, by images. Angles to a point come from bisection."""
    kind, vector = endpoint
    side, legs = np.sign(vector[2]), []
    for bounces in range(reflections + 1):
        heading = side * (-1) ** bounces
        depth = 0.5 - heading * points[:, 2] + bounces
        if kind == "far":
            sideways = np.broadcast_to(vector[:2], (len(points), 2))
            sine = np.linalg.norm(sideways, axis=1)
        else:
            sideways, height = vector[:2] - points[:, :2], abs(vector[2]) - 0.5
            low, high = np.zeros(len(points)), np.ones(len(points))
            for _ in range(55):
                sine = (low + high) / 2
                reach = height * sine / np.sqrt(1 - sine**2) + depth * sine / np.sqrt(index**2 - sine**2)
                short = reach < np.linalg.norm(sideways, axis=1)
                low, high = np.where(short, sine, low), np.where(short, high, sine)
        bearing = sideways / np.maximum(np.linalg.norm(sideways, axis=1, keepdims=True), 1e-300)
        cos_out, cos_in = np.sqrt(1 - sine**2), np.sqrt(1 - (sine / index) ** 2)
        inside, reflectance = depth / cos_in, fresnel_reflectance(cos_in, index)
        spread, path = cos_out / cos_in, index * inside
        if kind == "far":
            path = path - points[:, :2] @ vector[:2] - inside * sine**2 / index - abs(vector[2]) / 2
        else:
            outside = height / cos_out
            spread = spread / ((outside + inside / index) * (outside + inside / index * (cos_out / cos_in) ** 2))
            path = path + outside
        size = np.sqrt((1 - reflectance) * reflectance**bounces * spread) * np.exp(-sigma_t * inside / 2)
        direction = np.column_stack([bearing * (sine / index)[:, None], heading * cos_in])
        legs.append((size * np.exp(2j * np.pi * path / wavelength), direction))
    return legs
