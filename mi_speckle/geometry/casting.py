"""Ray casts against a boundary.

Mitsuba finds which face a ray meets, in single precision; the distance is then worked out in double from
the ray's true origin. The small lift that keeps a ray off the face it has just crossed therefore reaches
neither phases nor optical depths.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, Column, upload
from .boundary import Boundary
from .convex import convex_body

_FLOAT_SPACING = 2.0**-23


@dataclass
class Hit:
    found: mi.Bool
    distance: mi.Float64
    face: mi.UInt32
    normal: mi.Vector3d  # on the side that the ray goes to
    before: mi.UInt32  # the region that the ray came through; the outside if nothing was found
    beyond: mi.UInt32
    lift: mi.Vector3f  # carries a ray's origin safely beyond the face


class Caster:
    def __init__(self, boundary: Boundary):
        faces = boundary.faces
        normal, offset = faces.planes
        self.convex = convex_body(boundary)
        self._has_spheres = bool(faces.radius.any())
        self._normal, self._offset = Column(mi.Vector3d, normal), Column(mi.Float64, offset)
        self._centre, self._radius = (
            Column(mi.Vector3d, faces.corners[:, 0]),
            Column(mi.Float64, faces.radius),
        )
        self._behind, self._ahead = (Column(mi.UInt32, side) for side in faces.sides.T)
        self.clearance = Column(mi.Float, _clearances(boundary))
        self._build_scene(faces.corners[faces.radius == 0], faces.corners[faces.radius > 0, 0], faces.radius)

    def cast(
        self,
        origin: mi.Vector3d,
        direction: mi.Vector3d,
        lift: mi.Vector3f,
        active: mi.Bool,
        general: bool = False,
    ) -> Hit:
        """The next face along a ray. ``general`` asks for Mitsuba's ray cast even on a simple body."""
        if self.convex is None or general:
            found, rough, face = self._intersect(origin + lift, direction, active)
        else:
            found, rough, face = self.convex.intersect(origin + lift, direction)
        found &= active
        face = dr.select(found, face, 0)
        normal, offset = self.tangent_plane(face, origin + lift + direction * rough)
        cosine = dr.dot(normal, direction)
        distance = dr.select(dr.abs(cosine) > 1e-4, (offset - dr.dot(normal, origin)) / cosine, rough)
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
            lift=mi.Vector3f(normal) * self.clearance[face],
        )

    def tangent_plane(self, face: mi.UInt32, near: mi.Vector3d) -> tuple[mi.Vector3d, mi.Float64]:
        """Normal and offset of a face's plane; for a sphere, of the one that touches it at ``near``."""
        normal, offset = self._normal[face], self._offset[face]
        if self._has_spheres:
            centre, radius = self._centre[face], self._radius[face]
            radial = dr.normalize(near - centre)
            normal = dr.select(radius > 0, radial, normal)
            offset = dr.select(radius > 0, dr.dot(radial, centre) + radius, offset)
        return normal, offset

    def region_at(self, point: mi.Vector3d, active: mi.Bool) -> mi.UInt32:
        # Any direction in the plane y = 0 would do; this one is unlikely to run along an edge.
        direction = mi.Vector3d(dr.cos(1.0), 0, dr.sin(1.0))
        return self.cast(point, direction, mi.Vector3f(0), active).before

    def _intersect(
        self, origin: mi.Vector3d, direction: mi.Vector3d, active: mi.Bool
    ) -> tuple[mi.Bool, mi.Float64, mi.UInt32]:
        ray = mi.Ray3f(mi.Point3f(origin), mi.Vector3f(direction))
        met = self._scene.ray_intersect_preliminary(ray, coherent=False, active=active)
        found = met.is_valid()
        shape = dr.select(found, dr.reinterpret_array(mi.UInt32, met.shape), 0)
        return found, mi.Float64(met.t), self._first_face[shape] + met.prim_index

    def _build_scene(self, triangles: Array, centres: Array, radii: Array) -> None:
        shapes, first_faces = [], []
        if len(triangles):
            mesh = mi.Mesh("boundary", 3 * len(triangles), len(triangles))
            parameters = mi.traverse(mesh)
            parameters["vertex_positions"] = upload(mi.Float, triangles)
            parameters["faces"] = upload(mi.UInt32, np.arange(3 * len(triangles)))
            parameters.update()
            shapes.append(mesh)
            first_faces.append(0)
        for face, centre in enumerate(centres, len(triangles)):
            shapes.append(mi.load_dict({"type": "sphere", "center": centre.tolist(), "radius": radii[face]}))
            first_faces.append(face)
        description = {"type": "scene", "embree_use_robust_intersections": True}
        self._scene = mi.load_dict(description | {f"s{n}": s for n, s in enumerate(shapes)}, optimize=False)
        handles = [dr.reinterpret_array(mi.UInt32, mi.ShapePtr(shape))[0] for shape in shapes]
        table = np.zeros(max(handles) + 1)
        table[handles] = first_faces
        self._first_face = Column(mi.UInt32, table)


def _clearances(boundary: Boundary) -> Array:
    """How far off each face a point must be for single precision to tell on which side it is."""
    faces = boundary.faces
    reach = np.abs(faces.corners).max(axis=1)
    # Only the coordinates along the normal count, so a wide, level slab keeps a fine resolution in depth.
    flat = np.einsum("nx,nx->n", np.abs(faces.planes[0]), reach) + 1e-3 * reach.max(axis=1)
    scale = np.where(faces.radius > 0, reach.sum(axis=1) + faces.radius, flat)
    return 4 * _FLOAT_SPACING * scale + 2 * faces.unevenness
