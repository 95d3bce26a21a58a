"""Travel through the regions. Walks sample their free flights here, and legs measure their optical depths."""

from __future__ import annotations

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Column
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.geometry.casting import Caster, Hit
from mi_speckle.paths.extinction import Extinction
from mi_speckle.paths.interfaces import Interface
from mi_speckle.paths.replay import Segment
from mi_speckle.problem.problem import Problem

# The limit that ends a ray which is trapped by total reflection, or by rounding on an edge.
MOST_CROSSINGS = 100_000


@dataclass
class Photon:
    """The state of a walk between two steps, in each lane. Lengths are in scene units."""

    position: mi.Vector3d
    direction: mi.Vector3f
    ray_offset: mi.Vector3f  # keeps the next ray off the face just met
    region: mi.UInt32
    depth_left: mi.Float  # optical depth still to go before the next collision
    crossings: mi.UInt32  # faces met since the last collision


@dataclass
class Move:
    """A photon's straight path to its next collision, or to the next face if that comes first."""

    hit: Hit
    position: mi.Vector3d
    optical_depth: mi.Float  # as far as the face
    collided: mi.Bool
    remains: mi.Bool  # whether the photon has neither left the scene nor met a mask

    def leaving(self, photon: Photon, direction: mi.Vector3f, reflected: mi.Bool) -> Photon:
        hit = self.hit
        return Photon(
            position=self.position,
            direction=direction,
            ray_offset=dr.select(self.collided, 0, dr.select(reflected, -hit.ray_offset, hit.ray_offset)),
            region=dr.select(self.collided | reflected, hit.before, hit.beyond),
            depth_left=photon.depth_left - self.optical_depth,
            crossings=dr.select(self.collided, 0, photon.crossings + 1),
        )


@dataclass
class Stretch:
    """A straight run, through any index-matched faces, to an interface or to the end of its length."""

    hit: Hit  # the interface, if it is found; its distance counts from the start of the run
    optical_depth: mi.Complex2f
    masked: mi.Bool


def free_path(rng: mi.PCG32) -> mi.Float:
    return -dr.log(1 - rng.next_float32())


class Flight:
    """Moves photons through the regions, and measures the optical depth of segments."""

    def __init__(self, boundary: Boundary, caster: Caster, detuning: float = 0.0):
        """``detuning`` is 1 / wavelength - 1 / (the wavelength at which the refractive indices are given)."""
        self.boundary, self.caster = boundary, caster
        self.media = Extinction(boundary, detuning)
        self._excess = Column(mi.Float, boundary.group_excesses)
        self.group_index = Column(mi.Float64, boundary.indices + boundary.group_excesses)
        self.refracts = bool(boundary.refracts.any())
        self._depth_of: Callable[..., mi.Complex2f] = self.media.optical_depth

    def measuring(self, measure: Callable[[Segment], mi.Float]) -> Flight:
        """A copy of the flight that sums ``measure(segment)`` over a path's segments in the place of optical depth."""
        other = copy(self)
        other._depth_of = lambda *segment: mi.Complex2f(measure(Segment(*segment)), 0)
        return other

    def group_excess(self, retrace: Callable[[Flight], mi.Complex2f]) -> mi.Float64:
        """A leg's optical length by the group index, minus its optical length by the refractive index."""
        if not self.boundary.group_excesses.any():
            return mi.Float64(0)
        excess = retrace(self.measuring(lambda segment: self._excess[segment.region] * mi.Float(segment.length))).real
        return mi.Float64(dr.select(dr.isfinite(excess), excess, 0))

    def past(self, photon: Photon, move: Move, rng: mi.PCG32) -> Photon:
        """The photon at its move's collision, or else past the move's face, which is taken as smooth."""
        return move.leaving(photon, *self.refract(photon, move, rng.next_float32() if self.refracts else mi.Float(0)))

    def move(self, photon: Photon, active: mi.Bool) -> Move:
        direction = mi.Vector3d(photon.direction)
        hit = self.caster.cast(photon.position, direction, photon.ray_offset, active)
        depth, reach = self.media.march(hit.before, photon.position, direction, hit.distance, photon.depth_left)
        collided = hit.found & (photon.depth_left < depth)
        distance = dr.select(collided, reach, hit.distance)
        position = dr.select(hit.found, photon.position + distance * direction, photon.position)
        remains = hit.found & ~self._masked(photon.position, direction, distance, photon.ray_offset, hit, active)
        return Move(hit, position, depth, collided, remains)

    def short_move(self, photon: Photon, active: mi.Bool, looks_far: mi.Bool) -> Move:
        """The result of ``move``, found faster among many faces: the ray is cast only as far as the collision.

        It relies on ``photon.region`` being right.
        """
        if self.caster.convex is not None:
            return self.move(photon, active)
        origin, direction = photon.position, mi.Vector3d(photon.direction)
        across = dr.opaque(mi.Float64, 2 * self.boundary.clear_radius)
        depth, reach = self.media.march(photon.region, origin, direction, across, photon.depth_left)
        is_short = (photon.depth_left < depth) & ~looks_far
        limit = dr.select(is_short, mi.Float(reach) * 1.001 + dr.norm(photon.ray_offset), dr.largest(mi.Float))
        meets, is_free = self.caster.meets_face(origin + photon.ray_offset, direction, limit, active), Hit.nothing()
        is_free.before = photon.region
        remains = active & is_short & ~self._masked(origin, direction, reach, photon.ray_offset, is_free, active)
        unhindered = Move(is_free, origin + reach * direction, depth, mi.Bool(True), remains)
        return dr.if_stmt((), active & meets, lambda: self.move(photon, mi.Bool(True)), lambda: unhindered)

    @dr.syntax
    def to_collision(self, photon: Photon, rng: mi.PCG32, active: mi.Bool) -> tuple[Photon, mi.Bool]:
        """The photon at its first collision, through any interfaces, and whether it has a collision."""
        flying, collided = mi.Bool(active), mi.Bool(False)
        while dr.hint(flying, label="launch"):
            move = self.move(photon, flying)
            photon, collided = self.past(photon, move, rng), move.collided & move.remains
            flying = move.remains & ~collided & self.may_meet_more(photon)
        return photon, collided

    def may_meet_more(self, photon: Photon) -> mi.Bool:
        is_free = photon.crossings < MOST_CROSSINGS
        return is_free if self.caster.convex is None else is_free & (photon.region != 0)

    def interface(self, hit: Hit, point: mi.Vector3d, direction: mi.Vector3d) -> Interface:
        return Interface.of(direction, self.caster.smooth_normal(hit, point), self.caster.index_ratio(hit))

    def optical_depth(
        self,
        origin: mi.Vector3d,
        direction: mi.Vector3d,
        length: mi.Float64,
        ray_offset: mi.Vector3f,
        general: bool = False,
    ) -> mi.Complex2f:
        """The optical depth of a segment. It is infinite if a mask or an interface blocks the segment."""
        body = self.caster.convex
        if body is not None and not (general or self.refracts or self.boundary.masks):
            span = body.span(origin, direction)
            enter = dr.maximum(span.enter, 0)
            inside = dr.maximum(dr.minimum(span.leave, length) - enter, 0)
            return self._depth_of(mi.UInt32(body.region), origin + direction * enter, direction, inside)
        run = self.stretch(origin, direction, length, ray_offset, mi.Bool(True), general)
        return dr.select(run.hit.found | run.masked, mi.Complex2f(dr.inf, 0), run.optical_depth)

    @dr.syntax
    def stretch(
        self,
        origin: mi.Vector3d,
        direction: mi.Vector3d,
        length: mi.Float64,
        ray_offset: mi.Vector3f,
        active: mi.Bool,
        general: bool = False,
    ) -> Stretch:
        """A ray's straight run through index-matched faces, to the first interface or to the end of ``length``."""

        def advance(last: Hit, travelled: mi.Float64, depth: mi.Complex2f, active: mi.Bool) -> tuple:
            """Goes to the next face. Returns its hit, the distance and depth so far, and whether the run goes on."""
            hit = self.caster.cast(origin + direction * travelled, direction, last.ray_offset, active, general)
            inside = dr.select(hit.found, dr.minimum(hit.distance, length - travelled), 0)
            reached = hit.found & (travelled + hit.distance < length)
            stops = reached & self.caster.refracts(hit) if self.refracts else mi.Bool(False)
            goes_on = reached & ~stops if self.caster.convex is None else reached & ~stops & (hit.beyond != 0)
            depth = depth + self._depth_of(hit.before, origin + direction * travelled, direction, inside)
            last = replace(hit, found=stops, distance=dr.select(stops, travelled + inside, length))
            return last, travelled + inside, depth, goes_on

        hit, going = replace(Hit.nothing(), ray_offset=mi.Vector3f(ray_offset)), mi.Bool(active)
        travelled, depth, crossings = mi.Float64(0), mi.Complex2f(0, 0), mi.UInt32(0)
        if dr.hint(self.boundary.refracts.all(), mode="scalar"):  # the first face ends the run
            hit, travelled, depth, going = advance(hit, travelled, depth, going)
        else:
            while dr.hint(going, label="stretch"):
                hit, travelled, depth, going = advance(hit, travelled, depth, going)
                going, crossings = going & (crossings < MOST_CROSSINGS), crossings + 1
        return Stretch(hit, depth, self._masked(origin, direction, hit.distance, ray_offset, hit, active))

    def _masked(
        self,
        origin: mi.Vector3d,
        direction: mi.Vector3d,
        length: mi.Float64,
        ray_offset: mi.Vector3f,
        hit: Hit,
        active: mi.Bool,
    ) -> mi.Bool:
        if self.boundary.masks is None:
            return mi.Bool(False)
        # A mask that lies on the face ahead counts, on whichever side rounding has put it.
        ray_offsets = mi.Float64(dr.norm(ray_offset) + dr.norm(hit.ray_offset))
        margin = dr.select(hit.found, ray_offsets / dr.maximum(dr.dot(hit.normal, direction), 1e-3), 0)
        return self.caster.meets_mask(origin + mi.Vector3d(ray_offset), direction, length + margin, active)

    def refract(self, photon: Photon, move: Move, sample: mi.Float) -> tuple[mi.Vector3f, mi.Bool]:
        """The direction after a move's face, taken as smooth, and whether the uniform ``sample`` chose reflection."""
        if not self.refracts:
            return photon.direction, mi.Bool(False)
        hit, direction = move.hit, dr.normalize(mi.Vector3d(photon.direction))
        interface = self.interface(hit, move.position, direction)
        reflected = sample < interface.reflectance
        onward = interface.onward(reflected)
        if self.boundary.has_curved_interfaces:
            # Near grazing, a smooth normal can send the ray to the wrong side of its flat triangle.
            wrong = (interface.cos_in <= 0) | ((dr.dot(onward, hit.normal) < 0) != reflected)
            flat = Interface.of(direction, hit.normal, interface.ratio)
            reflected = dr.select(wrong, sample < flat.reflectance, reflected)
            onward = dr.select(wrong, flat.onward(reflected), onward)
        bends = ~move.collided & self.caster.refracts(hit)
        return dr.select(bends, mi.Vector3f(onward), photon.direction), reflected & bends


def flight_of(problem: Problem) -> Flight:
    """The problem's ``Flight``. Call it through ``problem.built``, so that it is made once."""
    settings = problem.settings
    return Flight(problem.boundary, problem.caster, 1 / settings.wavelength - 1 / settings.all_wavelengths[0])


def launched(origin: mi.Vector3d, direction: mi.Vector3d, rng: mi.PCG32) -> Photon:
    return Photon(origin, mi.Vector3f(direction), mi.Vector3f(0), mi.UInt32(0), free_path(rng), mi.UInt32(0))
