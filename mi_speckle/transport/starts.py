"""Where walks begin: the first vertex x, the first direction w, and their density h = q(x) q(w|x) / sigma_s.

The density is a mixture. Most walks follow the light of a source to its first collision and turn by the
phase function. Near views launch walks too, or a point in the medium would have infinite variance. A
defensive share starts evenly in the medium, so that h is never 0.
"""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, Column
from ..geometry.boundary import Boundary
from ..geometry.surface_points import Lottery, SurfacePoints, random_direction
from ..geometry.volume_points import VolumePoints
from ..model.endpoints import Endpoints
from ..model.problem import Problem
from .flight import Flight, Photon, free_path
from .legs import Leg
from .scattering import Scattering, rotate_in_plane

_DEFENSIVE_SHARE = 0.1
_MOST_LAUNCHING_VIEWS = 4096
# A thin medium would let most launches through, so they are drawn as if it were this thick.
_LEAST_LAUNCH_DEPTH = 1.5


@dataclass
class Start:
    found: mi.Bool
    position: mi.Vector3d
    direction: mi.Vector3f
    region: mi.UInt32


class Starts:
    def __init__(self, problem: Problem, flight: Flight, scattering: Scattering):
        boundary = problem.boundary
        self._flight, self._scattering, self._dimension = flight, scattering, boundary.dimension
        self.views = _launching_views(problem)
        launchers = Endpoints.join([problem.sources, self.views])

        # A walk from the depths of a thick medium is long and adds little.
        defensive = _DEFENSIVE_SHARE / max(1.0, boundary.mean_optical_chord / 20)
        parts = [part for part in (problem.sources, self.views) if len(part)]
        shares = np.concatenate([np.full(len(part), (1 - defensive) / len(parts) / len(part)) for part in parts])
        self._lottery = Lottery(np.append(defensive, shares))

        axes, half_angles, apertures = _aim(launchers, boundary)
        depth = np.where(
            launchers.is_point, boundary.mean_optical_chord, boundary.sigma_t @ boundary.volumes / apertures
        )
        self._stretch = Column(mi.Float, np.maximum(1, _LEAST_LAUNCH_DEPTH / depth))
        self._rate = Column(mi.Float, shares / apertures)
        self._vectors, self._is_point = (
            Column(mi.Vector3d, launchers.vectors),
            Column(mi.Bool, launchers.is_point),
        )
        self._axis, self._half_angle = Column(mi.Vector3d, axes), Column(mi.Float64, half_angles)

        self._outer = SurfacePoints(boundary, boundary.measures * (boundary.faces.sides == 0).any(axis=1))
        self._outwards = Column(mi.Float64, np.where(boundary.faces.sides[:, 1] == 0, 1, -1))
        scatterers = boundary.sigma_t * boundary.albedo * boundary.volumes
        self._inner = VolumePoints(boundary, flight.caster, scatterers)
        self.even_density = defensive / scatterers.sum()
        """The defensive share's part of q(x) / sigma_s; its direction is even as well."""

    def draw(self, rng: mi.PCG32) -> Start:
        choice = self._lottery.draw(rng)
        even = choice == 0
        launcher = dr.select(even, 0, choice - 1)
        photon, collided = self._launch(launcher, rng, ~even)
        lobe = self._scattering.turn(photon.region, photon.direction, rng)
        region, point = self._inner.draw(rng, even)
        return Start(
            found=even | collided,
            position=dr.select(even, point, photon.position),
            direction=dr.select(even, mi.Vector3f(random_direction(rng, self._dimension)), lobe),
            region=dr.select(even, region, photon.region),
        )

    def launch_density(self, launcher: mi.UInt32, region: mi.UInt32, leg: Leg) -> mi.Float:
        """One leg's part of q(x) / sigma_s. Launchers are the sources, then ``self.views``."""
        stretch = self._stretch[launcher]
        collisions = self._rate[launcher] * leg.spread * stretch * dr.exp(-stretch * leg.optical_depth)
        return collisions / dr.maximum(self._flight.albedo[region], 1e-20)

    def _launch(self, launcher: mi.UInt32, rng: mi.PCG32, active: mi.Bool) -> tuple[Photon, mi.Bool]:
        vector, is_point = self._vectors[launcher], self._is_point[launcher]
        entry, lift, lit = self._entry_point(vector, rng, active & ~is_point)
        photon = Photon(
            position=dr.select(is_point, vector, entry),
            direction=mi.Vector3f(dr.select(is_point, self._within_cone(launcher, rng), vector)),
            lift=dr.select(is_point, 0, lift),
            region=mi.UInt32(0),
            budget=free_path(rng) / self._stretch[launcher],
            crossings=mi.UInt32(0),
        )

        def fly(flying: mi.Bool, photon: Photon, collided: mi.Bool) -> tuple[mi.Bool, Photon, mi.Bool]:
            photon, collided, remains = self._flight.step(photon, flying)
            return remains & ~collided, photon, collided

        start = (active & (is_point | lit), photon, mi.Bool(False))
        _, photon, collided = dr.while_loop(start, lambda flying, *_: flying, fly, label="launch")
        return photon, collided

    def _entry_point(
        self, direction: mi.Vector3d, rng: mi.PCG32, active: mi.Bool
    ) -> tuple[mi.Vector3d, mi.Vector3f, mi.Bool]:
        """A point drawn evenly on the shadow of the outer faces, and whether the light gets to it."""
        caster = self._flight.caster

        def attempt(
            searching: mi.Bool, rng: mi.PCG32, point: mi.Vector3d, lift: mi.Vector3f
        ) -> tuple[mi.Bool, mi.PCG32, mi.Vector3d, mi.Vector3f]:
            face, point = self._outer.draw(rng)
            normal = caster.tangent_plane(face, point)[0] * self._outwards[face]
            rejected = rng.next_float64() >= -dr.dot(normal, direction)
            return rejected, rng, point, mi.Vector3f(normal) * caster.clearance[face]

        start = (mi.Bool(active), rng, mi.Vector3d(0), mi.Vector3f(0))
        _, after, point, lift = dr.while_loop(start, lambda searching, *_: searching, attempt, label="entry")
        rng.state = after.state
        return point, lift, ~caster.cast(point, -direction, lift, active).found

    def _within_cone(self, launcher: mi.UInt32, rng: mi.PCG32) -> mi.Vector3d:
        axis, half_angle = self._axis[launcher], self._half_angle[launcher]
        if self._dimension == 2:
            return rotate_in_plane(axis, half_angle * (2 * rng.next_float64() - 1))
        drop = 2 * dr.sin(half_angle / 2) ** 2 * rng.next_float64()  # 1 - cos, kept exact for a narrow cone
        sin, cos = dr.sincos(dr.two_pi * rng.next_float64())
        first, second = (mi.Vector3d(tangent) for tangent in mi.coordinate_system(mi.Vector3f(axis)))
        return axis * (1 - drop) + dr.sqrt(drop * (2 - drop)) * (first * cos + second * sin)


def _launching_views(problem: Problem) -> Endpoints:
    """Point views so near that a small part of the medium makes most of their signal."""
    views = problem.views
    centre, radius = problem.boundary.bounding_sphere
    rows = np.flatnonzero(views.is_point & (np.linalg.norm(views.vectors - centre, axis=1) < radius))
    if len(rows) > _MOST_LAUNCHING_VIEWS:
        rows = np.random.default_rng(0).choice(rows, _MOST_LAUNCHING_VIEWS, replace=False)
    return views.take(rows)


def _aim(launchers: Endpoints, boundary: Boundary) -> tuple[Array, Array, Array]:
    """Axis and half angle of each point's cone, and each launcher's aperture: an angle or an area."""
    centre, radius = boundary.bounding_sphere
    towards = centre - launchers.vectors
    distance = np.linalg.norm(towards, axis=1)
    outside = distance > radius
    distance = np.maximum(distance, radius)
    half_angles = np.where(outside, np.arcsin(radius / distance), np.pi)
    apertures = 4 * np.pi * np.sin(half_angles / 2) ** 2 if boundary.dimension == 3 else 2 * half_angles

    faces = boundary.faces
    outer = (faces.sides == 0).any(axis=1)
    flat, measures = outer & (faces.radius == 0), boundary.measures
    round_shadow = measures[outer & ~flat].sum() / (4 if boundary.dimension == 3 else np.pi)
    for row in np.flatnonzero(~launchers.is_point):
        # On a closed surface, half of the projected area faces the light.
        apertures[row] = measures[flat] @ np.abs(faces.planes[0][flat] @ launchers.vectors[row]) / 2
        apertures[row] += round_shadow
    return np.where(outside[:, None], towards / distance[:, None], (0, 0, 1)), half_angles, apertures
