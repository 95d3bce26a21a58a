"""Rays from endpoints, followed to their first collisions. Pilots, guides and checks all learn from these."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, download, upload
from mi_speckle.paths.flight import Flight, Photon, launched
from mi_speckle.paths.free_waves import Rays

# Draws a photon for each lane's endpoint, and tells whether the endpoint's light reaches the photon's position.
Emit = Callable[["mi.UInt32", "mi.PCG32"], "tuple[Photon, mi.Bool]"]


@dataclass(frozen=True)
class Probe:
    """Rays on the host. Each array has the axes endpoint and ray, and vectors have a last axis of 3.

    Attributes:
        found: Whether the ray has collided. Only then do the other values count.
        position: The position of the collision, in scene units.
        direction: The unit direction in which the ray arrives at the collision.
        region: The region that contains the collision.
        unbent: Where the ray would be without refraction, at the same distance from its start.
        slant: The least cosine of incidence among the interfaces on the ray's path.
    """

    found: Array
    position: Array
    direction: Array
    region: Array
    unbent: Array
    slant: Array


@dr.syntax
def probe(flight: Flight, emit: Emit, endpoints: Array, rng: mi.PCG32, stops_at_interfaces: bool = False) -> Probe:
    """Follows one ray for each entry of ``endpoints``. With ``stops_at_interfaces``, an interface ends it too."""
    photon, flying = emit(upload(mi.UInt32, endpoints), rng)
    origin, heading = mi.Vector3d(photon.position), mi.Vector3d(photon.direction)
    flying, found, slant = flying & dr.ones(mi.Bool, endpoints.size), mi.Bool(False), mi.Float(1)
    while dr.hint(flying, label="probe"):
        move = flight.move(photon, flying)
        bends = ~move.collided & flight.caster.refracts(move.hit)
        found = move.remains & (move.collided | (bends & stops_at_interfaces))
        cosine = dr.abs(dr.dot(mi.Vector3f(move.hit.normal), photon.direction))
        slant = dr.select(bends & ~found, dr.minimum(slant, cosine), slant)
        photon = flight.past(photon, move, rng)
        flying = move.remains & ~found & flight.may_meet_more(photon)
    unbent = origin + heading * dr.norm(photon.position - origin)
    parts = found, photon.position, photon.direction, photon.region, unbent, slant
    dr.eval(parts)
    on_host = [download(part, endpoints.size) for part in parts]
    return Probe(*(part.reshape(endpoints.shape + part.shape[1:]) for part in on_host))


def rays_each(endpoints: int, rays: int) -> Array:
    """The argument of ``probe`` that gives each endpoint the same number of rays."""
    return np.repeat(np.arange(endpoints)[:, None], rays, axis=1)


def emitter_of(rays: Rays) -> Emit:
    return lambda endpoint, rng: (launched(*rays.draw(endpoint, rng)[:2], rng), mi.Bool(True))
