"""Where each endpoint's light first collides. Diffusion theory takes those places as its sources and detectors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, count_up, download
from mi_speckle.paths.flight import Photon
from mi_speckle.paths.free_waves import Rays

_RAYS, _FEWEST_RAYS = 2**16, 2**13

Collide = Callable[["mi.UInt32", "mi.PCG32"], "tuple[Photon, mi.Bool]"]  # follows one ray of an endpoint


@dataclass(frozen=True)
class FirstCollisions:
    points: Array
    directions: Array
    dimming: Array | None = None  # of the endpoint's wave at each point, against a typical one
    path: float = 0.0  # the typical optical length from the endpoint, roughly; only gates need it

    def from_point(self, origin: Array) -> FirstCollisions:
        squares = np.square(self.points - origin).sum(axis=1)
        return replace(self, dimming=np.minimum(np.median(squares) / squares, 1))

    @cached_property
    def middle(self) -> Array:
        return np.median(self.points, axis=0)

    @cached_property
    def spread(self) -> float:
        return float(np.median(np.linalg.norm(self.points - self.middle, axis=1)))


def first_collisions(collide: Collide, count: int, timed: Rays | None) -> list[FirstCollisions | None]:
    """None for an endpoint whose rays miss the media. ``timed`` gives their optical lengths, if those are wanted."""
    rays = max(_FEWEST_RAYS, _RAYS // count)
    size = rays * count
    endpoint = count_up(size) // rays
    photon, collided = collide(endpoint, mi.PCG32(size))
    path = mi.Float64(0) if timed is None else timed.path_at(endpoint, photon.position, mi.Vector3d(photon.direction))
    dr.eval(photon.position, photon.direction, path, collided)
    parts = (np.split(download(part, size), count) for part in (photon.position, photon.direction, path, collided))
    return [
        FirstCollisions(at[found], way[found], path=float(np.median(paths[found]))) if found.any() else None
        for at, way, paths, found in zip(*parts, strict=True)
    ]
