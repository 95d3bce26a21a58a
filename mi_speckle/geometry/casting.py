"""Ray casts against a boundary.

Mitsuba finds which face a ray hits, in single precision. The distance is then computed in double precision from the
ray's true origin. So the small offset that keeps a ray off the face that it has just crossed changes neither phases nor
optical depths.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column
from mi_speckle.geometry.boundary import Boundary, Faces
from mi_speckle.geometry.convex import convex_body
from mi_speckle.geometry.mitsuba_shapes import mesh_of, scenes_of, shape_of


@dataclass
class Hit:
    """The intersection of a ray with the boundary, in each lane.

    Attributes:
        found: Whether the ray hits a face.
        distance: The distance to the face, in scene units; infinite if there is no hit.
        face: The face's row in ``Boundary.faces``.
        normal: The geometric unit normal, which points to the side that the ray goes to.
        before: The region that the ray came through; the outside if there is no hit.
        beyond: The region on the far side of the face.
        ray_offset: A small vector along ``normal``. The next ray adds it to its origin, to start beyond the face.
    """

    found: mi.Bool
    distance: mi.Float64
    face: mi.UInt32
    normal: mi.Vector3d
    before: mi.UInt32
    beyond: mi.UInt32
    ray_offset: mi.Vector3f

    @staticmethod
    def nothing() -> Hit:
        return Hit(
            mi.Bool(False), mi.Float64(0), mi.UInt32(0), mi.Vector3d(0), mi.UInt32(0), mi.UInt32(0), mi.Vector3f(0)
        )


class Caster:
    """A boundary's faces and masks in the form that kernels need to cast rays.

    Points are in scene units, and directions have length 1.

    Attributes:
        convex: The closed form of a scene that is one simple convex body, or else None.
        clearance: ``Faces.clearances``, by face.
        surface: ``Faces.surface``, by face.
        index: The refractive index, by region.
    """

    def __init__(self, boundary: Boundary):
        faces = boundary.faces
        normal, offset = faces.planes
        self.convex = convex_body(boundary)
        self._has_spheres = bool(faces.radius.any())
        self._normal, self._offset = Column(mi.Vector3d, normal), Column(mi.Float64, offset)
        self._centre, self._radius = Column(mi.Vector3d, faces.corners[:, 0]), Column(mi.Float64, faces.radius)
        self._behind, self._ahead = (Column(mi.UInt32, side) for side in faces.sides.T)
        self.clearance = Column(mi.Float, faces.clearances)
        self.index = Column(mi.Float64, boundary.indices)
        self.surface = Column(mi.UInt32, faces.surface)
        self._normal_field = None
        self._offsets = (
            Column(mi.Vector4d, _offset_fields(faces))
            if boundary.has_curved_interfaces and faces.normals.any()
            else None
        )
        if boundary.has_curved_interfaces:
            self._normal_field = [Column(mi.Vector3d, part) for part in _normal_fields(boundary)]
        self._build_scenes(boundary)

    def cast(
        self,
        origin: mi.Vector3d,
        direction: mi.Vector3d,
        ray_offset: mi.Vector3f,
        active: mi.Bool,
        general: bool = False,
    ) -> Hit:
        """The first face that a ray hits. ``general`` uses Mitsuba's ray cast even for a simple convex body."""
        if self.convex is None or general:
            found, approximate, face = self._intersect(origin + ray_offset, direction, active)
        else:
            found, approximate, face = self.convex.intersect(origin + ray_offset, direction)
        found &= active
        face = dr.select(found, face, 0)
        normal, offset = self.tangent_plane(face, origin + ray_offset + direction * approximate)
        cosine = dr.dot(normal, direction)
        distance = dr.select(dr.abs(cosine) > 1e-4, (offset - dr.dot(normal, origin)) / cosine, approximate)
        outwards = cosine > 0
        behind, ahead = self._behind[face], self._ahead[face]
        normal = dr.select(outwards, normal, -normal)
        return Hit(
            found=found,
            distance=dr.select(found, dr.maximum(distance, 0), dr.inf),
            face=face,
            normal=normal,
            before=dr.select(found, dr.select(outwards, behind, ahead), 0),
            beyond=dr.select(found, dr.select(outwards, ahead, behind), 0),
            ray_offset=mi.Vector3f(normal) * self.clearance[face],
        )

    def meets_face(self, origin: mi.Vector3d, direction: mi.Vector3d, length: mi.Float, active: mi.Bool) -> mi.Bool:
        """Whether a ray hits any face within ``length``."""
        ray = mi.Ray3f(mi.Point3f(origin), mi.Vector3f(direction))
        ray.maxt = length
        return self._scene.ray_test(ray, coherent=False, active=active) & active

    def meets_mask(self, origin: mi.Vector3d, direction: mi.Vector3d, length: mi.Float64, active: mi.Bool) -> mi.Bool:
        """Whether a ray hits any mask within ``length``."""
        if not self._mask_scenes:
            return mi.Bool(False)
        ray = mi.Ray3f(mi.Point3f(origin), mi.Vector3f(direction))
        ray.maxt = dr.minimum(mi.Float(length), dr.largest(mi.Float))
        return self._mask_scenes[0].ray_test(ray, coherent=False, active=active) & active

    def tangent_plane(self, face: mi.UInt32, near: mi.Vector3d) -> tuple[mi.Vector3d, mi.Float64]:
        """The normal and offset of a face's plane. A sphere gives its tangent plane closest to ``near``."""
        normal, offset = self._normal[face], self._offset[face]
        if self._has_spheres:
            centre, radius = self._centre[face], self._radius[face]
            radial = dr.normalize(near - centre)
            normal = dr.select(radius > 0, radial, normal)
            offset = dr.select(radius > 0, dr.dot(radial, centre) + radius, offset)
        return normal, offset

    def refracts(self, hit: Hit) -> mi.Bool:
        return self.index[hit.before] != self.index[hit.beyond]

    def index_ratio(self, hit: Hit) -> mi.Float64:
        """The refractive index before a hit divided by the index beyond it, which Mitsuba calls eta_ti."""
        return self.index[hit.before] / self.index[hit.beyond]

    def smooth_normal(self, hit: Hit, point: mi.Vector3d) -> mi.Vector3d:
        """The shading normal at a point on or near the face of a hit, on the side of ``hit.normal``."""
        if self._normal_field is None:
            return hit.normal
        constant, x, y, z = (part[hit.face] for part in self._normal_field)
        normal = dr.normalize(constant + x * point.x + y * point.y + z * point.z)
        return dr.select(dr.dot(normal, hit.normal) > 0, normal, -normal)

    def patch(self, hit: Hit, point: mi.Vector3d) -> tuple[mi.Float64, mi.Vector3d]:
        """The curved surface over a point in the plane of a hit: its height along ``hit.normal``, and its normal.

        Over a triangle with shading normals, the surface is the quadratic patch that those normals imply. The shading
        normal itself belongs to no surface, so the phases of neighbouring rays would not match their directions.
        """
        if self._offsets is None or self._normal_field is None:
            return mi.Float64(0), self.smooth_normal(hit, point)
        constant, *slopes = (part[hit.face] for part in self._normal_field)
        shading, offsets = (
            constant + sum(slope * x for slope, x in zip(slopes, point, strict=True)),
            self._offsets[hit.face],
        )
        half = dr.mulsign(mi.Float64(0.5), dr.dot(shading, hit.normal))
        height = (dr.dot(offsets, mi.Vector4d(*point, 1)) - dr.dot(shading, point)) * half
        gradient = (offsets.xyz - shading - mi.Vector3d(*(dr.dot(slope, point) for slope in slopes))) * half
        normal = dr.normalize(hit.normal * (1 + dr.dot(gradient, hit.normal)) - gradient)
        return dr.select(self._radius[hit.face] > 0, (mi.Float64(0), self.smooth_normal(hit, point)), (height, normal))

    def bulge(
        self, hit: Hit, point: mi.Vector3d, cos_in: mi.Float64, cos_out: mi.Float64, reflects: mi.Bool
    ) -> mi.Float64:
        """The optical length that a ray gains because the ``patch`` lies off the flat triangle."""
        if self._offsets is None:
            return mi.Float64(0)
        before = self.index[hit.before] * cos_in
        return self.patch(hit, point)[0] * dr.select(reflects, 2 * before, before - self.index[hit.beyond] * cos_out)

    def region_at(self, point: mi.Vector3d, active: mi.Bool) -> mi.UInt32:
        """The number of the region that contains a point."""
        # Any direction in the plane y = 0 would do; this one is unlikely to run along an edge.
        direction = mi.Vector3d(dr.cos(1.0), 0, dr.sin(1.0))
        return self.cast(point, direction, mi.Vector3f(0), active).before

    def _intersect(
        self, origin: mi.Vector3d, direction: mi.Vector3d, active: mi.Bool
    ) -> tuple[mi.Bool, mi.Float64, mi.UInt32]:
        """Mitsuba's ray cast: whether there is a hit, its distance to single precision, and its face."""
        ray = mi.Ray3f(mi.Point3f(origin), mi.Vector3f(direction))
        met = self._scene.ray_intersect_preliminary(ray, coherent=False, active=active)
        found = met.is_valid()
        shape = dr.select(found, dr.reinterpret_array(mi.UInt32, met.shape), 0)
        return found, mi.Float64(met.t), self._first_face[shape] + met.prim_index

    def _build_scenes(self, boundary: Boundary) -> None:
        """Builds Mitsuba's scenes of faces and of masks, and the table from a shape to its first face."""
        corners, radii = boundary.faces.corners, boundary.faces.radius
        triangles, centres = corners[radii == 0], corners[radii > 0, 0]
        shapes, first_faces = [], []
        if len(triangles):
            shapes.append(mesh_of(triangles))
            first_faces.append(0)
        for face, centre in enumerate(centres, len(triangles)):
            shapes.append(mi.load_dict({"type": "sphere", "center": centre.tolist(), "radius": radii[face]}))
            first_faces.append(face)
        masks = [[shape_of(*mask) for mask in boundary.masks.shapes]] if boundary.masks else []
        self._scene, *self._mask_scenes = scenes_of(shapes, *masks)
        handles = [dr.reinterpret_array(mi.UInt32, mi.ShapePtr(shape))[0] for shape in shapes]
        table = np.zeros(max(handles) + 1)
        table[handles] = first_faces
        self._first_face = Column(mi.UInt32, table)


def _normal_fields(boundary: Boundary) -> Array:
    """Each face's unnormalised shading normal as c + x s_x + y s_y + z s_z. Returns c, s_x, s_y, s_z: 4 x n x 3."""
    faces = boundary.faces
    smooth, round_ = faces.normals.any(axis=(1, 2)), faces.radius > 0
    edges, changes = (part[smooth, 1:] - part[smooth, :1] for part in (faces.corners, faces.normals))
    slopes = np.zeros((len(faces), 3, 3))
    slopes[smooth] = np.linalg.pinv(edges) @ changes
    slopes[round_] = np.diag([1, boundary.dimension - 2, 1])
    at_first_corner = np.where(faces.is_curved[:, None], faces.normals[:, 0], faces.planes[0])
    constant = at_first_corner - np.einsum("nx,nxy->ny", faces.corners[:, 0], slopes)
    return np.concatenate([constant[None], slopes.transpose(1, 0, 2)])


def _offset_fields(faces: Faces) -> Array:
    """n x 4: each triangle's linear function (x, y, z, 1) that equals normal . corner at its corners."""
    smooth, (normal, _) = faces.is_curved & (faces.radius == 0), faces.planes
    values = np.einsum("ncx,ncx->nc", np.where(smooth[:, None, None], faces.normals, normal[:, None]), faces.corners)
    edges, slopes = faces.corners[smooth, 1:] - faces.corners[smooth, :1], np.zeros((len(faces), 3))
    slopes[smooth] = (np.linalg.pinv(edges) @ (values[smooth, 1:] - values[smooth, :1])[..., None])[..., 0]
    return np.column_stack([slopes, values[:, 0] - np.einsum("nx,nx->n", slopes, faces.corners[:, 0])])
