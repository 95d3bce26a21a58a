"""Russian roulette on terms that add next to nothing, before their many legs are traced.

A term is kept with a probability that follows its power at a few probe endpoints, and is then boosted to make
up for the others. No probability is 0, so the result is unbiased however badly the probes choose.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, Column, count_up, download, power, split_lanes, take, upload
from ..model.endpoints import Endpoints
from ..model.problem import Problem
from .connections import Connector
from .legs.clusters import cluster, leaders
from .legs.interface import Legs
from .walk import Vertex, Walks

_MOST_PROBES = 8
_LEAST_CHANCE = 0.02
# Terms below this share of a typical strong one are at risk; the variance grows by that share at most.
_WEAK = 0.1
# In a camera's field a term costs far more than a walk, so both limits are harsher by this factor.
_HARSHNESS = 6

Densities = Callable[[Connector], tuple[Any, Any]]  # of each vertex as a start: with its direction, and without


def choose_probes(problem: Problem) -> tuple[Array, Array] | None:
    """Sources and views that stand for the rest, if so few do that probing pays."""

    def representatives(endpoints: Endpoints, resolution: float) -> Array:
        some = np.unique(np.linspace(0, len(endpoints) - 1, 4001).astype(int))
        sample = endpoints.take(some)
        return some[leaders(sample, cluster(sample, problem.indices_at(sample), problem.boundary, resolution))]

    if problem.boundary.has_curved_interfaces or (problem.settings.max_depth == 1 and problem.views.pupil is None):
        return None
    if problem.views.pupil is not None:
        # A camera has so many directions that probing always pays.
        return representatives(problem.sources, 0.2), representatives(problem.views, 0.3)
    legs = (len(problem.sources) + len(problem.views)) * problem.settings.frame_count
    for resolution in (0.05, 0.2):
        sources, views = (representatives(endpoints, resolution) for endpoints in (problem.sources, problem.views))
        if len(sources) + len(views) <= min(_MOST_PROBES, legs / 4):
            return sources, views
    return None


class Pruner:
    def __init__(
        self,
        sources: Legs,
        views: Legs,
        connector: Callable[[Vertex], Connector],
        pilot: Iterable[Walks],
        problem: Problem,
        densities: Densities | None,
    ):
        """Without ``densities``, walks are taken to begin as the probe sources' light falls."""
        self._densities, min_depth = densities, problem.settings.min_depth
        harshness = _HARSHNESS if problem.views.pupil is not None and problem.settings.is_field else 1
        self._least_chance = _LEAST_CHANCE / harshness
        self._sources, self._views, self._connector, self._min_depth = sources, views, connector, min_depth
        pilot = list(pilot)
        lights = [self._light(walks).numpy()[walks.first_rows] for walks in pilot]
        self._floor = dr.opaque(mi.Float, 1e-3 * float(np.mean(np.concatenate(lights or [[0]]))) + 1e-30)
        moments = np.zeros((2, views.size))
        for walks in pilot:
            powers = self._powers(walks).numpy().reshape(-1, views.size).astype(float)
            moments += [powers.sum(axis=0), np.square(powers).sum(axis=0)]
        # Where the pilot saw no light, everything is kept.
        inverses = np.where(moments[1] > 0, moments[0] / np.maximum(harshness * _WEAK * moments[1], 1e-300), 1e30)
        self._inverse_thresholds = Column(mi.Float, np.minimum(inverses, 1e30))

    def prune(self, walks: Walks) -> Walks | None:
        vertices, size, probes = walks.vertices, walks.size, self._views.size
        strengths = self._powers(walks) * self._inverse_thresholds[split_lanes(size, probes)[1]]
        chance = dr.clip(dr.block_reduce(dr.ReduceOp.Max, strengths, probes), self._least_chance, 1)
        boost, row = dr.select(vertices.tickets.z < chance, 1 / chance, 0), count_up(size)
        # Later terms need their first vertex, whether or not its own term survives.
        needed = dr.zeros(mi.Bool, size)
        dr.scatter(needed, True, row + 1 - vertices.depth, boost > 0)
        dr.eval(needed, boost)
        rows = dr.compress(needed | (boost > 0))
        if not dr.width(rows):
            return None
        kept = take(replace(vertices, weight=vertices.weight * boost), rows)
        alive = take(needed, upload(mi.UInt32, walks.first_rows))
        dr.eval(kept, alive)
        lengths = np.diff(np.flatnonzero(kept.depth.numpy() == 1), append=dr.width(rows))
        return Walks(kept, walks.indices[download(alive, len(walks.indices))], lengths, walks.cut)

    def _light(self, walks: Walks) -> mi.Float:
        light = dr.block_sum(
            power(self._connector(walks.vertices).connect(self._sources).amplitudes), self._sources.size
        )
        dr.eval(light)
        return light

    def _powers(self, walks: Walks) -> mi.Float:
        """Lanes of vertices x probe views: about the power of each term."""
        connector, sources, probes = self._connector(walks.vertices), self._sources.size, self._views.size
        light, seen = self._light(walks), power(connector.connect(self._views).amplitudes)
        starts = None if self._densities is None else [mi.Float(part) for part in self._densities(connector)]
        start = light + self._floor / 2 if starts is None else starts[0]
        dr.eval(seen, starts)
        row, probe = split_lanes(connector.size, probes)
        depth, own_light = take([walks.vertices.depth, light], row)
        first_light, first_seen = take(light, row + 1 - depth), take(seen, (row + 1 - depth) * probes + probe)
        powers = (first_light * seen + own_light * first_seen) / (take(start, row + 1 - depth) + take(start, row))
        if self._min_depth > 1:
            return dr.select(depth >= self._min_depth, powers, 0)
        first = upload(mi.UInt32, walks.first_rows)
        once = power(connector.single(first, connector.tabulate_all(first, self._sources), self._views, paired=False))
        arriving = (
            connector.irradiance(first, self._sources) + self._floor if starts is None else take(starts[1], first)
        )
        dr.eval(once, arriving, powers)
        walk, probe = split_lanes(len(walks.indices), probes)
        total = sum(take(once, (walk * sources + source) * probes + probe) for source in range(sources))
        dr.scatter(powers, total / take(arriving, walk), take(first, walk) * probes + probe)
        return powers
