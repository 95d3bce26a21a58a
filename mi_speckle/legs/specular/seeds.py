"""Seeds for Newton's method: a fan of tubes from each site, recorded at every interface that it hits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column, count_up, download, mapped, split_lanes, take, tangents, upload
from mi_speckle.geometry.facets import fibonacci_directions
from mi_speckle.legs.interface import Sites
from mi_speckle.legs.specular.newton import newton_step
from mi_speckle.legs.specular.tubes import OPENING, BranchedRays, Tube, branch, tube_at_hit
from mi_speckle.media.phase_functions import rotate_in_plane
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.free_waves import Target

_MOST_EVENTS = 16
_MOST_REFLECTIONS = (2, 4, 10)  # by effort


def fan_size(dimension: int, effort: int) -> int:
    return (24 if dimension == 2 else 48) * 4**effort


@dataclass
class _TubeEnds:
    """Tubes at an interface. Each list holds the main ray's value, and its two changes over one spacing of the fan."""

    index_before: mi.Float
    index_beyond: mi.Float
    point: list[mi.Vector3f]
    normal: list[mi.Vector3f]
    moment: list[mi.Vector3f]  # N x (n d), of the normal N, the index n and the direction d


@dataclass
class Seeds:
    """The seeds of a set of sites.

    Attributes:
        dimension: 2 or 3.
        ends: Each seed's tube at its interface.
        first: Each site's first entry in ``order``.
        order: The numbers of the seeds, sorted by site.
        code: Each seed's events before its interface, as a ``BitProgram`` code.
        ray: Each seed's ray in the fans, as an index into ``directions`` and ``spacings``.
        directions: The direction in which each ray leaves its site.
        spacings: The angle between each ray and its neighbours, in radians.
    """

    dimension: int
    ends: _TubeEnds
    first: Column
    order: Column
    code: Column
    ray: Column
    directions: mi.Vector3d
    spacings: mi.Float64

    @dr.syntax
    def close_to_solutions(self, rows: Array, target: Target, slots: int = 32) -> tuple[Array, Array]:
        """The (lane, seed) pairs whose Newton step is shorter than about one spacing of the fan.

        Each lane is a site in ``rows`` with a target. ``slots`` is the room for each lane's seeds, which grows as
        needed.
        """
        row = upload(mi.UInt32, rows)
        chosen, base, end = dr.empty(mi.UInt32, len(rows) * slots), count_up(len(rows)) * slots, self.first[row + 1]
        entry, count = self.first[row], mi.UInt32(0)
        while dr.hint(entry < end, label="seeds", exclude=[self, target, chosen, base, end]):
            seed = self.order[entry]
            possible, a, b = self._step(seed, target)
            close = possible & (a * a + b * b < 0.8)
            dr.scatter(chosen, seed, base + count, close & (count < slots))
            entry, count = entry + 1, count + dr.select(close, 1, 0)
        dr.eval(count, chosen)
        counts = download(count, len(rows))
        if dr.hint(counts.max() > slots, mode="scalar"):
            return self.close_to_solutions(rows, target, 1 << int(counts.max() - 1).bit_length())
        lane, slot = np.nonzero(np.arange(slots) < counts[:, None])
        return lane, chosen.numpy()[lane * slots + slot]

    def first_guess(self, seed: mi.UInt32, target: Target) -> tuple[mi.UInt32, mi.Vector3d, mi.Vector3d]:
        """A seed's code, its direction after one Newton step, and its direction before that step."""
        _, a, b = self._step(seed, target)
        start, spacing = take([self.directions, self.spacings], self.ray[seed])
        across, up = tangents(start, self.dimension)
        return self.code[seed], dr.normalize(start + (across * mi.Float64(a) + up * mi.Float64(b)) * spacing), start

    def _step(self, seed: mi.UInt32, target: Target) -> tuple[mi.Bool, mi.Float, mi.Float]:
        """Whether the seed's interface could send light to the target, and Newton's step in spacings."""
        tube_end, index = take(self.ends, seed), mi.Float(target.index)
        offset = mi.Vector3f(target.vector) - tube_end.point[0]
        inverse_distance = dr.rsqrt(dr.squared_norm(offset))
        aim = dr.select(target.is_point, offset * inverse_distance, mi.Vector3f(target.vector))
        errors = [
            moment - dr.cross(normal, aim) * index
            for moment, normal in zip(tube_end.moment, tube_end.normal, strict=True)
        ]
        for n in (1, 2):
            turn = dr.cross(tube_end.normal[0], tube_end.point[n] - aim * dr.dot(tube_end.point[n], aim)) * (
                inverse_distance * index
            )
            errors[n] = dr.select(target.is_point, errors[n] + turn, errors[n])
        a, b = newton_step(errors[0], errors[1], errors[2], self.dimension)
        onwards = dr.dot(tube_end.normal[0] + tube_end.normal[1] * a + tube_end.normal[2] * b, aim)
        return (
            ((tube_end.index_beyond == index) & (onwards > -0.1))
            | ((tube_end.index_before == index) & (onwards < 0.1)),
            a,
            b,
        )


def trace_seeds(flight: Flight, sites: Sites, threshold: float, effort: int) -> Seeds:
    """Traces a fan of tubes from each site. Reflections weaker than the amplitude ``threshold`` are dropped."""
    dimension, index = flight.boundary.dimension, flight.caster.index
    count, fan = dr.width(sites), fan_size(dimension, effort)
    tubes, spacings = _fan_out(flight, sites, fan)
    dr.eval(tubes, spacings)
    rays, code = BranchedRays.starting(tubes, mi.Vector3f(0)), np.ones(count * fan, np.int64)
    roots, codes, ends = [], [], []
    generations = branch(flight, rays, count * fan, threshold, _MOST_EVENTS, _MOST_REFLECTIONS[effort])
    for events, generation in enumerate(generations):
        if events:
            code = code[generation.parent] + ((1 + generation.reflected) << (events - 1))
        kept = np.flatnonzero(generation.download(generation.stretch.hit.found))
        roots.append(generation.root[kept])
        codes.append(code[kept])
        if not len(kept):
            continue
        arriving, stretch = take([generation.rays, generation.stretch], upload(mi.UInt32, kept))
        tube, before, beyond = tube_at_hit(arriving, stretch), index[stretch.hit.before], index[stretch.hit.beyond]
        normals = [flight.caster.smooth_normal(stretch.hit, origin) for origin in tube.origins]
        moments = [dr.cross(normal, d) * before for normal, d in zip(normals, tube.directions, strict=True)]
        scale = take(spacings, upload(mi.UInt32, roots[-1])) / OPENING
        linear = [
            [mi.Vector3f(main), *(mi.Vector3f((other - main) * scale) for other in others)]
            for main, *others in (tube.origins, normals, moments)
        ]
        ends.append(_TubeEnds(mi.Float(before), mi.Float(beyond), *linear))
        dr.eval(ends[-1])
    root = np.concatenate(roots)
    order = np.argsort(root, kind="stable")
    sizes = [len(part) for part in roots if len(part)]
    blank = _TubeEnds(mi.Float(0), mi.Float(0), *([mi.Vector3f(0)] * 3 for _ in range(3)))
    return Seeds(
        dimension=dimension,
        ends=mapped(partial(_concatenate, sizes), *ends) if ends else blank,
        first=Column(mi.UInt32, np.searchsorted(root[order], np.arange(count + 1) * fan)),
        order=Column(mi.UInt32, np.append(order, 0)),
        code=Column(mi.UInt32, np.append(np.concatenate(codes), 1)),
        ray=Column(mi.UInt32, np.append(root, 0)),
        directions=tubes.directions[0],
        spacings=spacings,
    )


def _fan_out(flight: Flight, sites: Sites, fan: int) -> tuple[Tube, mi.Float64]:
    """``fan`` uniformly spaced tubes from each site, and their angular spacing.

    They cover all directions, or from outside the bounding sphere only the cone that contains the sphere.
    """
    row, ray = split_lanes(dr.width(sites), fan)
    point = take(sites.position, row)
    centre, radius = flight.boundary.bounding_sphere
    towards = mi.Vector3d(centre.tolist()) - point
    outside = dr.norm(towards) > radius
    axis = dr.select(outside, dr.normalize(towards), mi.Vector3d(0.6, 0, 0.8))
    half_angle = dr.select(outside, dr.safe_asin(radius / dr.norm(towards)), dr.pi)
    if flight.boundary.dimension == 2:
        direction = rotate_in_plane(axis, half_angle * ((2 * mi.Float64(ray) + 1) / fan - 1))
        return Tube.from_point(point, direction, 2), 2 * half_angle / fan
    uniform, narrowing = Column(mi.Vector3d, fibonacci_directions(fan))[ray], dr.sin(half_angle / 2) ** 2
    drop = (1 - uniform.z) * narrowing
    across, up = tangents(axis, 3)
    sideways = (across * uniform.x + up * uniform.y) * dr.sqrt(drop * (2 - drop) / (1 - uniform.z**2))
    return Tube.from_point(point, axis * (1 - drop) + sideways, 3), dr.sqrt(4 * dr.pi * narrowing / fan)


def _concatenate(sizes: list[int], *parts: Any) -> Any:
    """Joins Dr.Jit arrays of scalars or vectors end to end. ``sizes`` gives the number of lanes in each part."""
    if isinstance(parts[0], mi.Vector3f):
        return mi.Vector3f(*(_concatenate(sizes, *components) for components in zip(*parts, strict=True)))
    return dr.concat([part + dr.zeros(mi.Float, size) for part, size in zip(parts, sizes, strict=True)])
