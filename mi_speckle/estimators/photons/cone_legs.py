"""Straight legs from a photon's turns, to endpoints that lie within a cone about its direction.

The cone is the kernel K = e^(-theta^2 / 2 width^2), normalised over all directions, with theta the chord between the
photon's direction and the leg's. A leg carries the root of K. So terms of neighbouring endpoints differ by their phases
alone, and those of distant ones do not overlap.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, singledispatch
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.special import i0e

from mi_speckle.arrays import Array, phasor, take
from mi_speckle.legs.interface import Leg, Legs, Sites, Visit
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.free_waves import Wave, Waves
from mi_speckle.paths.walk import Vertex
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.connections import Connector

CUTOFF = 4  # widths; beyond lies 0.03% of the kernel


@dataclass
class Turn(Vertex):
    """An end of a photon's path. ``arrival`` points away from the path, and ``kind`` is of its nearest particle."""

    ray_offset: mi.Vector3f = None
    # How far behind the turn that particle would seem to lie if the interfaces between were flat.
    apparent_depth: mi.Float = None
    # At a launch, by how much the ray strayed from its wave's own direction, as those of a beam do.
    stray: mi.Vector3f = None


@dataclass
class TurnSites(Sites):
    arrival: mi.Vector3f
    ray_offset: mi.Vector3f
    apparent_depth: mi.Float
    stray: mi.Vector3f


class TurnConnector(Connector):
    def __init__(self, turns: Turn):
        self.vertices, self.size = turns, dr.width(turns.position)
        self.sites = TurnSites(
            turns.position, turns.region, turns.arrival, turns.ray_offset, turns.apparent_depth, turns.stray
        )

    def turning(self, vertex: Vertex, onwards: mi.Vector3f, back: mi.Vector3f | None = None) -> float:
        """The photon has made its turn, and the legs hold the cone."""
        return 1.0


def cone_angle(width: float, dimension: int) -> float:
    """The integral of e^(-theta^2 / 2 width^2) over the sphere or circle."""
    return float(2 * np.pi * (width**2 * -np.expm1(-2 / width**2) if dimension == 3 else i0e(width**-2)))


@singledispatch
def cone_legs(endpoints: Endpoints, problem: Problem, width: float) -> Legs:
    """Hook: the legs from a photon's turns to some endpoints, for cones of a width. Sources come reversed."""
    return ConeLegs(endpoints, problem, width)


class ConeLegs:
    load = 1.0
    most_legs = 1

    def __init__(self, endpoints: Endpoints, problem: Problem, width: float):
        self.size = len(endpoints)
        self._endpoints, self._problem, self._flight, self._width = endpoints, problem, problem.built(flight_of), width
        self._inverse_wavelength = dr.opaque(mi.Float64, 1 / problem.settings.wavelength)
        self._rate = dr.opaque(mi.Float, 1 / (4 * width**2) if width else 0)
        self._peak = dr.opaque(mi.Float, cone_angle(width, problem.settings.dimension) ** -0.5 if width else 1)

    def subset(self, rows: Array) -> ConeLegs:
        return type(self)(self._endpoints.take(rows), self._problem, self._width)

    @cached_property
    def _waves(self) -> Waves:
        return Waves(self._endpoints, self._problem)

    def wave_at(self, endpoint: mi.UInt32, site: TurnSites) -> Wave:
        return self._waves.at(endpoint, site.position)

    def folder(self) -> Callable[..., Any]:
        """``fold``, with its tables made, as they cannot be made within a kernel's loop."""
        self._waves  # noqa: B018
        return self.fold

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        site: TurnSites = take(sites, row)
        wave, arrival = self.wave_at(endpoint, site), mi.Vector3d(site.arrival)
        miss = dr.squared_norm(wave.direction - arrival)
        exponent = mi.Float(miss) * self._rate
        within = (exponent < CUTOFF**2 / 4) & (wave.amplitude > 0)
        ray = dr.normalize(wave.direction + mi.Vector3d(site.stray))
        line = (site.position, ray, wave.distance, site.ray_offset, within)
        run = self._flight.stretch(*line)
        # The photon pivots about the particle's image, not about the interface, so the cone blurs that image little.
        depth = mi.Float64(site.apparent_depth)
        path = wave.path + wave.index * depth * (1 - miss / 2 / (1 + depth * dr.abs(wave.curvature)))
        size = wave.amplitude * self._peak * dr.exp(-exponent)
        value = phasor(path * self._inverse_wavelength + wave.gouy_turns) * size
        leg = Leg(
            found=within & ~run.hit.found & ~run.masked,
            value=self._flight.media.attenuate(value, run.optical_depth),
            direction=mi.Vector3f(wave.direction),
            optical_depth=run.optical_depth.real,
            spread=size * size,
            exit=site.position - arrival * depth,
            path=path,
            retrace=lambda flight: flight.stretch(*line).optical_depth,
        )
        return visit(state, leg)
