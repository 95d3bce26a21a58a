"""Russian roulette on terms that add next to nothing, before their many legs are traced.

A term is kept with a probability that follows its power at a few probe endpoints, and is then boosted to make
up for the others. No probability is 0, so the result is unbiased however badly the probes choose.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, download, power, take, upload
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


def choose_probes(problem: Problem) -> tuple[Array, Array] | None:
    """Sources and views that stand for the rest, if so few do that probing pays."""

    def representatives(endpoints: Endpoints, resolution: float) -> Array:
        some = np.unique(np.linspace(0, len(endpoints) - 1, 4001).astype(int))
        sample = endpoints.take(some)
        return some[leaders(sample, cluster(sample, problem.indices_at(sample), problem.boundary, resolution))]

    if problem.boundary.has_curved_interfaces or problem.settings.max_depth == 1:
        return None
    for resolution in (0.05, 0.2):
        sources, views = (representatives(endpoints, resolution) for endpoints in (problem.sources, problem.views))
        if len(sources) + len(views) <= min(_MOST_PROBES, (len(problem.sources) + len(problem.views)) / 4):
            return sources, views
    return None


class Pruner:
    def __init__(
        self,
        sources: Legs,
        views: Legs,
        connector: Callable[[Vertex], Connector],
        pilot: Iterable[Walks],
        min_depth: int,
    ):
        self._sources, self._views, self._connector, self._min_depth = sources, views, connector, min_depth
        moments = np.zeros((2, views.size))
        for walks in pilot:
            powers = self._powers(walks).astype(float)
            moments += [powers.sum(axis=0), np.square(powers).sum(axis=0)]
        # Where the pilot saw no light, everything is kept.
        self._inverse_thresholds = np.where(moments[1] > 0, moments[0] / np.maximum(_WEAK * moments[1], 1e-300), 1e30)

    def prune(self, walks: Walks) -> Walks | None:
        with np.errstate(over="ignore"):
            chance = np.clip((self._powers(walks) * self._inverse_thresholds).max(axis=1), _LEAST_CHANCE, 1)
        boost = (download(walks.vertices.tickets.z, len(chance)) < chance) / chance
        kept = boost > 0
        # Later terms need their first vertex, whether or not its own term survives.
        kept[walks.first_rows] = alive = np.logical_or.reduceat(kept, walks.first_rows)
        rows = np.flatnonzero(kept)
        if not len(rows):
            return None
        vertices = take(walks.vertices, upload(mi.UInt32, rows))
        dr.eval(vertices)
        lengths = np.add.reduceat(kept, walks.first_rows, dtype=np.int64)[alive]
        return replace(
            walks,
            vertices=vertices,
            indices=walks.indices[alive],
            lengths=lengths,
            depths=walks.depths[rows],
            weights=walks.weights[rows] * boost[rows],
        )

    def _powers(self, walks: Walks) -> Array:
        """Vertices x probe views: about the power of each term, taking h to follow the sources' light."""
        connector, first = self._connector(walks.vertices), walks.first_rows
        light = power(connector.connect(self._sources).amplitudes).sum(axis=1, keepdims=True)
        seen = power(connector.connect(self._views).amplitudes)
        floor = np.float32(1e-3 * light[first].mean() + 1e-30)
        first_light, first_seen = (np.repeat(part[first], walks.lengths, axis=0) for part in (light, seen))
        powers = (first_light * seen + light * first_seen) / (first_light + light + floor)
        if self._min_depth > 1:
            return powers * (walks.depths >= self._min_depth)[:, None]
        once = power(connector.single(first, self._sources, self._views, paired=False))
        arriving = connector.irradiance(first, self._sources)
        powers[first] = once.reshape(len(first), self._sources.size, -1).sum(axis=1) / (arriving[:, None] + floor)
        return powers
