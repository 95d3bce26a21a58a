"""Thin tubes of rays (ray differentials), and their tracing through every reflection and refraction.

A tube's cross-section gives a leg's amplitude, and the zeros of the cross-section are the caustics.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, download, take, tangents, upload
from mi_speckle.paths.flight import Flight, Stretch
from mi_speckle.paths.interfaces import Interface
from mi_speckle.problem.settings import LEG_THRESHOLD

OPENING = 1e-6  # radians between a tube's rays
_NEWTON_STEPS = 4
FAINTEST_ECHO = 1e-6  # amplitude: -120 dB


@dataclass
class Tube:
    """A main ray and two neighbouring rays, or the main ray alone. In 2D the last ray keeps a fixed distance in y."""

    origins: list[mi.Vector3d]
    directions: list[mi.Vector3d]

    @staticmethod
    def from_point(point: mi.Vector3d, direction: mi.Vector3d, dimension: int) -> Tube:
        first, second = (tangent * OPENING for tangent in tangents(direction, dimension))
        origins = [mi.Vector3d(point), mi.Vector3d(point), mi.Vector3d(point) if dimension == 3 else point + second]
        third = dr.normalize(direction + second) if dimension == 3 else mi.Vector3d(direction)
        return Tube(origins, [mi.Vector3d(direction), dr.normalize(direction + first), third])

    def moved_to(self, point: mi.Vector3d, normal: mi.Vector3d) -> Tube:
        """The tube with each ray's origin moved to the plane through ``point`` with the given normal."""
        rays = zip(self.origins, self.directions, strict=True)
        return Tube([o + d * (dr.dot(point - o, normal) / dr.dot(d, normal)) for o, d in rays], self.directions)

    def interfaces(self, at: Callable[[mi.Vector3d, mi.Vector3d], Interface]) -> list[Interface]:
        """The result of at(origin, direction) for each ray."""
        return [at(origin, direction) for origin, direction in zip(self.origins, self.directions, strict=True)]

    def bent(self, interfaces: list[Interface], reflects: mi.Bool) -> Tube:
        """The tube after each ray is reflected or refracted at its interface."""
        return Tube(self.origins, [interface.onward(reflects) for interface in interfaces])

    def area(self) -> tuple[mi.Float64, mi.Float64, mi.Float64]:
        """The coefficients of the signed cross-section at the distance t, which is c0 + c1 t + c2 t^2."""
        a1, a2 = (origin - self.origins[0] for origin in self.origins[1:])
        b1, b2 = (direction - self.directions[0] for direction in self.directions[1:])
        products = dr.cross(a1, a2), dr.cross(a1, b2) + dr.cross(b1, a2), dr.cross(b1, b2)
        c0, c1, c2 = (dr.dot(product, self.directions[0]) for product in products)
        return c0, c1, c2

    def caustics(self, length: mi.Float64) -> mi.UInt32:
        """How many times the cross-section passes through zero within ``length``, which is finite."""
        c0, c1, c2 = self.area()
        once = c0 * (c0 + length * (c1 + length * c2)) < 0
        # A wavefront's two focal lines are always real, so a minimum within the length means that both were passed.
        twice = (c0 * c2 > 0) & (c1 * c2 < 0) & (dr.abs(c1) < 2 * length * dr.abs(c2))
        return dr.select(once, mi.UInt32(1), dr.select(twice, mi.UInt32(2), 0))


@dataclass
class BranchedRays:
    """Rays at the start of a straight stretch, with what they have accumulated since their launch.

    Attributes:
        tube: Their origins and directions.
        ray_offset: The offset that keeps each ray off the face that it has just left.
        fresnel: The product of the interfaces' amplitude factors.
        optical_depth: The complex optical depth. The power falls as exp(-real part).
        path: The optical path length, in scene units.
        caustics: The number of caustics passed.
    """

    tube: Tube
    ray_offset: mi.Vector3f
    fresnel: mi.Complex2f
    optical_depth: mi.Complex2f
    path: mi.Float64
    caustics: mi.UInt32

    @staticmethod
    def starting(tube: Tube, ray_offset: mi.Vector3f) -> BranchedRays:
        return BranchedRays(tube, ray_offset, mi.Complex2f(1, 0), mi.Complex2f(0, 0), mi.Float64(0), mi.UInt32(0))

    @property
    def power(self) -> mi.Float:
        return (self.fresnel.real**2 + self.fresnel.imag**2) * dr.exp(-self.optical_depth.real)


@dataclass
class Generation:
    """The n rays that have had equally many events at interfaces.

    Attributes:
        rays: The rays just after their last event.
        stretch: Their flight to the next interface.
        root: For each ray, the launched ray from which it stems.
        parent: For each ray, its row in the previous generation.
        surface: The label of the surface at which each ray's last event happened.
        reflected: Whether each ray's last event was a reflection.
    """

    rays: BranchedRays
    stretch: Stretch
    root: Array
    parent: Array
    surface: Array
    reflected: Array

    def __len__(self) -> int:
        return len(self.root)

    def download(self, values: object) -> Array:
        return download(values, len(self))


def echo_threshold(threshold: float) -> float:
    """The least amplitude of an echo that is followed.

    It is ``FAINTEST_ECHO`` or less, unless the user has raised leg_threshold above its default.
    """
    return min(threshold, FAINTEST_ECHO) if threshold <= LEG_THRESHOLD else threshold


def branch(
    flight: Flight,
    rays: BranchedRays,
    size: int,
    threshold: float,
    most_events: int,
    most_reflections: int = 32,
    for_mean: bool = False,
    on_patches: bool = False,
) -> Iterator[Generation]:
    """Traces ``size`` rays through the interfaces, and yields one generation after each event.

    A refraction is always followed. A reflection is followed if its amplitude is ``threshold`` or more. With
    ``for_mean``, a ray's first reflection is an echo, and only needs to reach ``echo_threshold``. With ``on_patches``,
    rays bend on the curved patches of a smooth mesh, so that their phases match their directions.
    """
    first_threshold = echo_threshold(threshold) if for_mean else threshold
    caster = flight.caster
    root = parent = np.arange(size)
    surface, reflected = np.zeros(size, int), np.zeros(size, bool)
    reflections = np.zeros(size, int)
    for _ in range(most_events + 1):
        dr.eval(rays)
        origin, direction = rays.tube.origins[0], rays.tube.directions[0]
        stretch = flight.stretch(origin, direction, mi.Float64(dr.inf), rays.ray_offset, mi.Bool(True))
        dr.eval(stretch)
        generation = Generation(rays, stretch, root, parent, surface, reflected)
        yield generation

        interface = flight.interface(stretch.hit, origin + direction * stretch.hit.distance, direction)
        goes_on = stretch.hit.found & ~stretch.masked & (interface.cos_in > 0)
        passes = goes_on & ~interface.total
        returning = dr.select(goes_on, rays.power * dr.exp(-stretch.optical_depth.real) * interface.reflectance, 0)
        met = caster.surface[stretch.hit.face]
        dr.eval(passes, returning, met)
        through = np.flatnonzero(generation.download(passes))
        is_strong = generation.download(returning) >= np.where(reflections, threshold, first_threshold) ** 2
        back = np.flatnonzero(is_strong & (reflections < most_reflections))
        parent = np.concatenate([through, back])
        if not len(parent):
            return
        root, surface = root[parent], generation.download(met)[parent]
        reflected = np.arange(len(parent)) >= len(through)
        reflections = reflections[parent] + reflected
        rows = upload(mi.UInt32, parent)
        rays = (_cross_patch if on_patches else _cross)(
            flight, take(rays, rows), take(stretch, rows), upload(mi.Bool, reflected)
        )


def tube_at_hit(rays: BranchedRays, stretch: Stretch) -> Tube:
    """The rays' tubes at the face where their stretch ends."""
    return rays.tube.moved_to(rays.tube.origins[0] + rays.tube.directions[0] * stretch.hit.distance, stretch.hit.normal)


def _cross(flight: Flight, rays: BranchedRays, stretch: Stretch, reflects: mi.Bool) -> BranchedRays:
    """The rays after they are reflected or refracted at the end of their stretch."""
    hit, tube = stretch.hit, tube_at_hit(rays, stretch)
    interfaces = tube.interfaces(partial(flight.interface, hit))
    return BranchedRays(
        tube=tube.bent(interfaces, reflects),
        ray_offset=dr.select(reflects, -hit.ray_offset, hit.ray_offset),
        fresnel=rays.fresnel * interfaces[0].amplitude(reflects),
        optical_depth=rays.optical_depth + stretch.optical_depth,
        path=rays.path + flight.caster.index[hit.before] * hit.distance,
        caustics=rays.caustics + (rays.tube.caustics(hit.distance) if len(interfaces) > 1 else 0),
    )


def _cross_patch(flight: Flight, rays: BranchedRays, stretch: Stretch, reflects: mi.Bool) -> BranchedRays:
    """As ``_cross``, but each ray bends where it meets ``Caster.patch``."""
    hit, caster, tube = stretch.hit, flight.caster, tube_at_hit(rays, stretch)
    origins, interfaces, lengths = [], [], []
    for start, direction in zip(tube.origins, tube.directions, strict=True):
        length, cosine = mi.Float64(0), dr.dot(direction, hit.normal)
        for _ in range(_NEWTON_STEPS):
            height, normal = caster.patch(hit, start + (direction - hit.normal * cosine) * length)
            length += (height - length * cosine) * dr.dot(normal, hit.normal) / dr.dot(normal, direction)
        origins.append(start + direction * length)
        interfaces.append(Interface.of(direction, normal, caster.index_ratio(hit)))
        lengths.append(length)
    # The next ray is cast from the flat triangle, lest it meet that triangle or a neighbour again.
    offset = dr.select(reflects, -hit.ray_offset, hit.ray_offset) + mi.Vector3f(tube.origins[0] - origins[0])
    is_sound = (interfaces[0].cos_in > 0) & (reflects | ~interfaces[0].total)
    return BranchedRays(
        tube=Tube(origins, tube.directions).bent(interfaces, reflects),
        ray_offset=offset,
        fresnel=dr.select(is_sound, rays.fresnel * interfaces[0].amplitude(reflects), 0),
        optical_depth=rays.optical_depth + stretch.optical_depth,
        path=rays.path + caster.index[hit.before] * (hit.distance + lengths[0]),
        caustics=rays.caustics,
    )
