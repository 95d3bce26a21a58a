"""The tracing of a leg from its vertex, once its direction is known. This also checks that nothing blocks it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import phasor
from mi_speckle.geometry.casting import Hit
from mi_speckle.legs.interface import Leg
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.free_waves import Target
from mi_speckle.problem.settings import Settings

_AIM = 1e-3  # radians by which the last stretch may miss; the phase is stationary in that error


class Program(Protocol):
    """What a leg is to do at each interface."""

    def is_over(self, code: mi.UInt32) -> mi.Bool: ...

    def step(self, code: mi.UInt32, hit: Hit) -> tuple[mi.Bool, mi.Bool, mi.UInt32]:
        """Whether the face is the expected one, whether to reflect there, and the code of the remaining program."""


@dataclass
class Trace:
    """The state of a leg that is being traced from its vertex towards its endpoint."""

    valid: mi.Bool
    position: mi.Vector3d
    direction: mi.Vector3d
    ray_offset: mi.Vector3f
    region: mi.UInt32
    code: mi.UInt32
    fresnel: mi.Complex2f
    optical_depth: mi.Complex2f
    path: mi.Float64
    narrowing: mi.Float  # the factor on the irradiance of a plane wave from the endpoint, if all faces are flat


@dataclass
class Followed(Trace):
    retrace: Callable[[Flight], mi.Complex2f]


@dataclass
class Focus:
    """The spreading of a tube of rays between the vertex and the endpoint."""

    spread: mi.Float
    capped_spread: mi.Float  # the spread, limited so that it is finite on a caustic
    caustics: mi.UInt32


class Follower:
    """Traces legs through the interfaces that a ``Program`` prescribes."""

    def __init__(self, flight: Flight, program: Program, settings: Settings):
        self._flight, self._program = flight, program
        self._general = settings.method == "direct"
        self._inverse_wavelength = dr.opaque(mi.Float64, 1 / settings.wavelength)

    def follow(
        self,
        point: mi.Vector3d,
        region: mi.UInt32,
        direction: mi.Vector3d,
        code: mi.UInt32,
        target: Target,
        active: mi.Bool,
    ) -> Followed:
        """Traces a leg from ``point`` in ``direction``, by the program ``code``, to ``target``."""
        start = Trace(
            mi.Bool(active),
            mi.Vector3d(point),
            mi.Vector3d(direction),
            mi.Vector3f(0),
            mi.UInt32(region),
            mi.UInt32(code),
            mi.Complex2f(1, 0),
            mi.Complex2f(0, 0),
            mi.Float64(0),
            mi.Float(1),
        )
        trace = self._through(start, target, self._flight)
        return Followed(**vars(trace), retrace=lambda flight: self._through(start, target, flight).optical_depth)

    @dr.syntax
    def _through(self, start: Trace, target: Target, flight: Flight) -> Trace:
        trace = dr.copy(start)
        while dr.hint(trace.valid & ~self._program.is_over(trace.code), label="follow"):
            trace = self._cross(trace, flight)
        return self._to_target(trace, start.code, target, flight)

    def _to_target(self, trace: Trace, code: mi.UInt32, target: Target, flight: Flight) -> Trace:
        """Adds the last straight stretch to a trace that began with the program ``code``."""
        aim, distance = target.seen_from(trace.position)
        trace.valid &= dr.squared_norm(aim - trace.direction) < _AIM**2
        trace.path += target.path_from(trace.position)
        to_check = trace.valid
        if flight.caster.convex is not None and flight.boundary.masks is None:
            to_check = to_check & ((trace.region != 0) | (code == trace.code))  # nothing else is outside

        def last_stretch() -> tuple[mi.Bool, mi.Complex2f]:
            run = flight.stretch(trace.position, aim, distance, trace.ray_offset, mi.Bool(True), self._general)
            return ~(run.hit.found | run.masked), run.optical_depth

        clear, depth = dr.if_stmt((), to_check, last_stretch, lambda: (mi.Bool(True), mi.Complex2f(0, 0)))
        trace.valid &= clear
        trace.optical_depth += depth
        return trace

    def leg(self, trace: Followed, direction: mi.Vector3d, focus: Focus) -> Leg:
        turns = trace.path * self._inverse_wavelength - 0.25 * mi.Float64(focus.caustics)
        wave = trace.fresnel * phasor(turns) * dr.sqrt(focus.capped_spread)
        spread = focus.spread * (trace.fresnel.real**2 + trace.fresnel.imag**2)
        found = trace.valid & dr.isfinite(spread)
        value, uncapped = self._flight.media.attenuate(wave, trace.optical_depth), focus.capped_spread / focus.spread
        route = (trace.position, trace.path, trace.retrace)
        return Leg(found, value, mi.Vector3f(direction), trace.optical_depth.real, spread, *route, uncapped)

    def _cross(self, trace: Trace, flight: Flight) -> Trace:
        run = flight.stretch(
            trace.position, trace.direction, mi.Float64(dr.inf), trace.ray_offset, mi.Bool(True), self._general
        )
        hit = run.hit
        position = trace.position + trace.direction * hit.distance
        expected, reflects, rest = self._program.step(trace.code, hit)
        interface = flight.interface(hit, position, trace.direction)
        return Trace(
            valid=hit.found & ~run.masked & expected & (reflects | ~interface.total) & (interface.cos_in > 0),
            position=position,
            direction=interface.onward(reflects),
            ray_offset=dr.select(reflects, -hit.ray_offset, hit.ray_offset),
            region=dr.select(reflects, hit.before, hit.beyond),
            code=rest,
            fresnel=trace.fresnel * interface.amplitude(reflects),
            optical_depth=trace.optical_depth + run.optical_depth,
            path=trace.path
            + flight.caster.index[hit.before] * hit.distance
            + flight.caster.bulge(hit, position, interface.cos_in, interface.cos_out, reflects),
            narrowing=trace.narrowing
            * dr.select(reflects, 1, mi.Float(interface.cos_out) / mi.Float(interface.cos_in)),
        )
