"""Radiative transfer in a matched slab by plain photons in NumPy, which shares no code with the renderer."""

import numpy as np

from helpers import ring


def counted_intensity(sigma_t, albedo, g, angles, points, photons=400_000, waist=0.02):
    """For a beam of power 1 along +z, on the slab |z| < 0.5: (value, error) at far views, and at points before it."""
    rng, views = np.random.default_rng(0), ring(angles)
    x = np.column_stack([rng.normal(0, waist / 2, (photons, 2)), np.full(photons, -0.5)])
    w, owner = np.tile([0.0, 0, 1], (photons, 1)), np.arange(photons)
    scores = np.zeros((photons, len(views) + len(points)))
    while len(owner):
        x = x + w * rng.exponential(1 / sigma_t, (len(owner), 1))
        alive = (np.abs(x[:, 2]) < 0.5) & (rng.random(len(owner)) < albedo)
        x, w, owner = x[alive], w[alive], owner[alive]
        near_face = np.flatnonzero(sigma_t * (0.5 - np.abs(x[:, 2])) < 12)
        for column, end in enumerate([*views, *points]):
            offset = end - x[near_face] if column >= len(views) else np.tile(end, (len(near_face), 1))
            distance = np.linalg.norm(offset, axis=1)
            leg = offset / distance[:, None]
            lobe = (1 - g * g) / (4 * np.pi * (1 + g * g - 2 * g * (leg * w[near_face]).sum(axis=1)) ** 1.5)
            depth = sigma_t * (np.sign(leg[:, 2]) / 2 - x[near_face, 2]) / leg[:, 2]
            scores[owner[near_face], column] += lobe * np.exp(-depth) / distance**2
        sample1 = rng.random(len(owner))
        cosine = (1 + g * g - ((1 - g * g) / (1 - g + 2 * g * sample1)) ** 2) / (2 * g) if g else 2 * sample1 - 1
        aside = np.cross(w, rng.normal(size=w.shape))
        w = w * cosine[:, None] + aside * np.sqrt(np.maximum(1 - cosine**2, 0) / (aside**2).sum(axis=1))[:, None]
    both = np.array([scores.mean(axis=0), scores.std(axis=0) / np.sqrt(photons)])
    return both[:, : len(views)], both[:, len(views) :]
