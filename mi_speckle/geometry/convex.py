"""Closed-form ray casts for a scene that is one sphere, or one convex body with few faces."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.geometry.boundary import Boundary

_MOST_PLANES = 16


@dataclass
class Span:
    """The distances and faces at which a line enters and leaves a body. It misses if ``enter >= leave``."""

    enter: mi.Float64
    leave: mi.Float64
    enter_face: mi.UInt32
    leave_face: mi.UInt32


class ConvexBody:
    """A convex body whose inside is the region numbered ``region``."""

    region: int

    def span(self, origin: mi.Vector3d, direction: mi.Vector3d) -> Span:
        raise NotImplementedError

    def intersect(self, origin: mi.Vector3d, direction: mi.Vector3d) -> tuple[mi.Bool, mi.Float64, mi.UInt32]:
        """Whether a ray hits the body's surface, the distance to the hit, and its face."""
        span = self.span(origin, direction)
        outside = span.enter > 0
        return (
            (span.enter < span.leave) & (span.leave > 0),
            dr.select(outside, span.enter, span.leave),
            dr.select(outside, span.enter_face, span.leave_face),
        )


@dataclass
class Ball(ConvexBody):
    region: int
    centre: Array
    radius: float

    def span(self, origin: mi.Vector3d, direction: mi.Vector3d) -> Span:
        relative = mi.Vector3d(self.centre.tolist()) - origin
        middle = dr.dot(relative, direction)
        half = dr.safe_sqrt(self.radius**2 - dr.squared_norm(relative - middle * direction))
        return Span(middle - half, middle + half, mi.UInt32(0), mi.UInt32(0))


@dataclass
class Polyhedron(ConvexBody):
    region: int
    normals: Array
    offsets: Array
    faces: Array  # one triangle of each plane

    def span(self, origin: mi.Vector3d, direction: mi.Vector3d) -> Span:
        span = Span(mi.Float64(-dr.inf), mi.Float64(dr.inf), mi.UInt32(0), mi.UInt32(0))
        for normal, offset, face in zip(self.normals, self.offsets.tolist(), self.faces.tolist(), strict=True):
            height, cosine = offset - _dot(normal, origin), _dot(normal, direction)
            # A ray parallel to the plane gets a distance of plus or minus infinity, according to its side.
            distance = height / dr.select(cosine == 0, 0, cosine)
            enters, leaves = (cosine < 0) & (distance > span.enter), (cosine >= 0) & (distance < span.leave)
            span = Span(
                dr.select(enters, distance, span.enter),
                dr.select(leaves, distance, span.leave),
                dr.select(enters, face, span.enter_face),
                dr.select(leaves, face, span.leave_face),
            )
        return span


def convex_body(boundary: Boundary) -> ConvexBody | None:
    """The boundary as a ball or a polyhedron with few planes, or None if it is neither."""
    faces = boundary.faces
    if len(np.unique(faces.sides, axis=0)) > 1 or faces.sides[0, 1] != 0:
        return None
    region = int(faces.sides[0, 0])
    if faces.radius[0]:
        return Ball(region, faces.corners[0, 0], float(faces.radius[0]))
    first_faces = np.unique(faces.surface, return_index=True)[1]
    if len(first_faces) > _MOST_PLANES:
        return None
    normals, offsets = (part[first_faces] for part in faces.planes)
    allowance = 2 * faces.plane_deviations.max() + 1e-12 * np.abs(faces.corners).max()
    if (faces.corners @ normals.T - offsets).max() > allowance:
        return None
    return Polyhedron(region, normals, offsets, first_faces)


def _dot(constant: Array, vector: mi.Vector3d) -> mi.Float64:
    """A dot product that skips the constant's zeros, which saves most of the work for a box along the axes."""
    terms = [value * vector[axis] for axis, value in enumerate(constant.tolist()) if value]
    return sum(terms[1:], terms[0])
