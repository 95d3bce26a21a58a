"""Meshes for the tests, as (vertices, faces) with outward normals."""

import numpy as np

from mi_speckle.scene.bodies import read_bodies
from mi_speckle.scene.loaders import Declarations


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


def tube_mesh(radius, half_length, sides):
    """A prism along y, with a fan at each end."""
    turn, n = 2 * np.pi * np.arange(sides) / sides, np.arange(sides)
    rims = [
        np.column_stack([radius * np.sin(turn), np.full(sides, y), radius * np.cos(turn)])
        for y in (-half_length, half_length)
    ]
    following, low, high = (n + 1) % sides, np.full(sides, 2 * sides), np.full(sides, 2 * sides + 1)
    corners = [
        (n, following, following + sides),
        (n, following + sides, n + sides),
        (low, following, n),
        (high, n + sides, following + sides),
    ]
    ends = [(0, -half_length, 0), (0, half_length, 0)]
    return np.concatenate([*rims, ends]), np.concatenate([np.column_stack(part) for part in corners])


def read_boundary(scene, dimension=3):
    return read_bodies(scene, dimension, Declarations())[0]
