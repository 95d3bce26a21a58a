"""The free wave of each endpoint: its value at a point, and rays drawn from it.

As in legs, directions point towards the endpoint, so a source enters as ``sources.reversed()``.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import drjit as dr
import mitsuba as mi
import numpy as np

from ...arrays import Array, Column, plane_basis, unit
from ...geometry.boundary import Boundary
from ...model.endpoints import Endpoints
from ...model.problem import Problem
from ..launcher import Cones
from ..legs.interface import Targets


@dataclass
class Wave:
    direction: mi.Vector3d
    distance: mi.Float64  # infinite but for a point
    index: mi.Float64
    amplitude: mi.Float
    path: mi.Float64  # optical length
    gouy_turns: mi.Float64
    curvature: mi.Float64  # of the wavefront


class Waves:
    def __init__(self, endpoints: Endpoints, problem: Problem):
        self._targets, self._sides = Targets(endpoints, problem), problem.settings.dimension - 1
        self._rayleigh = None
        if endpoints.has_beams:
            assert endpoints.waist is not None and endpoints.focus is not None
            self._waist, self._focus = Column(mi.Float64, endpoints.waist), Column(mi.Vector3d, endpoints.focus)
            self._rayleigh = Column(mi.Float64, np.pi * endpoints.waist**2 / problem.settings.wavelength)

    def at(self, endpoint: mi.UInt32, point: mi.Vector3d) -> Wave:
        target = self._targets[endpoint]
        direction, distance = target.seen_from(point)
        curvature = dr.select(target.is_point, dr.rcp(distance), 0)
        amplitude = dr.select(target.is_point, mi.Float(curvature) ** (self._sides / 2), 1)
        wave = Wave(direction, distance, target.index, amplitude, target.path_from(point), mi.Float64(0), curvature)
        if self._rayleigh is None:
            return wave
        return dr.select(self._waist[endpoint] > 0, self._beam(endpoint, point, -target.vector), wave)

    def _beam(self, endpoint: mi.UInt32, point: mi.Vector3d, axis: mi.Vector3d) -> Wave:
        """The paraxial beam, but with spherical wavefronts, so that a tight focus has the right rays."""
        assert self._rayleigh is not None
        offset, rayleigh = point - self._focus[endpoint], self._rayleigh[endpoint]
        along = dr.dot(offset, axis)
        across = offset - axis * along
        squared, narrowing = dr.squared_norm(across), rayleigh**2 / (along**2 + rayleigh**2)
        curvature = along * narrowing / rayleigh**2
        profile = dr.exp(-mi.Float(squared * narrowing / self._waist[endpoint] ** 2))
        return Wave(
            direction=-dr.normalize(axis + across * curvature),
            distance=mi.Float64(dr.inf),
            index=mi.Float64(1),
            amplitude=profile * mi.Float(narrowing) ** (self._sides / 4),
            path=along + squared * curvature / (1 + dr.sqrt(1 + squared * curvature**2)),
            gouy_turns=mi.Float64(dr.atan(mi.Float(along / rayleigh))) * (-self._sides / 2 / dr.two_pi),
            curvature=curvature,
        )


class Rays:
    """Rays as dense as each wave's power, wherever they can meet a body."""

    def __init__(self, endpoints: Endpoints, problem: Problem):
        boundary = self._boundary = problem.boundary
        self._sides, sources = boundary.dimension - 1, endpoints.reversed()
        self._cones = Cones(sources.vectors, boundary)
        waist = np.zeros(len(sources)) if sources.waist is None else sources.waist
        directions = np.where(sources.is_point[:, None], (0, 0, 1), sources.vectors)
        centres, axes, half_sizes = _shadows(boundary, directions)
        self.powers = np.where(
            sources.is_point,
            self._cones.angles,
            np.where(waist > 0, (np.sqrt(np.pi / 2) * waist) ** self._sides, (2 * half_sizes).prod(axis=1)),
        )
        centres = centres if sources.focus is None else np.where(waist[:, None] > 0, sources.focus, centres)
        self._vector, self._is_point = Column(mi.Vector3d, sources.vectors), Column(mi.Bool, sources.is_point)
        self._centre, self._waist = Column(mi.Vector3d, centres), Column(mi.Float64, waist)
        self._axes = [Column(mi.Vector3d, axes[:, side]) for side in range(self._sides)]
        self._half_sizes = [Column(mi.Float64, half_sizes[:, side]) for side in range(self._sides)]
        self._wavelength = dr.opaque(mi.Float64, problem.settings.wavelength)
        self._has_points, self._has_beams = bool(sources.is_point.any()), sources.has_beams

    def draw(self, endpoint: mi.UInt32, rng: mi.PCG32) -> tuple[mi.Vector3d, mi.Vector3d, mi.Float]:
        """A ray's origin, its direction of travel, and a factor on its power."""
        vector, point, waist = self._vector[endpoint], self._centre[endpoint], self._waist[endpoint]
        tilt = mi.Vector3d(0)
        for axis, half_size in zip(self._axes, self._half_sizes, strict=True):
            offset = half_size[endpoint] * (2 * rng.next_float64() - 1)
            if self._has_beams:
                # A beam's Wigner function: independent Gaussians in place, at the focus, and in direction.
                place, slope = (mi.Float64(rng.next_float32_normal()) / 2 for _ in range(2))
                offset = dr.select(waist > 0, place * waist, offset)
                tilt += axis[endpoint] * dr.select(waist > 0, slope * self._wavelength / (dr.pi * waist), 0)
            point += axis[endpoint] * offset
        cosine = dr.safe_sqrt(1 - dr.squared_norm(tilt))
        direction = vector * cosine + tilt
        middle = mi.Vector3d(self._boundary.bounding_sphere[0].tolist())
        point -= direction * (dr.dot(point - middle, direction) + self._boundary.clear_radius)
        if self._has_points:
            from_point = (vector, self._cones.draw(endpoint, rng))
            point, direction = dr.select(self._is_point[endpoint], from_point, (point, direction))
        return point, direction, mi.Float(cosine)


def _shadows(boundary: Boundary, directions: Array) -> tuple[Array, Array, Array]:
    """For each direction, a rectangle across it that covers the bodies: its centre, axes and half sizes."""
    sides, faces = boundary.dimension - 1, boundary.faces
    points, radii = boundary.points_of(faces).reshape(-1, 3), np.repeat(faces.radius, 3)[:, None]
    if len(points) * len(directions) > 1e7:
        low, high = (points - radii).min(axis=0), (points + radii).max(axis=0)
        points = np.array(list(product(*zip(low, high, strict=True)))) * (1, sides - 1, 1)
        radii = np.zeros((len(points), 1))
    some = points[:: 1 + len(points) // 4096]
    centres, frames, half_sizes = [], [], []
    for direction in directions:
        frame = plane_basis(direction, boundary.dimension)[:sides]
        if sides == 2:  # along the shadow's own length, which matters for a tube
            frame = unit(np.linalg.eigh(np.cov(frame @ some.T))[1].T @ frame)
        places = points @ frame.T
        low, high = (places - radii).min(axis=0), (places + radii).max(axis=0)
        centres.append((low + high) / 2 @ frame)
        frames.append(frame)
        half_sizes.append((high - low) / 2)
    return np.array(centres), np.array(frames), np.array(half_sizes)
