"""How much of the light passes between parallel flat faces. Its reflections there interfere, which photons ignore."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Column, count_up, download, spaced_indices
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.free_waves import FreeRays
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem

_MOST_ENDPOINTS, _RAYS_EACH = 16, 1024
_INTERFACES = 4  # followed along each ray
_PARALLEL = 1e-4  # radians


@dataclass(frozen=True)
class ParallelFaces:
    share: float = 0.0  # the largest share of any source's light that passes between parallel faces
    ripple: float = 0.0  # the RMS of the fringes in the variance, over the sources and the views


def survey_parallel_faces(problem: Problem) -> ParallelFaces:
    boundary = problem.boundary
    is_plane = boundary.refracts & ~boundary.faces.is_curved & (boundary.faces.finish == 0)
    if not is_plane.any():
        return ParallelFaces()
    ends = [e.take(spaced_indices(len(e), _MOST_ENDPOINTS)) for e in (problem.sources.reversed(), problem.views)]
    (shares, sources), (_, views) = (_follow(part, problem, Column(mi.Bool, is_plane)) for part in ends)
    return ParallelFaces(float(shares.max()), float(np.sqrt(np.mean(sources**2) + np.mean(views**2))))


def _follow(endpoints: Endpoints, problem: Problem, is_plane: Column) -> tuple[np.ndarray, np.ndarray]:
    flight, size = problem.built(flight_of), len(endpoints) * _RAYS_EACH
    point, direction, _ = FreeRays(endpoints, problem).draw(count_up(size) // _RAYS_EACH, mi.PCG32(size))
    endless, surface = mi.Float64(dr.inf), flight.caster.surface
    run = flight.stretch(point, direction, endless, mi.Vector3f(0), mi.Bool(True))
    met = run.hit.found & ~run.masked
    going, power, between, ripple = met, mi.Float(1), mi.Float(0), mi.Float(0)
    for _ in range(_INTERFACES - 1):
        near = run.hit
        point = point + direction * near.distance
        first = flight.interface(near, point, direction)
        direction = first.onward(first.total)
        ray_offset = dr.select(first.total, -near.ray_offset, near.ray_offset)
        run = flight.stretch(point, direction, endless, ray_offset, going)
        far, going = run.hit, going & run.hit.found & ~run.masked
        facing = going & ~first.total & is_plane[near.face] & is_plane[far.face]
        facing &= dr.norm(near.normal - far.normal) < _PARALLEL
        far_point = point + direction * far.distance
        second = flight.interface(far, far_point, direction)
        back = flight.stretch(far_point, second.onward(mi.Bool(True)), endless, -far.ray_offset, facing)
        returns = facing & back.hit.found & (surface[back.hit.face] == surface[near.face])
        echo = dr.sqrt(first.reflectance * second.reflectance) * dr.exp(-run.optical_depth.real)
        between, ripple = dr.maximum(between, dr.select(facing, power, 0)), ripple + dr.select(returns, power * echo, 0)
        power = power * dr.exp(-run.optical_depth.real)
        dr.eval(point, direction, run, going, power, between, ripple, met)
    count, *sums = (download(part, size).reshape(-1, _RAYS_EACH).sum(axis=1) for part in (met, between, ripple))
    return sums[0] / np.maximum(count, 1), 2**0.5 * sums[1] / np.maximum(count, 1)
