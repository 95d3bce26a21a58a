"""Next-event estimation: every vertex of a walk is joined to every endpoint by its legs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, Column, count_up, download, phasor, take, upload, upload_vectors
from mi_speckle.estimators.roulette import EnvelopeLegs, Roulette, ScanRoulette, Thresholds
from mi_speckle.legs.audit import Audit
from mi_speckle.legs.beamlets.launches import beamlet_launches
from mi_speckle.legs.choice import legs_to_launchers, legs_to_views, source_legs, view_legs
from mi_speckle.legs.interface import Legs
from mi_speckle.legs.perturbation import dispersed
from mi_speckle.paths.flight import flight_of
from mi_speckle.paths.guiding.walker import GuidedWalker
from mi_speckle.paths.replay import Rerun
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.paths.starts import Launches, Starts
from mi_speckle.paths.stepper import Stepper
from mi_speckle.paths.walk import Vertex, Walker, Walks, ranges_within
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.connections import Connection, Connector
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.factors import Rows
from mi_speckle.terms.frames import Frames
from mi_speckle.terms.imaging import blurs_of
from mi_speckle.terms.terms import Terms


@dataclass(frozen=True)
class LegTuning:
    """What the pilots found. None of it changes what the estimate converges to, beyond the legs that are missed."""

    launches: Launches
    efforts: tuple[int, int]  # of the search for legs to the sources, and to the views
    audit: Audit
    order: Any = 1  # of the sources' legs, or a tuple with one for each group of sources
    roulette: Thresholds | None = None
    is_guided: bool = False

    @property
    def is_scan(self) -> bool:
        """Whether it is for many confocal beams, of which each vertex meets a few."""
        return self.roulette is not None and not self.roulette.sources

    @property
    def finds_roots(self) -> bool:
        """Whether any legs are solved for. Those of traced beamlets are not, so they need no audit."""
        return self.audit.checked > 0


_LIT_BEAMS = 24  # straight legs that take as much memory as those of one vertex in a scan


class NextEventEstimator(Estimator[Walks]):
    def __init__(self, problem: Problem, tuned: LegTuning):
        self.problem, settings = problem, problem.settings
        self._flight, scattering = problem.built(flight_of), problem.built(scattering_of)
        self._in_beams = beamlet_launches(problem.sources, problem, tuned.order)
        self._scattering, self._starts = scattering, problem.built(Starts, tuned.launches, self._in_beams)
        self.walker: Walker | GuidedWalker = (
            GuidedWalker(problem, self._starts) if tuned.is_guided else Walker(problem, self._starts)
        )
        self.frames = Frames(problem, scattering.motions)
        # Flux-normalised fields: a solid angle inside index n counts n^2 times, or n times in 2D.
        self._eta_squared = Column(mi.Float64, problem.boundary.indices ** (settings.dimension - 1))
        # Walks are launched as from plain directions and points, whatever shapes or filters their light.
        self._launching_sources: Legs = self._in_beams or problem.built(legs_to_launchers, tuned.efforts[0])
        self.open_views = problem.built(legs_to_views, tuned.efforts[1])
        self._launching_views = self.open_views.subset(self._starts.views) if len(self._starts.views) else None
        self.shaped = source_legs(problem.sources, problem, tuned.efforts[0], tuned.order)
        self.sources = dispersed(self.shaped, problem)
        self.views = view_legs(problem.views, problem, self.sources, dispersed(self.open_views, problem))
        self._is_scan = tuned.is_scan
        self.roulette = None if tuned.roulette is None else self._roulette_for(tuned.roulette)

    def sample_paths(self, walks: range, seed: int, note_cut: Callable[[int], None]) -> Iterator[Walks]:
        """What Russian roulette leaves of them. Small remains are joined, since each chunk has its overheads."""
        held: list[Walks] = []
        for kept in self._pruned(walks, seed, note_cut, replayable=False):
            held.append(kept)
            if sum(part.size for part in held) >= tuning.ROWS_WORTH_A_CHUNK:
                yield Walks.join(held)
                held = []
        if held:
            yield Walks.join(held)

    def replayable_paths(
        self, walks: range, seed: int, note_cut: Callable[[int], None]
    ) -> Iterator[tuple[Walks, int, Rerun]]:
        for kept in self._pruned(walks, seed, note_cut, replayable=True):
            assert kept.rerun is not None
            yield kept, kept.size, partial(kept.rerun, kept)

    def _pruned(self, walks: range, seed: int, note_cut: Callable[[int], None], replayable: bool) -> Iterator[Walks]:
        for whole in self.walker.walks(walks, seed, replayable):
            note_cut(whole.cut)
            if kept := whole if self.roulette is None else self.roulette.prune(whole):
                yield kept

    def evaluate(self, paths: Walks, seed: int, views: int | None) -> Iterator[Terms]:
        pairs = self.problem.pair_count if views is None else self.sources.size * views
        legs = self.sources.size * self.sources.load + (views or self.views.size) * self.views.load
        first, walk = (np.repeat(part, paths.lengths) for part in (paths.first_rows, paths.indices))
        # A row costs about as much memory as eight legs before it has any.
        costs = np.full(len(walk), 8 + (_LIT_BEAMS * self.sources.load if views == 0 and self._is_scan else legs))
        costs[paths.first_rows] += pairs * (download(paths.vertices.weight, len(walk))[paths.first_rows] > 0)
        for part in ranges_within(costs, tuning.LEGS_IN_MEMORY):
            yield self._chunk(paths, part, first, walk, seed)

    def first_vertices(self, walks: Walks) -> tuple[Connector, Array]:
        """With their weights in an integral over the medium's scattering."""
        starts = self._connector(take(walks.vertices, upload(mi.UInt32, walks.first_rows)))
        return starts, download(mi.Float64(starts.vertices.weight) / self._densities(starts)[0], starts.size)

    def single_terms(self, region: int, points: Array, uniforms: Array, volume: float) -> Iterator[Terms]:
        """Single scattering at those of the points that lie in a region, each of which stands for a volume."""
        problem, media = self.problem, self._flight.media
        inside = download(problem.caster.region_at(upload_vectors(points), mi.Bool(True)), len(points)) == region
        size = int(inside.sum())
        if not size:
            return
        position, regions = upload_vectors(points[inside]), upload(mi.UInt32, np.full(size, region))
        kinds = self._scattering.draw_type(regions, position, upload(mi.Float, uniforms[inside]))
        across, depth = (dr.zeros(kind, size) for kind in (mi.Vector3f, mi.UInt32))
        history = problem.built(Stepper).new_history() if problem.settings.keeps_history else None
        vertices = Vertex(
            position, across + mi.Vector3f(0, 0, 1), regions, kinds, across, depth + 1, mi.Float(0), history
        )
        dr.eval(vertices)
        # A term is divided by the density with which walks begin, and these points are not drawn with that.
        sigma_s = media.sigma_t(regions, position) * media.albedo(regions, position)
        density = self._densities(self._connector(vertices))[1]
        vertices.weight = mi.Float(density * mi.Float64(sigma_s) * dr.opaque(mi.Float64, volume))
        yield from self.evaluate(Walks(vertices, np.arange(size), np.ones(size, int), 0), 0, None)

    def _roulette_for(self, thresholds: Thresholds) -> Roulette | ScanRoulette:
        problem, source_rows = self.problem, np.array(thresholds.sources)
        if self._is_scan:
            return ScanRoulette(self.shaped, self._connector, problem, self._densities, thresholds)
        sources = self._launching_sources.subset(source_rows)
        if problem.sources.is_confined and self._in_beams is None:
            sources = EnvelopeLegs(sources, self._starts.launcher, source_rows)
        views = self.probes(np.array(thresholds.views)) if thresholds.views else sources
        is_plain = not (problem.sources.is_confined or self._launching_views)
        densities = None if is_plain else self._densities
        # About a tight focus, the few vertices that a camera sees sharply make most of the noise.
        blurs, has_beamlets = blurs_of(problem.views, problem), problem.sources.leg_count > len(problem.sources)
        is_peaked = has_beamlets and problem.settings.is_field
        blurs_at = (
            partial(blurs.of, legs=self.probes(np.array([problem.views.middle]))) if blurs and is_peaked else None
        )
        return Roulette(sources, views, self._connector, problem, densities, thresholds, blurs_at)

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
        lit = launched.amplitudes if self.sources is self._launching_sources else None
        weight_root, single_weight_root = self._mis_weights(vertices, *self._densities(connector, launched), first_row)
        single_weight_root = dr.select(row < lends, 0, single_weight_root)
        phase, twin = (phasor(mi.Float64(vertices.uniforms[n])) for n in range(2))
        # A random phase stops the reversed path from interfering, while the MIS weight still counts on it.
        twin = mi.Complex2f(1, 0) if settings.reverse_paths else twin
        dr.eval(lit, weight_root, single_weight_root, phase, twin)
        later, singles = (np.flatnonzero(download(part, size) != 0) for part in (weight_root, single_weight_root))
        return Terms(
            connector=connector,
            sources=self.sources,
            views=self.views,
            paired=settings.paired,
            rows=Rows(walk[span], local_first, later, singles, span.start),
            first=first_row,
            known_source=lit,
            weight_root=mi.Complex2f(weight_root, 0),
            single_weight_root=single_weight_root,
            twin=twin,
            phase=phase,
            seed=seed,
            wavelength=settings.wavelength,
        )

    def _densities(self, connector: Connector, launched: Connection | None = None) -> tuple[mi.Float64, mi.Float64]:
        """With which walks begin at each vertex, over sigma_s: with its direction, and without."""
        vertices, launchers = connector.vertices, [launched or connector.connect(self._launching_sources, 0)]
        if self._launching_views is not None:
            launchers.append(connector.connect(self._launching_views, first_launcher=self._launching_sources.size))
        uniform = mi.Float64(self._starts.uniform_density(vertices.region, vertices.position))
        albedo = mi.Float64(dr.maximum(self._flight.media.albedo(vertices.region, vertices.position), 1e-30))
        start = (
            sum((mi.Float64(c.start_density) for c in launchers), uniform / self.problem.boundary.full_angle) / albedo
        )
        position = sum((mi.Float64(c.position_density) for c in launchers), uniform) / albedo
        dr.eval(start, position)
        return start, position

    def _mis_weights(
        self, vertices: Vertex, start: mi.Float64, position: mi.Float64, first: mi.UInt32
    ) -> tuple[mi.Float, mi.Float]:
        """The roots of each vertex's weight in multiple and in single scattering.

        The first is the MIS weight 1 / (n_B^2 h(x_1, w_1) + n_1^2 h(x_B, -w_B)), and the second sigma_s / (q(x) n^2).

        Args:
            vertices: Rows of whole walks.
            start: h = q(x) q(w | x) / sigma_s at each, per area and solid angle.
            position: q(x) / sigma_s at each, per area.
            first: The row of each one's first vertex.
        """
        min_depth, eta_squared = self.problem.settings.min_depth, self._eta_squared[vertices.region]
        both_ways, weight = (
            eta_squared * take(start, first) + take(eta_squared, first) * start,
            mi.Float64(vertices.weight),
        )
        return (
            mi.Float(dr.select(vertices.depth >= max(2, min_depth), dr.sqrt(weight / both_ways), 0)),
            mi.Float(
                dr.select((vertices.depth == 1) & (min_depth == 1), dr.sqrt(weight / (eta_squared * position)), 0)
            ),
        )
