"""Straight travel through the regions: sampled for the walk, measured for the legs."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi

from ..arrays import Column
from ..geometry.boundary import Boundary
from ..geometry.casting import Caster

# Ends a ray that rounding has caught on an edge.
MOST_CROSSINGS = 10_000


@dataclass
class Photon:
    position: mi.Vector3d
    direction: mi.Vector3f
    lift: mi.Vector3f  # keeps the next ray off the face just crossed
    region: mi.UInt32
    budget: mi.Float  # optical depth still to go before the next collision
    crossings: mi.UInt32  # faces crossed since the last collision


def free_path(rng: mi.PCG32) -> mi.Float:
    return -dr.log(1 - rng.next_float32())


class Flight:
    def __init__(self, boundary: Boundary, caster: Caster):
        self.caster = caster
        self.sigma_t = Column(mi.Float, boundary.sigma_t)
        self.albedo = Column(mi.Float, boundary.albedo)

    def step(self, photon: Photon, active: mi.Bool) -> tuple[Photon, mi.Bool, mi.Bool]:
        """Move to the collision or to the next face. Also returns: collided, still in the scene."""
        direction = mi.Vector3d(photon.direction)
        hit = self.caster.cast(photon.position, direction, photon.lift, active)
        sigma_t = self.sigma_t[hit.before]
        depth = sigma_t * mi.Float(hit.distance)
        collided = hit.found & (photon.budget < depth)
        distance = dr.select(collided, mi.Float64(photon.budget / sigma_t), hit.distance)
        moved = Photon(
            position=dr.select(hit.found, photon.position + distance * direction, photon.position),
            direction=photon.direction,
            lift=dr.select(collided, 0, hit.lift),
            region=dr.select(collided, hit.before, hit.beyond),
            budget=photon.budget - depth,
            crossings=dr.select(collided, 0, photon.crossings + 1),
        )
        remains = hit.found & (moved.crossings < MOST_CROSSINGS)
        if self.caster.convex is not None:
            remains &= moved.region != 0
        return moved, collided, remains

    def optical_depth(
        self,
        origin: mi.Vector3d,
        direction: mi.Vector3d,
        length: mi.Float64,
        lift: mi.Vector3f,
        general: bool = False,
    ) -> mi.Float:
        """The integral of sigma_t along a segment. It is deterministic: legs take its exponential's root."""
        body = self.caster.convex
        if body is not None and not general:
            span = body.span(origin, direction)
            inside = dr.minimum(span.leave, length) - dr.maximum(span.enter, 0)
            return self.sigma_t[mi.UInt32(body.region)] * mi.Float(dr.maximum(inside, 0))

        def cross(
            active: mi.Bool, travelled: mi.Float64, lift: mi.Vector3f, depth: mi.Float, crossings: mi.UInt32
        ) -> tuple[mi.Bool, mi.Float64, mi.Vector3f, mi.Float, mi.UInt32]:
            hit = self.caster.cast(origin + travelled * direction, direction, lift, active, general)
            inside = dr.select(hit.found, dr.minimum(hit.distance, length - travelled), 0)
            active = hit.found & (travelled + hit.distance < length) & (crossings < MOST_CROSSINGS)
            if body is not None:
                active &= hit.beyond != 0
            depth += self.sigma_t[hit.before] * mi.Float(inside)
            return active, travelled + inside, hit.lift, depth, crossings + 1

        start = (mi.Bool(True), mi.Float64(0), mi.Vector3f(lift), mi.Float(0), mi.UInt32(0))
        return dr.while_loop(start, lambda active, *_: active, cross, label="optical depth")[3]
