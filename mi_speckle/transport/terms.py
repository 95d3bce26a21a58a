"""The transport as the estimators see it: chunks of weighted terms, in the order of their walks.

Each vertex gives one term, a vector a over the pairs. The covariance is the sum of a a^H over the terms,
divided by the number of walks; a field is the sum of z a, divided by its root.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, download, take, upload
from ..model.problem import Problem
from .connections import Connector
from .flight import Flight
from .legs.choice import checked_legs, legs_to
from .legs.interface import Sites
from .scattering import Scattering
from .starts import Starts
from .walk import Walker, Walks, ranges_within

_LEGS_IN_MEMORY = 2**22


@dataclass
class Terms:
    """Rows are vertices. A later vertex r, whose walk began at row f = first[r], has the term

        a[s, v] = gain[r] (source[f, s] view[r, v] + twin[r] source[r, s] view[f, v])

    and the first vertex in ``single_rows[n]`` has the term ``single[n]``. Weights are included.
    """

    walk: Array
    first: Array
    source: Array
    view: Array
    gain: Array  # 0 at first vertices
    twin: Array  # 1; or, without reversed paths, a random phase that stops the two from interfering
    phase: Array  # z
    single_rows: Array
    single: Array

    def factors(self, rows: slice) -> tuple[Array, Array, Array, Array]:
        """(source, view) factors of the forward paths, then of the reversed, for the later vertices."""
        later = rows.start + np.flatnonzero(self.gain[rows])
        first, gain = self.first[later], self.gain[later, None]
        return (
            self.source[first] * gain,
            self.view[later],
            self.source[later] * (gain * self.twin[later, None]),
            self.view[first],
        )

    def singles_in(self, rows: slice) -> slice:
        return slice(*np.searchsorted(self.single_rows, [rows.start, rows.stop]))


class Transport:
    def __init__(self, problem: Problem, seed: int):
        self._problem = problem
        self._flight = Flight(problem.boundary, problem.caster)
        scattering = Scattering(problem.boundary)
        self._starts = Starts(problem, self._flight, scattering)
        self._walker = Walker(self._flight, scattering, self._starts, problem.settings.max_depth, seed)
        self._connector = Connector(scattering, self._starts)
        self._sources, self._views, self.audit = checked_legs(problem, self._flight)
        self._launching_views = None
        if len(self._starts.views):
            self._launching_views = legs_to(self._starts.views, problem, self._flight, self.audit.effort)
        # Flux-normalised fields: a solid angle inside index n counts n^2 times, or n times in 2D.
        self._etendue = problem.boundary.indices ** (problem.settings.dimension - 1)
        self.cut_walks = 0

    def terms(self, indices: range) -> Iterator[Terms]:
        legs = sum(legs.size * legs.load for legs in (self._sources, self._views))
        for walks in self._walker.walks(indices):
            self.cut_walks += walks.cut
            first = np.repeat(np.cumsum(walks.lengths) - walks.lengths, walks.lengths)
            walk = np.repeat(np.arange(len(walks.lengths)), walks.lengths)
            is_first = first == np.arange(len(first))
            # A row costs about as much memory as eight legs before it has any.
            costs = 8 + legs + is_first * self._problem.pair_count
            for part in ranges_within(costs, _LEGS_IN_MEMORY):
                yield self._chunk(walks, part, first, walk)

    def _chunk(self, walks: Walks, part: slice, first: Array, walk: Array) -> Terms:
        settings = self._problem.settings
        # A walk that began in an earlier chunk lends its first vertex.
        lent = int(first[part.start] != part.start)
        rows = np.arange(part.start - lent, part.stop)
        rows[0] = first[part.start]
        depth = rows - first[rows] + 1
        local_first = np.maximum(first[rows] - part.start + lent, 0)
        vertices = take(walks.vertices, upload(mi.UInt32, rows))
        dr.eval(vertices)
        sites = Sites(vertices.position, vertices.region)

        sources = self._connector.connect(vertices, sites, self._sources, first_launcher=0)
        views = self._connector.connect(vertices, sites, self._views)
        even = download(self._starts.even_density(vertices.region, vertices.position), len(rows))
        start_density = sources.start_density + even / self._problem.boundary.full_angle
        position_density = sources.position_density + even
        if self._launching_views is not None:
            near = self._connector.connect(vertices, sites, self._launching_views, first_launcher=self._sources.size)
            start_density += near.start_density
            position_density += near.position_density
        albedo = np.maximum(download(self._flight.media.albedo(vertices.region, vertices.position), len(rows)), 1e-30)
        start_density, position_density = start_density / albedo, position_density / albedo

        # The two-sided weight: either end of the sub-path could have begun it.
        etendue, weight = self._etendue[download(vertices.region, len(rows))], walks.weights[walk[rows]]
        both_ways = etendue * start_density[local_first] + etendue[local_first] * start_density
        gain = (depth >= max(2, settings.min_depth)) * np.sqrt(weight / both_ways)
        single_rows = lent + np.flatnonzero((depth[lent:] == 1) & (settings.min_depth == 1))
        single = np.empty((0, self._problem.pair_count), np.complex64)
        if len(single_rows):
            single = self._connector.single(vertices, sites, single_rows, self._sources, self._views, settings.paired)
            single *= np.sqrt(weight / (etendue * position_density))[single_rows, None].astype(np.float32)
        phase, twin = (_unit_phase(turns) for turns in vertices.turns)
        return Terms(
            walk=walks.indices[walk[rows]],
            first=local_first,
            source=sources.amplitudes,
            view=views.amplitudes,
            gain=gain.astype(np.float32),
            twin=np.ones_like(twin) if settings.reverse_paths else twin,
            phase=phase,
            single_rows=single_rows,
            single=single,
        )


def _unit_phase(turns: mi.Float) -> Array:
    angle = 2 * np.pi * np.array(turns)
    return np.cos(angle) + 1j * np.sin(angle)
