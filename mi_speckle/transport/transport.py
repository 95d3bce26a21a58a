"""From a range of walks to their terms, in chunks of bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, Column, count_up, download, download_matrix, phasor, take, upload, upload_vectors
from ..model.problem import Problem
from .beam_order import refined
from .connections import Connection, Connector
from .flight import Flight
from .frames import Frames, Motions
from .legs.beam import BeamLegs
from .legs.choice import checked_legs
from .legs.envelope import EnvelopeLegs
from .legs.interface import Legs
from .legs.stop import stopped
from .pruning import Pruner, choose_probes
from .rows import Rows
from .scattering import Scattering
from .starts import Starts
from .term_source import LEGS_IN_MEMORY, PILOT_SEED
from .terms import Terms
from .walk import Vertex, Walker, Walks, ranges_within

_PILOT_WALKS = 2048
_ROWS_WORTH_A_CHUNK = 2**18


class Transport:
    """A ``TermSource`` that joins every vertex to the endpoints by legs."""

    def __init__(self, problem: Problem):
        self.problem, settings = problem, problem.settings
        self._flight = Flight(problem.boundary, problem.caster)
        scattering = self._scattering = Scattering(problem.boundary)
        self._starts = Starts(problem, self._flight, self._scattering)
        self._walker = Walker(self._flight, self._scattering, self._starts, settings)
        self.frames = Frames(problem, Motions(scattering.velocity, scattering.diffusion, scattering.diffuses))
        # Flux-normalised fields: a solid angle inside index n counts n^2 times, or n times in 2D.
        self._etendue = problem.boundary.indices ** (settings.dimension - 1)
        self._etendues = Column(mi.Float64, self._etendue)
        # A beam launches as the plane wave along its axis, and a camera has no stop until it is given one.
        self._launching_sources, self._open_views, self.audit = checked_legs(problem, self._flight)
        self._launching_views = self._open_views.subset(self._starts.views) if len(self._starts.views) else None
        self.sources, self.views = self._launching_sources, stopped(self._open_views, problem)
        if problem.sources.has_beams:
            self.sources = self._beam_legs()
        self._pruner = self._choose_pruner()

    def probes(self, rows: Array) -> Legs:
        return stopped(self._open_views.subset(rows), self.problem, rows, snug=True)

    def terms(
        self, indices: range, seed: int, views: int | None = None, note_cut: Callable[[int], None] = lambda _: None
    ) -> Iterator[Terms]:
        pairs = self.problem.pair_count if views is None else self.sources.size * views
        legs = self.sources.size * self.sources.load + (views or self.views.size) * self.views.load
        for walks in self._kept(self._walker.walks(indices, seed), note_cut):
            first, walk = (np.repeat(part, walks.lengths) for part in (walks.first_rows, walks.indices))
            # A row costs about as much memory as eight legs before it has any.
            costs = np.full(len(walk), 8 + legs)
            costs[walks.first_rows] += pairs * (download(walks.vertices.weight, len(walk))[walks.first_rows] > 0)
            for part in ranges_within(costs, LEGS_IN_MEMORY):
                yield self._chunk(walks, part, first, walk, seed)

    def single_terms(self, region: int, points: Array, tickets: Array) -> Array:
        """Points x pairs: single scattering per unit volume at those of the points that lie in a region."""
        problem, media = self.problem, self._flight.media
        inside = download(problem.caster.region_at(upload_vectors(points), mi.Bool(True)), len(points)) == region
        size = int(inside.sum())
        if not size:
            return np.empty((0, problem.pair_count), np.complex64)
        position, regions = upload_vectors(points[inside]), upload(mi.UInt32, np.full(size, region))
        kinds = self._scattering.draw_type(regions, position, upload(mi.Float, tickets[inside]))
        sigma_s = media.sigma_t(regions, position) * media.albedo(regions, position)
        dr.eval(kinds, sigma_s)
        connector = self._connector(
            Vertex(position, mi.Vector3f(0), regions, kinds, mi.Vector3f(0), mi.UInt32(1), sigma_s)
        )
        rows = count_up(size)
        terms = connector.single(rows, connector.tabulate_all(rows, self.sources), self.views, problem.settings.paired)
        gains = np.sqrt(download(sigma_s, size) / self._etendue[region], dtype=np.float32)
        return download_matrix(terms, size, problem.pair_count) * gains[:, None]

    def _kept(self, parts: Iterator[Walks], note_cut: Callable[[int], None]) -> Iterator[Walks]:
        """What pruning leaves. Small remains are joined, since each chunk has its overheads and its FFTs."""
        held: list[Walks] = []
        for all_walks in parts:
            note_cut(all_walks.cut)
            walks = all_walks if self._pruner is None else self._pruner.prune(all_walks)
            held += [walks] if walks else []
            if sum(part.size for part in held) >= _ROWS_WORTH_A_CHUNK:
                yield Walks.join(held)
                held = []
        if held:
            yield Walks.join(held)

    def _beam_legs(self) -> BeamLegs:
        ends = self.problem.sources.reversed()
        beams = BeamLegs.to(ends, self.problem, self._flight, self._launching_sources, to_scatterers=True)
        for walks in self._walker.walks(range(_PILOT_WALKS), PILOT_SEED):
            starts = self._connector(take(walks.vertices, upload(mi.UInt32, walks.first_rows)))
            weights = mi.Float64(starts.vertices.weight) / self._densities(starts)[0]
            return refined(beams, starts, download(weights, starts.size))
        return beams

    def _choose_pruner(self) -> Pruner | None:
        problem = self.problem
        has_camera = problem.views.pupil is not None
        probes = choose_probes(problem) if self._launching_views is None or has_camera else None
        if probes is None:
            return None
        pilot = self._walker.walks(range(_PILOT_WALKS), PILOT_SEED)
        sources, views = self._launching_sources.subset(probes[0]), self.probes(probes[1])
        if problem.sources.has_beams:
            sources = EnvelopeLegs(sources, self._starts.launcher, probes[0])
        densities = self._densities if has_camera or problem.sources.has_beams else None
        return Pruner(sources, views, self._connector, pilot, problem, densities)

    def _connector(self, vertices: Vertex) -> Connector:
        return Connector(vertices, self._scattering, self._starts)

    def _chunk(self, walks: Walks, part: slice, first: Array, walk: Array, seed: int) -> Terms:
        settings = self.problem.settings
        # A walk that began in an earlier chunk lends its first vertex.
        lent = int(first[part.start] != part.start)
        span = slice(part.start - lent, part.stop)
        size, local_first = span.stop - span.start, np.maximum(first[span] - span.start, 0)
        row, first_row = count_up(size), upload(mi.UInt32, local_first)
        start, lender, lends = (dr.opaque(mi.UInt32, int(n)) for n in (span.start, first[part.start], lent))
        vertices = take(walks.vertices, dr.select(row < lends, lender, start + row))
        dr.eval(vertices)
        connector = self._connector(vertices)
        launched = connector.connect(self._launching_sources, first_launcher=0)
        lit = launched if self.sources is self._launching_sources else connector.connect(self.sources)
        gain, single_gain = self._gains(vertices, *self._densities(connector, launched), first_row)
        single_gain = dr.select(row < lends, 0, single_gain)
        phase, twin = (phasor(mi.Float64(vertices.tickets[n])) for n in range(2))
        twin = mi.Complex2f(1, 0) if settings.reverse_paths else twin
        dr.eval(lit.amplitudes, gain, single_gain, phase, twin)
        later, singles = (np.flatnonzero(download(part, size) != 0) for part in (gain, single_gain))
        return Terms(
            connector=connector,
            sources=self.sources,
            views=self.views,
            paired=settings.paired,
            rows=Rows(walk[span], local_first, later, singles),
            first=first_row,
            source=lit.amplitudes,
            gain=mi.Complex2f(gain, 0),
            single_gain=single_gain,
            twin=twin,
            phase=phase,
            seed=seed,
            wavelength=settings.wavelength,
        )

    def _densities(self, connector: Connector, launched: Connection | None = None) -> tuple[mi.Float64, mi.Float64]:
        """With which walks begin at each vertex, over sigma_s: with its direction, and without."""
        vertices, launchers = connector.vertices, [launched or connector.connect(self._launching_sources, 0)]
        if self._launching_views is not None:
            launchers.append(connector.connect(self._launching_views, first_launcher=self.sources.size))
        even = mi.Float64(self._starts.even_density(vertices.region, vertices.position))
        albedo = mi.Float64(dr.maximum(self._flight.media.albedo(vertices.region, vertices.position), 1e-30))
        start = sum((mi.Float64(c.start_density) for c in launchers), even / self.problem.boundary.full_angle) / albedo
        position = sum((mi.Float64(c.position_density) for c in launchers), even) / albedo
        dr.eval(start, position)
        return start, position

    def _gains(
        self, vertices: Vertex, start: mi.Float64, position: mi.Float64, first: mi.UInt32
    ) -> tuple[mi.Float, mi.Float]:
        """The roots of each vertex's weight in multiple and in single scattering."""
        min_depth, etendue = self.problem.settings.min_depth, self._etendues[vertices.region]
        # The two-sided weight: either end of the sub-path could have begun it.
        both_ways, weight = etendue * take(start, first) + take(etendue, first) * start, mi.Float64(vertices.weight)
        return (
            mi.Float(dr.select(vertices.depth >= max(2, min_depth), dr.sqrt(weight / both_ways), 0)),
            mi.Float(dr.select((vertices.depth == 1) & (min_depth == 1), dr.sqrt(weight / (etendue * position)), 0)),
        )
