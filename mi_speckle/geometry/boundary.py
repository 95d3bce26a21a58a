"""All surfaces of a scene, each face knowing the region on either side."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from mi_speckle.arrays import Array, sums_by_label, unit
from mi_speckle.geometry.triangles import area_vectors, areas
from mi_speckle.media.medium import Medium

FEW_INTERFACES = 200  # flat faces, up to which light takes few enough routes to list them


@dataclass(frozen=True)
class Masks:
    shapes: list[tuple[str, Array]]  # "mesh" and its triangles, or a round shape's plugin and its to_world
    triangles: list[Array]  # of each mask, with the round ones in facets ...
    sag: float  # ... that stray from them by this much at most


@dataclass(frozen=True)
class Region:
    name: str
    medium: Medium | None
    index: float = 1.0  # relative to the outside
    group_excess: float = 0.0  # of its group index over that


@dataclass(frozen=True, order=True)
class Roughness:
    distribution: str  # of the microfacets' slopes: beckmann or ggx
    alpha: float


@dataclass(frozen=True)
class Faces:
    """Triangles and spheres in one table. A sphere has its centre as all three corners."""

    corners: Array  # n x 3 x 3
    radius: Array  # 0 for a triangle
    sides: Array  # n x 2: the regions behind the normal and ahead of it
    surface: Array  # shared by coplanar neighbours with the same sides
    normals: Array  # n x 3 x 3: smooth normals at the corners; 0 for a flat face or a sphere
    finish: Array  # 0 for a smooth face, else its number among the boundary's finishes, from 1

    @staticmethod
    def join(parts: list[Faces]) -> Faces:
        return Faces(*(np.concatenate([getattr(part, f.name) for part in parts]) for f in fields(Faces)))

    @staticmethod
    def unlabelled(corners: Array) -> Faces:
        """Flat triangles with the outside on both sides."""
        size = len(corners)
        return Faces(
            corners, np.zeros(size), np.zeros((size, 2), int), np.arange(size), 0 * corners, np.zeros(size, int)
        )

    def __len__(self) -> int:
        return len(self.radius)

    def take(self, rows: Array) -> Faces:
        return Faces(*(getattr(self, f.name)[rows] for f in fields(self)))

    @property
    def is_curved(self) -> Array:
        return (self.radius > 0) | self.normals.any(axis=(1, 2))

    @cached_property
    def planes(self) -> tuple[Array, Array]:
        """Unit normal and offset of each triangle's surface, fitted to all of its triangles."""
        _, label = np.unique(self.surface, return_inverse=True)
        vectors = area_vectors(self.corners)
        vectors[self.radius > 0] = (0, 0, 1)
        weights = np.linalg.norm(vectors, axis=1)
        normal = unit(sums_by_label(label, vectors))[label]
        heights = np.einsum("nx,nx->n", normal, self.corners.mean(axis=1))
        return normal, (np.bincount(label, heights * weights) / np.bincount(label, weights))[label]

    @cached_property
    def plane_deviations(self) -> Array:
        """How far each triangle strays from the plane of its surface."""
        normal, offset = self.planes
        return np.abs(np.einsum("nx,ncx->nc", normal, self.corners) - offset[:, None]).max(axis=1)

    @cached_property
    def clearances(self) -> Array:
        """How far off each face a point must be for single precision to tell on which side it is."""
        reach = np.abs(self.corners).max(axis=1)
        # Only the coordinates along the normal count, so a wide, level slab keeps a fine resolution in depth.
        flat = np.einsum("nx,nx->n", np.abs(self.planes[0]), reach) + 1e-3 * reach.max(axis=1)
        scale = np.where(self.radius > 0, reach.sum(axis=1) + self.radius, flat)
        return 4 * float(np.finfo(np.float32).eps) * scale + 2 * self.plane_deviations


@dataclass(frozen=True)
class Boundary:
    """Region 0 is the outside. In 2D the triangles are walls along y, and spheres stand for circles."""

    faces: Faces  # triangles first, then spheres
    regions: list[Region]
    dimension: int = 3
    wall_height: float = 1.0
    masks: Masks | None = None
    finishes: tuple[Roughness, ...] = ()

    @cached_property
    def measures(self) -> Array:
        """Each face's area, or in 2D its length."""
        faces = self.faces
        return areas(faces.corners) / self.wall_height + self.full_angle * faces.radius ** (self.dimension - 1)

    @property
    def full_angle(self) -> float:
        return 4 * np.pi if self.dimension == 3 else 2 * np.pi

    @cached_property
    def volumes(self) -> Array:
        """Each region's volume, or in 2D its area, by the divergence theorem; 0 for the outside."""
        faces = self.faces
        normal, offset = faces.planes
        height = np.where(faces.radius > 0, faces.radius, offset - normal @ self.bounding_sphere[0])
        cones = height * self.measures / self.dimension
        behind, ahead = (np.bincount(side, cones, len(self.regions)) for side in faces.sides.T)
        return np.append(0.0, (behind - ahead)[1:])

    @cached_property
    def bounding_sphere(self) -> tuple[Array, float]:
        return self._sphere_about(self.faces)

    @cached_property
    def scattering_sphere(self) -> tuple[Array, float]:
        """About the media alone, or the part of their grids that is not empty."""
        rows = np.flatnonzero((self.sigma_t[self.faces.sides] > 0).any(axis=1))
        if not len(rows):
            return self.bounding_sphere
        spheres = [self._sphere_about(self.faces.take(rows))]
        boxes = [medium.occupied_box for medium in self.media if medium.occupied_box is not None]
        if len(boxes) == len(self.media):
            corners = np.concatenate(boxes) * (1, self.dimension - 2, 1)
            low, high = corners.min(axis=0), corners.max(axis=0)
            spheres.append(((low + high) / 2, float(np.linalg.norm(high - low)) / 2))
        return min(spheres, key=lambda sphere: sphere[1])

    @cached_property
    def outline_points(self) -> tuple[Array, Array]:
        """The corners of all faces and masks, and a radius about each. Everything lies in their hull."""
        masks = [mask.reshape(-1, 3) for mask in self.masks.triangles] if self.masks else []
        points = np.concatenate([self.faces.corners.reshape(-1, 3), *masks])
        radii = np.full(len(points), self.masks.sag if self.masks else 0.0)
        radii[: 3 * len(self.faces)] = np.repeat(self.faces.radius, 3)
        return points * (1, self.dimension - 2, 1), radii

    @cached_property
    def clear_radius(self) -> float:
        """From the bounding sphere's centre to just beyond every face and mask."""
        points, radii = self.outline_points
        return 1.01 * float((np.linalg.norm(points - self.bounding_sphere[0], axis=1) + radii).max())

    def points_of(self, faces: Faces) -> Array:
        """The corners, brought to y = 0 in 2D."""
        return faces.corners * (1, self.dimension - 2, 1)

    @property
    def sigma_t(self) -> Array:
        """Of each region; for a grid, a typical value."""
        return np.array([region.medium.typical_sigma_t if region.medium else 0.0 for region in self.regions])

    @property
    def albedo(self) -> Array:
        return np.array([region.medium.typical_albedo if region.medium else 0.0 for region in self.regions])

    @property
    def indices(self) -> Array:
        return np.array([region.index for region in self.regions])

    @property
    def group_excesses(self) -> Array:
        return np.array([region.group_excess for region in self.regions])

    @cached_property
    def refracts(self) -> Array:
        """For each face, whether the index steps there."""
        return np.ptp(self.indices[self.faces.sides], axis=1) > 0

    @property
    def refracting_bodies(self) -> str:
        return " and ".join({region.name: None for region in self.regions if region.index != 1})

    @cached_property
    def has_curved_interfaces(self) -> bool:
        return bool((self.refracts & self.faces.is_curved).any())

    @cached_property
    def is_rough(self) -> bool:
        return bool(self.faces.finish[self.refracts].any())

    @cached_property
    def scatters(self) -> bool:
        return self.is_rough or bool((self.sigma_t * self.albedo * self.volumes).any())

    @cached_property
    def interface_count(self) -> int:
        """Coplanar neighbours count as one."""
        return len(np.unique(self.faces.surface[self.refracts]))

    @property
    def media(self) -> list[Medium]:
        """Each medium once."""
        return list({id(r.medium): r.medium for r in self.regions if r.medium}.values())

    @cached_property
    def mean_optical_chord(self) -> float:
        """Optical depth along a random line through the bodies, on average (Cauchy's formula)."""
        outer = self.measures[(self.faces.sides == 0).any(axis=1)].sum()
        return float(self.sigma_t @ self.volumes * (4 if self.dimension == 3 else np.pi) / outer)

    @property
    def typical_vertices(self) -> float:
        """Of a walk, roughly."""
        return min(1 + self.mean_optical_chord, 1 / max(1 - self.albedo.max(), 1e-9))

    @cached_property
    def chords(self) -> Array:
        """The mean length of such a line within each region."""
        surfaces = sum(np.bincount(side, self.measures, len(self.regions)) for side in self.faces.sides.T)
        return self.volumes * (4 if self.dimension == 3 else np.pi) / np.maximum(surfaces, 1e-300)

    def _sphere_about(self, faces: Faces) -> tuple[Array, float]:
        corners, radius = self.points_of(faces), faces.radius[:, None, None]
        centre = ((corners - radius).min(axis=(0, 1)) + (corners + radius).max(axis=(0, 1))) / 2
        return centre, float((np.linalg.norm(corners - centre, axis=2) + radius[:, 0]).max())
