"""Closed, connected surfaces, and which of them lies inside which."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from ..arrays import Array, unit
from ..errors import SpeckleError
from .smoothing import corner_normals
from .triangles import area_vectors, areas, components, groups

# Mitsuba holds vertices in single precision, and files often in six digits.
COORDINATE_NOISE = 1e-6


@dataclass(frozen=True, eq=False)
class Shell:
    """A mesh with outward normals or, where ``radius`` is not 0, a sphere about its one vertex."""

    name: str
    vertices: Array
    faces: Array
    radius: float = 0.0
    inverted: bool = False  # the scene gave it inward normals
    normals: Array | None = None  # for refraction, one at each corner of each face; None: those of the faces
    finish: int = 0  # as in Faces

    @staticmethod
    def sphere(name: str, centre: Array, radius: float, inverted: bool) -> Shell:
        return Shell(name, centre[None], np.empty((0, 3), int), radius, inverted)

    @cached_property
    def triangles(self) -> Array:
        return self.vertices[self.faces]

    @cached_property
    def bounds(self) -> Array:
        return np.stack([self.vertices.min(axis=0) - self.radius, self.vertices.max(axis=0) + self.radius])

    @cached_property
    def volume(self) -> float:
        return 4 / 3 * np.pi * self.radius**3 + np.linalg.det(self.triangles - self.vertices[0]).sum() / 6

    @cached_property
    def thickness(self) -> float:
        return 2 * self.volume / (4 * np.pi * self.radius**2 + areas(self.triangles).sum())

    @property
    def tolerance(self) -> float:
        """Surfaces closer than this count as one."""
        return min(COORDINATE_NOISE * np.abs(self.bounds).max(), 1e-3 * self.thickness)

    def inner_point(self) -> Array:
        if self.radius:
            return self.vertices[0]
        vectors = area_vectors(self.triangles)
        largest = np.argmax(np.linalg.norm(vectors, axis=1))
        return self.triangles[largest].mean(axis=0) - 1e-2 * self.thickness * unit(vectors[largest])

    def contains(self, point: Array) -> bool:
        if self.radius:
            return bool(np.linalg.norm(point - self.vertices[0]) < self.radius)
        if (point < self.bounds[0]).any() or (point > self.bounds[1]).any():
            return False
        rays = unit(self.triangles - point)
        cosines = np.einsum("tcx,tcx->t", rays, np.roll(rays, 1, axis=1))
        solid_angle = 2 * np.arctan2(np.linalg.det(rays), 1 + cosines).sum()
        return bool(solid_angle > 2 * np.pi)


def split_mesh(name: str, vertices: Array, faces: Array, normals: Array | None) -> list[Shell]:
    """The connected parts of a closed mesh. One shape may hold several: the loader merges meshes."""
    if not len(faces) or not np.isfinite(vertices).all():
        raise SpeckleError(f"{name} has no faces, or vertices that are NaN or infinite. Mend the mesh.")
    vertices, faces = _weld(name, vertices, faces)
    parts = components(len(vertices), faces.ravel(), np.roll(faces, 1, axis=1).ravel())
    shells = []
    for rows in groups(parts[faces[:, 0]]):
        used, local = np.unique(faces[rows], return_inverse=True)
        shell = Shell(name, vertices[used], local.reshape(-1, 3))
        if abs(shell.volume) <= 1e-12 * np.ptp(shell.vertices, axis=0).max() ** 3:
            raise SpeckleError(f"{name} encloses no volume. Give it a thickness, in a 2D scene too.")
        if shell.volume < 0:
            shell = Shell(name, shell.vertices, shell.faces[:, ::-1], inverted=True)
        if normals is not None:
            solid = areas(shell.triangles) > 0
            given = normals[rows][solid, :: -1 if shell.inverted else 1]
            smoothed = corner_normals(name, shell.vertices, shell.faces[solid], given)
            shell = replace(shell, faces=shell.faces[solid], normals=smoothed)
        shells.append(shell)
    return shells


def find_parents(shells: list[Shell]) -> list[int]:
    """The region around each region, where shell ``n`` bounds region ``n + 1`` and 0 is the outside."""
    by_size = sorted(range(len(shells)), key=lambda n: shells[n].volume)
    parents = [0] * (len(shells) + 1)
    for rank, n in enumerate(by_size):
        point = shells[n].inner_point()
        parents[n + 1] = next((m + 1 for m in by_size[rank + 1 :] if shells[m].contains(point)), 0)
    return parents


def _weld(name: str, vertices: Array, faces: Array) -> tuple[Array, Array]:
    """Merge the copies of each vertex: exact ones first, and near ones only if gaps remain."""
    vertices, merged = np.unique(vertices + 0.0, axis=0, return_inverse=True)  # + 0.0 turns -0.0 into 0.0
    faces = merged.ravel()[faces]
    if len(_unmatched_edges(faces)):
        near = KDTree(vertices).query_pairs(COORDINATE_NOISE * np.abs(vertices).max(), output_type="ndarray")
        labels = components(len(vertices), near[:, 0], near[:, 1])
        vertices, faces = vertices[np.unique(labels, return_index=True)[1]], labels[faces]
    unmatched = _unmatched_edges(faces)
    if len(unmatched):
        raise SpeckleError(
            f"{name} is open, or its faces disagree on which side is out: {len(unmatched)} edges have no "
            f"matching neighbour, one at {vertices[unmatched[0]]}. Close the mesh and orient it consistently."
        )
    return vertices, faces


def _unmatched_edges(faces: Array) -> Array:
    """One vertex of each edge that is not walked equally often in both directions."""
    start, end = faces.ravel().astype(np.int64), np.roll(faces, -1, axis=1).ravel().astype(np.int64)
    size = faces.max() + 1
    keys, edge = np.unique(np.minimum(start, end) * size + np.maximum(start, end), return_inverse=True)
    return keys[np.bincount(edge, np.sign(end - start)) != 0] // size
