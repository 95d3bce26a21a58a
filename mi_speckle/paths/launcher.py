"""Light sent out from endpoints towards the bodies."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, Column, tangents
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.sampling import SurfacePoints
from mi_speckle.media.phase_functions import rotate_in_plane
from mi_speckle.paths.flight import Flight, Photon, launched
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import Footprint

_RADII = 4
# A blur kernel is a box convolved with a logistic distribution. With these sizes, in units of its radius, it spreads as
# a beam of that radius does.
_BOX, _LOGISTIC = 0.5, 0.22


class Cones:
    """For each of some points, the cone of directions that contains the bodies."""

    def __init__(self, points: Array, boundary: Boundary):
        self._dimension, (centre, radius) = boundary.dimension, boundary.bounding_sphere
        towards = centre - points
        distance = np.maximum(np.linalg.norm(towards, axis=1), radius)
        half_angles = np.where(distance > radius, np.arcsin(radius / distance), np.pi)
        self.angles = 4 * np.pi * np.sin(half_angles / 2) ** 2 if boundary.dimension == 3 else 2 * half_angles
        self._axis = Column(mi.Vector3d, np.where(distance[:, None] > radius, towards / distance[:, None], (0, 0, 1)))
        self._half_angle = Column(mi.Float64, half_angles)

    def draw(self, point: mi.UInt32, rng: mi.PCG32) -> mi.Vector3d:
        axis, half_angle = self._axis[point], self._half_angle[point]
        if self._dimension == 2:
            return rotate_in_plane(axis, half_angle * (2 * rng.next_float64() - 1))
        drop = 2 * dr.sin(half_angle / 2) ** 2 * rng.next_float64()  # 1 - cos, kept exact for a narrow cone
        return tilted(axis, drop, rng.next_float64())


def tilted(axis: mi.Vector3d, drop: mi.Float64, turns: mi.Float64) -> mi.Vector3d:
    """The direction whose cosine with ``axis`` is 1 - ``drop``, at the azimuth 2 pi ``turns`` about the axis."""
    sin, cos = dr.sincos(dr.two_pi * turns)
    first, second = tangents(axis, 3)
    return axis * (1 - drop) + (first * cos + second * sin) * dr.sqrt(drop * (2 - drop))


class Launcher:
    """Rays spread uniformly over each endpoint's aperture: the bodies' shadow, or the cone that contains the bodies.

    The rays of a beam or a camera stay within its footprint instead.
    """

    def __init__(self, sources: Endpoints, flight: Flight):
        self._sources, self._flight = sources, flight
        boundary = self._boundary = flight.boundary
        self._cones = Cones(sources.vectors, boundary)
        self._vectors, self._is_point = Column(mi.Vector3d, sources.vectors), Column(mi.Bool, sources.is_point)
        self._is_outer = (boundary.faces.sides == 0).any(axis=1)
        self._outer = SurfacePoints(boundary, boundary.measures * self._is_outer)
        self._outwards = Column(mi.Float64, np.where(boundary.faces.sides[:, 1] == 0, 1, -1))
        footprints = sources.footprint
        self._footprints = None if footprints is None else Footprints(footprints, self.apertures, boundary)
        self._aperture = Column(mi.Float, self.apertures)

    @cached_property
    def apertures(self) -> Array:
        """The size of each endpoint's aperture: a solid angle for a point, and an area for a plane wave."""
        boundary, apertures = self._boundary, self._cones.angles.copy()
        flat = self._is_outer & (boundary.faces.radius == 0)
        vectors = boundary.faces.planes[0][flat] * boundary.measures[flat, None]
        round_shadow = boundary.measures[self._is_outer & ~flat].sum() / (4 if boundary.dimension == 3 else np.pi)
        for row in np.flatnonzero(~self._sources.is_point):
            # On a closed surface, half of the projected area faces the light.
            apertures[row] = np.abs(vectors @ self._sources.vectors[row]).sum() / 2 + round_shadow
        return apertures

    @cached_property
    def thickening(self) -> Column:
        """For each source, the factor on sigma_t with which first collisions are drawn. It exceeds 1 in thin media."""
        boundary = self._boundary
        through_shadow = boundary.sigma_t @ boundary.volumes / self.apertures
        depth = np.where(self._sources.is_point, boundary.mean_optical_chord, through_shadow)
        # Clear or thin bodies lower that average, but not the depth where the particles are.
        own = np.average(boundary.sigma_t * boundary.chords, weights=boundary.sigma_t * boundary.volumes)
        depth *= max(1, own / boundary.mean_optical_chord)
        return Column(mi.Float, np.maximum(1, tuning.LEAST_LAUNCH_DEPTH / depth))

    def ray(self, source: mi.UInt32, rng: mi.PCG32) -> tuple[mi.Vector3d, mi.Vector3d, mi.Vector3f, mi.Bool]:
        """Draws a ray's origin, direction and ray offset, and tells whether the source's light reaches that origin."""
        vector, is_point = self._vectors[source], self._is_point[source]
        origin, in_open = vector, is_point
        if self._footprints is not None:
            origin = dr.select(is_point, vector, self._footprints.origin(source, vector, rng))
            in_open = is_point | self._footprints.confines[source]
        entry, ray_offset, lit = self._entry_point(vector, rng, ~in_open)
        direction = dr.select(is_point, self._cones.draw(source, rng), vector)
        return dr.select(in_open, origin, entry), direction, dr.select(in_open, 0, ray_offset), in_open | lit

    def emit(self, source: mi.UInt32, rng: mi.PCG32) -> tuple[Photon, mi.Bool]:
        """Draws a photon on a new ray, and tells whether the source's light reaches the photon's position."""
        origin, direction, ray_offset, is_lit = self.ray(source, rng)
        photon = launched(origin, direction, rng)
        return replace(photon, ray_offset=ray_offset, depth_left=photon.depth_left / self.thickening[source]), is_lit

    def concentration(self, source: mi.UInt32, point: mi.Vector3d) -> mi.Float:
        """The density of the rays that pass ``point``, divided by a uniform density over the aperture."""
        if self._footprints is None:
            return mi.Float(1)
        density = self._footprints.density(source, point) * self._aperture[source]
        return dr.select(self._footprints.confines[source], density, 1)

    @dr.syntax
    def _entry_point(
        self, direction: mi.Vector3d, rng: mi.PCG32, active: mi.Bool
    ) -> tuple[mi.Vector3d, mi.Vector3f, mi.Bool]:
        """A point of the outer surface, uniform over the bodies' shadow; its ray offset; and whether it is lit."""
        caster = self._flight.caster
        searching, point, ray_offset = mi.Bool(active), mi.Vector3d(0), mi.Vector3f(0)
        while dr.hint(searching, label="entry"):
            face, point = self._outer.sample(rng)
            normal = caster.tangent_plane(face, point)[0] * self._outwards[face]
            ray_offset = mi.Vector3f(normal) * caster.clearance[face]
            searching = rng.next_float64() >= -dr.dot(normal, direction)
        lit = ~caster.cast(point, -direction, ray_offset, active).found
        lit &= ~caster.meets_mask(point + mi.Vector3d(ray_offset), -direction, mi.Float64(dr.inf), active)
        return point, ray_offset, lit


class Footprints:
    """Launches within footprints: parallel rays through a rectangle, blurred by a mixture of logistic kernels.

    A focused beam is launched like this too, because legs could not evaluate the density of its true rays exactly.
    """

    def __init__(self, footprints: Array, shadows: Array, boundary: Boundary):
        """``footprints`` has a Footprint or None for each source. One that exceeds the bodies' shadow is ignored."""
        self._boundary, self._sides = boundary, boundary.dimension - 1
        blank = Footprint(np.zeros(3), np.eye(3)[:2], np.zeros(2), (1, 1))
        filled = [footprint or blank for footprint in footprints]
        areas = np.array([np.prod((2 * part.half_size + 2 * part.radii[0])[: self._sides]) for part in filled])
        self.confines = Column(mi.Bool, footprints.astype(bool) & (areas < shadows))
        self._centre = Column(mi.Vector3d, [footprint.centre for footprint in filled])
        self._axes = [Column(mi.Vector3d, [footprint.axes[n] for footprint in filled]) for n in range(2)]
        self._half_size = Column(mi.Vector2d, [footprint.half_size for footprint in filled])
        self._radius = Column(mi.Float64, np.ravel([np.geomspace(f.radii[0], f.radii[1], _RADII) for f in filled]))

    def origin(self, source: mi.UInt32, direction: mi.Vector3d, rng: mi.PCG32) -> mi.Vector3d:
        """Draws the origin of a ray, which lies before every body and mask."""
        point, radius = self._centre[source], self._radius[source * _RADII + rng.next_uint32() % _RADII]
        for side in range(self._sides):
            box, sample1 = self._half_size[source][side] + _BOX * radius, dr.maximum(rng.next_float64(), 1e-12)
            offset = box * (2 * rng.next_float64() - 1) + _LOGISTIC * radius * dr.log(sample1 / (1 - sample1))
            point += self._axes[side][source] * offset
        middle = mi.Vector3d(self._boundary.bounding_sphere[0].tolist())
        return point - direction * (dr.dot(point - middle, direction) + self._boundary.clear_radius)

    def density(self, source: mi.UInt32, point: mi.Vector3d) -> mi.Float:
        """The density of the rays at ``point``, per unit of area across them."""
        offsets = [dr.abs(dr.dot(point - self._centre[source], axis[source])) for axis in self._axes]
        total = mi.Float(0)
        for number in range(_RADII):
            radius, part = self._radius[source * _RADII + number], mi.Float(1 / _RADII)
            for side in range(self._sides):
                box, rate = self._half_size[source][side] + _BOX * radius, 1 / (_LOGISTIC * radius)
                near, far, across = (dr.exp(mi.Float((sign * offsets[side] - box) * rate)) for sign in (1, -1, 0))
                part *= (1 - across * across) / ((1 + near) * (1 + far) * mi.Float(2 * box))
            total += part
        return total
