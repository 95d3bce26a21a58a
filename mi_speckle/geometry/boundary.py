"""All surfaces of a scene as one table of faces, with the region on each side of each face."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from mi_speckle.arrays import Array, sums_by_label, unit
from mi_speckle.geometry.triangles import area_vectors, areas
from mi_speckle.media.medium import Medium

FEW_INTERFACES = 200  # up to this many flat interfaces, the routes of the light are few enough to list


@dataclass(frozen=True)
class Masks:
    """The black surfaces. They may be open, lie on a face or cut through a body, so they are traced separately.

    Attributes:
        shapes: For each mask, "mesh" and its triangles, or the name of a round shape's plugin and its 4 x 4 to_world.
        triangles: For each mask, an n x 3 x 3 array. Round shapes are approximated by facets.
        sag: The largest distance between a round shape and its facets, in scene units.
    """

    shapes: list[tuple[str, Array]]
    triangles: list[Array]
    sag: float


@dataclass(frozen=True)
class Region:
    """The space inside one closed surface, without the bodies that are nested in it.

    Attributes:
        name: The name of its shape, for messages.
        medium: Its particles; None if it is clear.
        index: Its refractive index, relative to the outside.
        group_excess: Its group index minus its refractive index.
    """

    name: str
    medium: Medium | None
    index: float = 1.0
    group_excess: float = 0.0


@dataclass(frozen=True, order=True)
class Roughness:
    """The microfacet model of a rough interface, with the parameters of Mitsuba's ``roughdielectric``."""

    distribution: str  # of the microfacets' slopes: beckmann or ggx
    alpha: float


@dataclass(frozen=True)
class Faces:
    """A table of n triangles and spheres. Lengths are in scene units.

    Attributes:
        corners: n x 3 x 3, by face, corner and coordinate. A sphere has its centre as all three corners.
        radius: n radii; 0 for a triangle.
        sides: n x 2 numbers of regions: the one behind the normal, and the one that the normal points into.
        surface: n labels. Coplanar neighbours with equal ``sides`` have one label, and form one *surface*.
        normals: n x 3 x 3 shading normals at the corners; 0 for a flat face or a sphere.
        finish: n numbers: 0 for a smooth face, and k for the roughness ``Boundary.finishes[k - 1]``.
    """

    corners: Array
    radius: Array
    sides: Array
    surface: Array
    normals: Array
    finish: Array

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
        """The unit normal (n x 3) and offset (n) of each face's plane, normal . x = offset.

        A plane is fitted to all triangles of its surface. The values for a sphere have no meaning.
        """
        _, label = np.unique(self.surface, return_inverse=True)
        vectors = area_vectors(self.corners)
        vectors[self.radius > 0] = (0, 0, 1)
        weights = np.linalg.norm(vectors, axis=1)
        normal = unit(sums_by_label(label, vectors))[label]
        heights = np.einsum("nx,nx->n", normal, self.corners.mean(axis=1))
        return normal, (np.bincount(label, heights * weights) / np.bincount(label, weights))[label]

    @cached_property
    def plane_deviations(self) -> Array:
        """The largest distance of each triangle's corners from the plane of its surface."""
        normal, offset = self.planes
        return np.abs(np.einsum("nx,ncx->nc", normal, self.corners) - offset[:, None]).max(axis=1)

    @cached_property
    def clearances(self) -> Array:
        """The distance from each face beyond which single precision can tell on which side a point lies."""
        reach = np.abs(self.corners).max(axis=1)
        # Only the coordinates along the normal count, so a wide, level slab keeps a fine resolution in depth.
        flat = np.einsum("nx,nx->n", np.abs(self.planes[0]), reach) + 1e-3 * reach.max(axis=1)
        scale = np.where(self.radius > 0, reach.sum(axis=1) + self.radius, flat)
        return 4 * float(np.finfo(np.float32).eps) * scale + 2 * self.plane_deviations


@dataclass(frozen=True)
class Boundary:
    """The geometry and materials of a scene, as plain data. Lengths are in scene units.

    Attributes:
        faces: All faces, the triangles before the spheres.
        regions: The regions that the faces separate. Region 0 is the outside.
        dimension: 3, or 2 for the section at y = 0. In 2D the triangles are walls along y, and spheres stand for
            circles.
        wall_height: The height of the walls in 2D; 1 in 3D.
        masks: The black surfaces, if there are any.
        finishes: The distinct roughnesses, to which ``Faces.finish`` refers.
    """

    faces: Faces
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
        """The solid angle of the whole sphere, or in 2D the angle of the whole circle."""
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
        """The centre and radius of a sphere that contains all faces."""
        return self._sphere_about(self.faces)

    @cached_property
    def scattering_sphere(self) -> tuple[Array, float]:
        """The centre and radius of a sphere that contains all particles. Empty voxels may lie outside."""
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
        """Points (m x 3) and radii (m) of balls whose convex hull contains all faces and masks."""
        masks = [mask.reshape(-1, 3) for mask in self.masks.triangles] if self.masks else []
        points = np.concatenate([self.faces.corners.reshape(-1, 3), *masks])
        radii = np.full(len(points), self.masks.sag if self.masks else 0.0)
        radii[: 3 * len(self.faces)] = np.repeat(self.faces.radius, 3)
        return points * (1, self.dimension - 2, 1), radii

    @cached_property
    def clear_radius(self) -> float:
        """The radius about the bounding sphere's centre beyond which there is no face and no mask."""
        points, radii = self.outline_points
        return 1.01 * float((np.linalg.norm(points - self.bounding_sphere[0], axis=1) + radii).max())

    def points_of(self, faces: Faces) -> Array:
        """The corners of the given faces, n x 3 x 3. In 2D they are projected onto y = 0."""
        return faces.corners * (1, self.dimension - 2, 1)

    @property
    def sigma_t(self) -> Array:
        """Each region's extinction coefficient, per scene unit. A grid gives a typical value."""
        return np.array([region.medium.typical_sigma_t if region.medium else 0.0 for region in self.regions])

    @property
    def albedo(self) -> Array:
        """Each region's albedo. A grid gives its mean."""
        return np.array([region.medium.typical_albedo if region.medium else 0.0 for region in self.regions])

    @property
    def indices(self) -> Array:
        return np.array([region.index for region in self.regions])

    @property
    def group_excesses(self) -> Array:
        return np.array([region.group_excess for region in self.regions])

    @cached_property
    def refracts(self) -> Array:
        """For each face, whether its two sides differ in their refractive index."""
        return np.ptp(self.indices[self.faces.sides], axis=1) > 0

    @property
    def refracting_bodies(self) -> str:
        """The names of the bodies whose index is not 1, as text for messages."""
        return " and ".join({region.name: None for region in self.regions if region.index != 1})

    @cached_property
    def has_curved_interfaces(self) -> bool:
        return bool((self.refracts & self.faces.is_curved).any())

    @cached_property
    def is_rough(self) -> bool:
        return bool(self.faces.finish[self.refracts].any())

    @cached_property
    def scatters(self) -> bool:
        """Whether any particles or rough interfaces scatter light."""
        return self.is_rough or bool((self.sigma_t * self.albedo * self.volumes).any())

    @cached_property
    def interface_count(self) -> int:
        """The number of refracting surfaces. Coplanar neighbours count as one."""
        return len(np.unique(self.faces.surface[self.refracts]))

    @property
    def media(self) -> list[Medium]:
        """The distinct media of all regions."""
        return list({id(r.medium): r.medium for r in self.regions if r.medium}.values())

    @cached_property
    def mean_optical_chord(self) -> float:
        """The mean optical depth along a random line through the bodies, by Cauchy's formula."""
        outer = self.measures[(self.faces.sides == 0).any(axis=1)].sum()
        return float(self.sigma_t @ self.volumes * (4 if self.dimension == 3 else np.pi) / outer)

    @property
    def typical_vertices(self) -> float:
        """A rough estimate of the number of scattering events in a walk."""
        return min(1 + self.mean_optical_chord, 1 / max(1 - self.albedo.max(), 1e-9))

    @cached_property
    def chords(self) -> Array:
        """Each region's mean chord length: 4 volume / area, or in 2D pi area / perimeter."""
        surfaces = sum(np.bincount(side, self.measures, len(self.regions)) for side in self.faces.sides.T)
        return self.volumes * (4 if self.dimension == 3 else np.pi) / np.maximum(surfaces, 1e-300)

    def _sphere_about(self, faces: Faces) -> tuple[Array, float]:
        corners, radius = self.points_of(faces), faces.radius[:, None, None]
        centre = ((corners - radius).min(axis=(0, 1)) + (corners + radius).max(axis=(0, 1))) / 2
        return centre, float((np.linalg.norm(corners - centre, axis=2) + radius[:, 0]).max())
