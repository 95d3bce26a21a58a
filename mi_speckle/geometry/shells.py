"""Closed, connected surfaces, and which of them lies inside which."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mi_speckle.arrays import Array, unit
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.repair import (
    COORDINATE_NOISE,
    Mesh,
    close_mesh,
    closed_runs,
    corner_normals,
    retriangulate_folds,
)
from mi_speckle.geometry.triangles import area_vectors, areas, components, groups

_VOLUME_ROUNDING = 1e-5  # relative error by which a body that fills a cavity may seem larger than the cavity


@dataclass(frozen=True, eq=False)
class Shell:
    """One closed, connected surface: a mesh with outward normals, or a sphere.

    Attributes:
        name: The name of its shape, for messages.
        vertices: m x 3 points in scene units. A sphere has only its centre.
        faces: n x 3 numbers of vertices. A sphere has none.
        radius: The radius of a sphere; 0 for a mesh.
        inverted: Whether the scene gave it inward normals, as the wall of a cavity has.
        normals: n x 3 x 3 shading normals for refraction; None for flat faces.
        finish: 0 if it is smooth, and k for the roughness ``Boundary.finishes[k - 1]``.
    """

    name: str
    vertices: Array
    faces: Array
    radius: float = 0.0
    inverted: bool = False
    normals: Array | None = None
    finish: int = 0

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
        """2 volume / area, which is the thickness of a wide slab."""
        return 2 * self.volume / (4 * np.pi * self.radius**2 + areas(self.triangles).sum())

    @property
    def tolerance(self) -> float:
        """The distance below which two surfaces count as one."""
        return min(COORDINATE_NOISE * np.abs(self.bounds).max(), 1e-3 * self.thickness)

    @property
    def rank(self) -> tuple[float, ...]:
        """A key for sorting shells that does not depend on their order in the scene."""
        first = self.vertices[np.lexsort(self.vertices.T[::-1])[0]]
        return *first, *self.bounds[1], self.radius, self.inverted

    def inner_point(self) -> Array:
        if self.radius:
            return self.vertices[0]
        vectors = area_vectors(self.triangles)
        largest = np.argmax(np.linalg.norm(vectors, axis=1))
        return self.triangles[largest].mean(axis=0) - 1e-2 * self.thickness * unit(vectors[largest])

    def contains(self, point: Array) -> bool:
        """Whether a point is inside. For a mesh, the faces then subtend a solid angle of 4 pi, and otherwise 0."""
        if self.radius:
            return bool(np.linalg.norm(point - self.vertices[0]) < self.radius)
        if (point < self.bounds[0]).any() or (point > self.bounds[1]).any():
            return False
        rays = unit(self.triangles - point)
        cosines = np.einsum("tcx,tcx->t", rays, np.roll(rays, 1, axis=1))
        solid_angle = 2 * np.arctan2(np.linalg.det(rays), 1 + cosines).sum()
        return bool(solid_angle > 2 * np.pi)


def split_mesh(name: str, mesh: Mesh, tidy: bool = True, warns_of_creases: bool = True) -> list[Shell]:
    """The closed parts of a mesh.

    With ``tidy`` false, parts that touch are not separated and folded polygons are not repaired, as in the first
    release.
    """
    if not len(mesh.faces) or not np.isfinite(mesh.vertices).all():
        raise SpeckleError(f"{name} has no faces, or vertices that are NaN or infinite. Repair the mesh.")
    mesh = close_mesh(name, retriangulate_folds(mesh) if tidy else mesh)
    faces = mesh.faces
    parts = components(len(mesh.vertices), faces.ravel(), np.roll(faces, 1, axis=1).ravel())
    connected = [mesh.take(rows) for rows in groups(parts[faces[:, 0]])]
    pieces = [piece for part in connected for piece in (_touching_parts(part) if tidy else [part])]
    return [_shell_of(name, piece, warns_of_creases) for piece in pieces]


def find_parents(shells: list[Shell]) -> list[int]:
    """The region around each region, where shell ``n`` bounds region ``n + 1`` and 0 is the outside."""
    # A body that fills a cavity lies within it.
    by_size = sorted(range(len(shells)), key=lambda n: shells[n].volume * (1 + _VOLUME_ROUNDING * shells[n].inverted))
    parents = [0] * (len(shells) + 1)
    for rank, n in enumerate(by_size[:-1]):
        point = shells[n].inner_point()
        parents[n + 1] = next((m + 1 for m in by_size[rank + 1 :] if shells[m].contains(point)), 0)
    return parents


def _touching_parts(mesh: Mesh) -> list[Mesh]:
    """Separates closed bodies that share vertices, because a file or Mitsuba's loader has merged them."""
    runs = [mesh.take(rows) for rows in closed_runs(mesh.faces)]
    if len(runs) == 1:
        return runs
    volumes = np.array([np.linalg.det(run.vertices[run.faces] - run.vertices[run.faces[0, 0]]).sum() for run in runs])
    return runs if volumes.min() > 1e-9 * volumes.max() > 0 else [mesh]


def _shell_of(name: str, mesh: Mesh, warns_of_creases: bool) -> Shell:
    used, local = np.unique(mesh.faces, return_inverse=True)
    shell = Shell(name, mesh.vertices[used], local.reshape(-1, 3))
    if abs(shell.volume) <= 1e-12 * np.ptp(shell.vertices, axis=0).max() ** 3:
        raise SpeckleError(
            f"{name} encloses no volume at {shell.vertices[0]}. Give it a thickness, in a 2D scene too, "
            "or remove that loose piece."
        )
    if shell.volume < 0:
        shell = Shell(name, shell.vertices, shell.faces[:, ::-1], inverted=True)
    if mesh.normals is None:
        return shell
    solid = areas(shell.triangles) > 0
    smoothed = corner_normals(
        name if warns_of_creases else None,
        shell.vertices,
        shell.faces[solid],
        mesh.normals[solid, :: -1 if shell.inverted else 1],
    )
    return replace(shell, faces=shell.faces[solid], normals=smoothed)
