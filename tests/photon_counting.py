"""Radiative transfer in a matched slab by plain photons in NumPy, which shares no code with the renderer.

Its results are stored, as they take a minute. After a change, run this file to store them anew.
"""

import json

import numpy as np

from helpers import DATA, ring

STORE = DATA / "counted_photons.json"
ANGLES, POINTS = np.array([20.0, 70, 130, 170]), np.array([(x, 0, -0.6) for x in (0.2, 0.6, 1.5)])
# sigma_t, the albedo and g.
SLABS = {
    "thin": (0.3, 1.0, 0.0),
    "thin, with a sharp lobe": (0.5, 1.0, 0.95),
    "tissue": (10.0, 0.99, 0.9),
    "thick": (30.0, 0.999, 0.0),
    "thick and dark": (20.0, 0.9, 0.5),
    "very thick": (60.0, 0.995, 0.3),
}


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


def stored_intensity(name):
    """``counted_intensity`` for one of SLABS, at ANGLES and POINTS."""
    return [np.array(part) for part in json.loads(STORE.read_text())[name]]


if __name__ == "__main__":
    found = {name: [part.tolist() for part in counted_intensity(*slab, ANGLES, POINTS)] for name, slab in SLABS.items()}
    STORE.write_text(json.dumps(found, indent=1) + "\n")
