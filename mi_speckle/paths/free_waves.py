"""The free wave of each endpoint: its value at a point, and rays drawn from it.

As in legs, directions point towards the endpoint, so a source enters as ``sources.reversed()``.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, singledispatch
from itertools import product
from typing import Protocol

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, plane_basis, unit
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.paths.launcher import Cones
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem


@dataclass
class Wave:
    """The unscattered wave of an endpoint at a point, as it would be without any body."""

    direction: mi.Vector3d
    distance: mi.Float64  # to the endpoint; infinite unless that is a point
    index: mi.Float64
    amplitude: mi.Float
    path: mi.Float64  # optical length
    gouy_turns: mi.Float64
    curvature: mi.Float64  # of the wavefront


class Profile(Protocol):
    """The difference between a list's waves and plane or spherical waves. ``plain`` is the value for the latter."""

    def wave(self, endpoint: mi.UInt32, point: mi.Vector3d, plain: Wave) -> Wave: ...

    def powers(self, plain: Array) -> Array: ...

    def centres(self, plain: Array) -> Array:
        """n x 3: the points about which each endpoint's rays are drawn."""

    def scatter(self, endpoint: mi.UInt32, plain: mi.Float64, rng: mi.PCG32) -> tuple[mi.Float64, mi.Float64]:
        """Draws a ray's offset from the centre along one axis, and the ray's direction cosine along that axis."""


class Rays(Protocol):
    powers: Array

    def draw(self, endpoint: mi.UInt32, rng: mi.PCG32) -> tuple[mi.Vector3d, mi.Vector3d, mi.Float]:
        """A ray's origin, its direction of travel, and a factor on its power."""

    def path_at(self, endpoint: mi.UInt32, origin: mi.Vector3d, direction: mi.Vector3d) -> mi.Float64:
        """The optical length that a ray has at its origin."""


@singledispatch
def profile_of(endpoints: Endpoints, problem: Problem) -> Profile | None:
    """Hook: how the endpoints' waves differ from plane and spherical waves."""
    return None


@singledispatch
def rays_of(endpoints: Endpoints, problem: Problem) -> Rays:
    """Hook: the rays that sources send towards the bodies. Views with many modes have such rays too."""
    return FreeRays(endpoints.reversed(), problem)


class Waves:
    """Evaluates the free waves of a list of endpoints."""

    def __init__(self, endpoints: Endpoints, problem: Problem):
        self._targets, self._sides = Targets(endpoints, problem), problem.settings.dimension - 1
        self._profile = profile_of(endpoints, problem)

    def at(self, endpoint: mi.UInt32, point: mi.Vector3d) -> Wave:
        target = self._targets[endpoint]
        direction, distance = target.seen_from(point)
        curvature = dr.select(target.is_point, dr.rcp(distance), 0)
        amplitude = dr.select(target.is_point, mi.Float(curvature) ** (self._sides / 2), 1)
        wave = Wave(direction, distance, target.index, amplitude, target.path_from(point), mi.Float64(0), curvature)
        return wave if self._profile is None else self._profile.wave(endpoint, point, wave)


class FreeRays:
    """Rays that can meet a body, drawn with a density proportional to the power of each endpoint's wave."""

    def __init__(self, endpoints: Endpoints, problem: Problem):
        boundary = self._boundary = problem.boundary
        self._sides, sources = boundary.dimension - 1, endpoints.reversed()
        self._cones = Cones(sources.vectors, boundary)
        directions = np.where(sources.is_point[:, None], (0, 0, 1), sources.vectors)
        centres, axes, half_sizes = _shadows(boundary, directions)
        self.powers = np.where(sources.is_point, self._cones.angles, (2 * half_sizes).prod(axis=1))
        self._profile, self._waves = profile_of(endpoints, problem), cache(lambda: Waves(endpoints, problem))
        if self._profile is not None:
            self.powers, centres = self._profile.powers(self.powers), self._profile.centres(centres)
        self._vector, self._is_point = Column(mi.Vector3d, sources.vectors), Column(mi.Bool, sources.is_point)
        self._centre, self._has_points = Column(mi.Vector3d, centres), bool(sources.is_point.any())
        self._axes = [Column(mi.Vector3d, axes[:, side]) for side in range(self._sides)]
        self._half_sizes = [Column(mi.Float64, half_sizes[:, side]) for side in range(self._sides)]

    def draw(
        self, endpoint: mi.UInt32, rng: mi.PCG32, place: Sequence[mi.Float64] = ()
    ) -> tuple[mi.Vector3d, mi.Vector3d, mi.Float]:
        """Draws a ray's origin, direction and a factor on its power.

        ``place`` may fix the ray's position across a plane wave, from 0 to 1 along each side.
        """
        vector, point, tilt = self._vector[endpoint], self._centre[endpoint], mi.Vector3d(0)
        for side, (axis, half_size) in enumerate(zip(self._axes, self._half_sizes, strict=True)):
            offset = half_size[endpoint] * (2 * (place[side] if place else rng.next_float64()) - 1)
            if self._profile is not None:
                offset, slope = self._profile.scatter(endpoint, offset, rng)
                tilt += axis[endpoint] * slope
            point += axis[endpoint] * offset
        cosine = dr.safe_sqrt(1 - dr.squared_norm(tilt))
        direction = vector * cosine + tilt
        middle = mi.Vector3d(self._boundary.bounding_sphere[0].tolist())
        point -= direction * (dr.dot(point - middle, direction) + self._boundary.clear_radius)
        if self._has_points:
            from_point = (vector, self._cones.draw(endpoint, rng))
            point, direction = dr.select(self._is_point[endpoint], from_point, (point, direction))
        return point, direction, mi.Float(cosine)

    def path_at(self, endpoint: mi.UInt32, origin: mi.Vector3d, direction: mi.Vector3d) -> mi.Float64:
        return self._waves().at(endpoint, origin).path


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


@dataclass
class Target:
    """One endpoint in each lane."""

    vector: mi.Vector3d
    is_point: mi.Bool
    index: mi.Float64

    def seen_from(self, point: mi.Vector3d) -> tuple[mi.Vector3d, mi.Float64]:
        """The unit direction and the distance from ``point`` to the endpoint."""
        offset = self.vector - point
        distance = dr.norm(offset)
        direction = dr.select(self.is_point, offset * dr.rcp(distance), self.vector)
        return direction, dr.select(self.is_point, distance, dr.inf)

    def path_from(self, point: mi.Vector3d) -> mi.Float64:
        """The optical length of the straight line from ``point`` to the endpoint.

        For a direction d it is -d . point, which counts to the wavefront through the origin.
        """
        return dr.select(self.is_point, self.index * dr.norm(self.vector - point), -dr.dot(self.vector, point))


class Targets:
    def __init__(self, endpoints: Endpoints, problem: Problem):
        self._kinds = {bool(endpoints.is_point.any()), bool(endpoints.is_point.all())}
        self._vectors, self._is_point = Column(mi.Vector3d, endpoints.vectors), Column(mi.Bool, endpoints.is_point)
        self.indices = problem.indices_at(endpoints)
        self._index = Column(mi.Float64, self.indices) if (self.indices != 1).any() else None

    def __getitem__(self, row: mi.UInt32) -> Target:
        # Constants let the compiler drop the branch that no endpoint takes.
        is_point = self._is_point[row] if len(self._kinds) > 1 else mi.Bool(True in self._kinds)
        return Target(self._vectors[row], is_point, mi.Float64(1) if self._index is None else self._index[row])
