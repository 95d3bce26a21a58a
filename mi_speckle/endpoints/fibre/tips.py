"""The end faces of fibres: their parameters, their place on the bodies, and their rays."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, download, tangents, upload_vectors
from mi_speckle.endpoints.layouts import normalised, read_rotation
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.nearest import nearest_on_surface
from mi_speckle.geometry.sampling import SurfacePoints
from mi_speckle.inputs.properties import Reader
from mi_speckle.paths.free_waves import rays_of
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings

Kind = TypeVar("Kind", bound="Tips")

_RUN_UP = 0.25  # of the radius. Rays start so far behind the tip, which may lie on a curved surface or dip into it.
_TOUCHING = 1e-3  # of the run-up
_FAR_SNAP = 0.1  # of the bodies' radius
# Cosines between a tip's axis and the surface's normal under it.
LEAST_FACING, _FLAT = 0.01, 0.99
_SURVEYED_POINTS, _NOTABLE_SHARE = 2**16, 0.01
_BENT_RING = {
    "source": "That ring is flat, so its light meets the body at a slant. Make the sensor the ring instead.",
    "view": "The part that has turned by 90 degrees or more takes in no light. Use a smaller ring, or several tips.",
}


@dataclass(frozen=True, kw_only=True)
class Tips(Endpoints):
    """Each is a disk or a ring across its ``vectors``, the direction in which light travels along the fibre."""

    places: Array
    radius: Array
    inner_radius: Array
    aperture: Array
    snaps: bool  # to the nearest point of the bodies' surface, along whose normal it then looks

    def take(self: Kind, rows: Array | slice) -> Kind:
        own = {name: getattr(self, name)[rows] for name in ("places", "radius", "inner_radius", "aperture")}
        return replace(super().take(rows), **own)

    @property
    def fingerprint_items(self) -> tuple[Any, ...]:
        sizes = self.radius, self.inner_radius, self.aperture
        return *super().fingerprint_items, "fibre", self.places, *sizes, self.snaps

    @property
    def centres(self) -> Array:
        return self.places

    @property
    def inwards(self) -> Array:
        """The way that each looks."""
        return self.vectors if self.role == "source" else -self.vectors

    def variables(self) -> dict[str, Array]:
        return {f"{self.role}_position": self.places}

    def in_scene(self: Kind, boundary: Boundary, settings: Settings) -> Kind:
        if settings.dimension == 2:
            raise SpeckleError(f"dimension is 2, but {self.role} 0 is a fibre, which is round. Set dimension to 3.")
        if not self.snaps:
            return self
        points, normals = nearest_on_surface(boundary, self.places)
        moves = np.linalg.norm(points - self.places, axis=1)
        if moves.max() > _FAR_SNAP * boundary.bounding_sphere[1]:
            row = int(moves.argmax())
            warn(
                f"The fibre of {self.role} {row} is moved by {moves[row]:.3g} to the surface, from {self.places[row]}. "
                "Check its units; or give a direction, and it stays where it is."
            )
        return replace(self, places=points, vectors=-normals if self.role == "source" else normals)

    def check_places(self, problem: Problem) -> None:
        if self.snaps:
            self._warn_of_bent_rings(problem)
        elif (misplaced := self._is_behind_a_surface(problem)).any():
            row = int(misplaced.argmax())
            raise SpeckleError(
                f"The fibre of {self.role} {row}, at {self.places[row]}, lies inside a body or faces away from it. Its "
                "direction is that in which the light travels. Leave that out to put it on the surface; for a probe "
                "inside, use a point."
            )

    def _is_behind_a_surface(self, problem: Problem) -> Array:
        """A tip may dip a little into the body that it faces. No other body may lie within its run-up."""
        run_up, caster, size = _RUN_UP * self.radius, problem.caster, len(self)
        behind = upload_vectors(self.places - self.inwards * run_up[:, None])
        hit = caster.cast(behind, upload_vectors(self.inwards), mi.Vector3f(0), mi.Bool(True))
        at_tip = caster.region_at(upload_vectors(self.places), mi.Bool(True))
        starts_inside, ends_inside = (download(region, size) > 0 for region in (hit.before, at_tip))
        # A tip that is given on a face may lie on either side of it, as faces are in single precision.
        dips = download(hit.distance + mi.Float64(dr.norm(hit.ray_offset)), size) < (1 - _TOUCHING) * run_up
        faces_it = np.ones(size, bool)
        if dips.any():
            normals = nearest_on_surface(problem.boundary, self.places[dips])[1]
            faces_it[dips] = ends_inside[dips] & (np.sum(normals * self.inwards[dips], axis=1) < 0)
        return starts_inside | ~faces_it

    def _warn_of_bent_rings(self, problem: Problem) -> None:
        """A ring that takes light in follows the surface, but one that sends light out is flat."""
        rings, boundary = np.flatnonzero(self.inner_radius), problem.boundary
        if not len(rings):
            return
        surface = SurfacePoints(boundary, boundary.measures * (boundary.faces.sides == 0).any(axis=1))
        face, point = surface.sample(mi.PCG32(_SURVEYED_POINTS))
        found = face, point, problem.caster.tangent_plane(face, point)[0]
        faces, points, normals = (download(part, _SURVEYED_POINTS) for part in found)
        normals = normals * np.where(boundary.faces.sides[faces, 1] == 0, 1, -1)[:, None]
        for row in rings:
            distances = np.linalg.norm(points - self.places[row], axis=1)
            facing = (
                -normals[(distances >= self.inner_radius[row]) & (distances <= self.radius[row])] @ self.inwards[row]
            )
            least = _FLAT if self.role == "source" else LEAST_FACING
            # What faces the opposite way is the back of a thin body, unless there is nothing else.
            facing = facing[facing > -_FLAT] if (facing > least).any() else facing
            if np.sum(facing <= least) > _NOTABLE_SHARE * len(facing):
                warn(f"The surface bends away under the ring of {self.role} {row}. {_BENT_RING[self.role]}")
                return


@rays_of.register(Tips)
class TipRays:
    """Of even radiance over each tip, and within its numerical aperture. Each tip has the power 1."""

    def __init__(self, tips: Tips, problem: Problem):
        self.powers = np.ones(len(tips))
        self._point, self._axis = Column(mi.Vector3d, tips.places), Column(mi.Vector3d, tips.inwards)
        self._sizes = Column(mi.Vector3d, np.column_stack([tips.inner_radius, tips.radius, tips.aperture]))

    def draw(self, tip: mi.UInt32, rng: mi.PCG32) -> tuple[mi.Vector3d, mi.Vector3d, mi.Float]:
        axis, (inner, outer, aperture) = self._axis[tip], self._sizes[tip]
        first, second = tangents(axis, 3)

        def across(length: mi.Float64) -> mi.Vector3d:
            sin, cos = dr.sincos(dr.two_pi * rng.next_float64())
            return (first * cos + second * sin) * length

        point = self._point[tip] + across(dr.sqrt(dr.lerp(inner**2, outer**2, rng.next_float64())))
        sine = aperture * dr.sqrt(rng.next_float64())
        cosine = dr.safe_sqrt(1 - sine**2)
        direction = axis * cosine + across(sine)
        return point - direction * (_RUN_UP * outer / dr.maximum(cosine, 0.01)), direction, mi.Float(1)

    def path_at(self, tip: mi.UInt32, origin: mi.Vector3d, direction: mi.Vector3d) -> mi.Float64:
        axis = self._axis[tip]
        return dr.dot(origin - self._point[tip], axis) / dr.maximum(dr.dot(direction, axis), 1e-6)


def read_tips(kind: type[Kind], reader: Reader, amplitude: float = 1.0) -> Kind:
    placed, aimed = reader.one_of("points", "filename"), reader.one_of("direction", "directions")
    if placed is None:
        raise reader.error('no tips are given. Give points, such as "10 0 0, 20 0 0", or filename.')
    points, turn = reader.triples(placed), read_rotation(reader)
    directions = np.array([[0.0, 0, 1]]) if aimed is None else normalised(reader, reader.triples(aimed))
    if "radius" not in reader or "numerical_aperture" not in reader:
        raise reader.error("radius or numerical_aperture is missing. Give both: one for all tips, or one for each.")
    lists = {aimed or "direction": directions @ turn.T, placed: points @ turn.T + reader.to_world()[:3, 3]}
    for key in ("radius", "inner_radius", "numerical_aperture"):
        lists[key] = reader.numbers(key).ravel() if key in reader else np.zeros(1)
    count = max(map(len, lists.values()))
    for key, values in lists.items():
        if len(values) not in (1, count):
            raise reader.error(f"{key} has {len(values)} entries for {count} tips. Give one for all, or one for each.")
    vectors, points, radius, inner, aperture = (np.repeat(part, count // len(part), 0) for part in lists.values())
    if not ((inner >= 0) & (radius > inner)).all():
        raise reader.error(
            "a radius is not above its inner_radius, or that is below 0. Give 0 <= inner_radius < radius."
        )
    if not ((aperture > 0) & (aperture <= 1)).all():
        raise reader.error(
            "a numerical_aperture is out of range. Give the sine of the half angle, above 0 and up to 1."
        )
    sizes = {"radius": radius, "inner_radius": inner, "aperture": aperture}
    return kind.of(vectors, points=False, amplitude=amplitude, snaps=aimed is None, places=points, **sizes)
