"""Where each endpoint's light first collides. Diffusion theory takes those places as its sources and detectors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, download, upload, upload_vectors
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.free_waves import Rays
from mi_speckle.paths.probe import Emit, probe, rays_each
from mi_speckle.problem.problem import Problem

_RAYS, _FEWEST_RAYS = 2**16, 2**13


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


def first_collisions(problem: Problem, emit: Emit, rays: Rays) -> list[FirstCollisions | None]:
    """For each endpoint of ``rays``, or None if its light misses the media. ``emit`` starts the photons."""
    count = len(rays.powers)
    endpoints = rays_each(count, max(_FEWEST_RAYS, _RAYS // count))
    probed, paths = (
        probe(problem.built(flight_of), emit, endpoints, mi.PCG32(endpoints.size)),
        np.zeros(endpoints.shape),
    )
    if problem.settings.gates:
        ends = (upload_vectors(part.reshape(-1, 3)) for part in (probed.position, probed.direction))
        paths = download(rays.path_at(upload(mi.UInt32, endpoints), *ends), paths.size).reshape(paths.shape)
    return [
        FirstCollisions(points[found], directions[found], path=float(np.median(own[found]))) if found.any() else None
        for points, directions, own, found in zip(probed.position, probed.direction, paths, probed.found, strict=True)
    ]
