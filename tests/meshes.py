"""Meshes for the tests, as (vertices, faces) with outward normals."""

import numpy as np


def _sheet(points):
    rows, columns = points.shape[:2]
    n = np.arange(rows * columns).reshape(rows, columns)
    a, b, c, d = (corner.ravel() for corner in (n[:-1, :-1], n[1:, :-1], n[1:, 1:], n[:-1, 1:]))
    return points.reshape(-1, 3), np.concatenate([np.stack([a, b, c], 1), np.stack([a, c, d], 1)])


def cut_box(half_size, cuts):
    """Each side is a grid of its own, so the vertices on the edges are duplicated, as exporters write them."""
    u, v = np.meshgrid(*[np.linspace(-1, 1, cuts + 1)] * 2, indexing="ij")
    vertices, faces = [], []
    for axis in range(3):
        for sign in (1, -1):
            points, side = _sheet(np.roll(np.stack([sign + 0 * u, u, v], axis=-1), axis, axis=-1))
            faces.append(side[:, ::sign] + len(vertices) * len(points))
            vertices.append(points)
    return np.concatenate(vertices) * half_size, np.concatenate(faces)


def uv_sphere(radius, rings, segments):
    """Poles on the y axis; an even number of rings puts a loop of edges on y = 0."""
    theta, phi = np.meshgrid(np.linspace(0, np.pi, rings + 1), np.linspace(0, 2 * np.pi, segments + 1), indexing="ij")
    points = np.stack([np.sin(theta) * np.sin(phi), np.cos(theta), np.sin(theta) * np.cos(phi)], axis=-1)
    vertices, faces = _sheet(radius * points.round(12))
    vertices, merged = np.unique(vertices + 0.0, axis=0, return_inverse=True)
    faces = merged.ravel()[faces]
    return vertices, faces[(faces != np.roll(faces, 1, axis=1)).all(axis=1)]
