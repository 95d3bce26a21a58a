"""From a range of walks to their terms, by photons. A walk is a fixed number of photons."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.sparse import csr_array

from mi_speckle import tuning
from mi_speckle.arrays import (
    Array,
    Column,
    count_up,
    download_matrix,
    grid_clusters,
    phasor,
    power,
    split_lanes,
    take,
    upload,
)
from mi_speckle.estimators.photons.cone_legs import CUTOFF, Turn, TurnConnector, cone_legs
from mi_speckle.estimators.photons.layout import Layout, launchers
from mi_speckle.estimators.photons.reception import Neighbours
from mi_speckle.estimators.photons.tracer import Received, Tracer
from mi_speckle.legs.choice import through_stop
from mi_speckle.legs.interface import Legs
from mi_speckle.legs.perturbation import dispersed
from mi_speckle.media.motion import Motion
from mi_speckle.paths.motions import Motions
from mi_speckle.paths.replay import Rerun
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.paths.walk import ranges_within
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.factors import Factors, Rows
from mi_speckle.terms.frames import Frames
from mi_speckle.terms.terms import Terms

_RETRACE = 5  # widths within which a single scattering counts as going back the way that it came
_FEWEST_CONES_FOR_SPARSITY = 8


@dataclass
class PhotonTerms(Terms):
    # The views within each row's cone, where few are: their number by row, and all of them, row after row.
    nearby: Callable[[], tuple[Array, mi.UInt32]] | None = None

    def on_host(self, views: Legs | None = None) -> Factors:
        if views is not None or self.nearby is None:
            return super().on_host(views)
        counts, view = self.nearby()
        total, size = int(counts.sum()), self.rows.size
        row = upload(mi.UInt32, np.pad(np.repeat(np.arange(size), counts), (0, dr.width(view) - total)))
        values = download_matrix(self.connector.amplitudes(row, view, self.views), dr.width(view), 1)[:total, 0]
        edges = np.concatenate([[0], np.cumsum(counts)])
        matrix = csr_array((values, view.numpy()[:total].astype(np.int32), edges), (size, self.views.size))
        return self.with_views(matrix, np.empty((0, self.sources.size * self.views.size), np.complex64))


@dataclass
class _Ends:
    """The legs for one width of the cones."""

    sources: Legs
    open_views: Legs
    views: Legs
    width: float


class PhotonEstimator(Estimator[Received]):
    def __init__(self, problem: Problem, layout: Layout, photons_a_walk: int):
        self.problem, self._layout, self._photons = problem, layout, photons_a_walk
        boundary = problem.boundary
        scattering = problem.built(scattering_of)
        launching = launchers(problem, layout.width, layout.from_views)
        self._tracer = Tracer(problem, launching, layout)
        self._launchers = cone_legs(launching, problem, layout.launch_width)
        self._rates = Column(mi.Float64, photons_a_walk / (len(launching) * self._tracer.rays.powers))
        self._eta_squared = Column(mi.Float64, boundary.indices ** (boundary.dimension - 1))
        # The history holds the particles' whole motion. Their flow moves the legs' ends as well, with their images.
        flows = [*(Motion(velocity=kind.motion.velocity) for kind in scattering.types), Motion()]
        self.frames = Frames(problem, Motions(flows))
        self._ends = self._ends_for(layout)
        # Half the solid angle, or in 2D half the square of the angle. The bias goes as that.
        self._narrower_ends = self._ends_for(layout.narrowed(0.5**0.5))
        self.sources, self.views, self.open_views = self._ends.sources, self._ends.views, self._ends.open_views

    def sample_paths(self, walks: range, seed: int, note_cut: Callable[[int], None]) -> Iterator[Received]:
        return self._tracer.trace(range(walks.start * self._photons, walks.stop * self._photons), seed, note_cut)

    def replayable_paths(
        self, walks: range, seed: int, note_cut: Callable[[int], None]
    ) -> Iterator[tuple[Received, int, Rerun]]:
        for paths in self.sample_paths(walks, seed, note_cut):
            yield paths, 2 * len(paths.photons), partial(self._tracer.rerun, paths, seed)

    def evaluate(self, paths: Received, seed: int, views: int | None) -> Iterator[Terms]:
        seen = views or (self.views.size if self._sparsity is None else self._sparsity[1] * self.sources.size)
        cost = 2 * (8 + self.sources.size + self._launchers.size + seen)
        walk = np.repeat(paths.photons // self._photons, 2)
        # A row's Brownian course is drawn by its number within its walk.
        depth = np.arange(len(walk)) - np.searchsorted(walk, walk) + 1
        for part in ranges_within(np.full(len(paths.photons), cost), tuning.LEGS_IN_MEMORY):
            rows = slice(2 * part.start, 2 * part.stop)
            turns = take(paths.turns, count_up(rows.stop - rows.start) + dr.opaque(mi.UInt32, rows.start))
            turns.depth = upload(mi.UInt32, depth[rows])
            dr.eval(turns)
            yield self._chunk(turns, walk[rows], rows.start, seed)

    @cached_property
    def _sparsity(self) -> tuple[Neighbours, float] | None:
        """Where a cone holds few of the views: how to find them, and about how many they are."""
        views, reach = self.problem.views, CUTOFF * self._view_width(self._layout)
        if views.is_confined or self.problem.settings.paired:
            return None
        centre, radius = self.problem.boundary.bounding_sphere
        bearings = views.vectors
        if views.is_point[0]:
            bearings = (bearings - centre) / np.maximum(np.linalg.norm(bearings - centre, axis=1), radius)[:, None]
        cones = len(grid_clusters(bearings, 2 * reach)[0])
        return (Neighbours.each_of(views, reach), len(views) / cones) if cones >= _FEWEST_CONES_FOR_SPARSITY else None

    def _view_width(self, layout: Layout) -> float:
        return layout.launch_width if layout.from_views else layout.width

    def _ends_for(self, layout: Layout) -> _Ends:
        problem, source_width = self.problem, layout.width if layout.from_views else layout.launch_width
        sources = cone_legs(problem.sources.reversed(), problem, source_width)
        views = cone_legs(problem.views, problem, self._view_width(layout))
        return _Ends(
            dispersed(sources, problem),
            views,
            through_stop(problem.views, problem, dispersed(views, problem)),
            layout.width,
        )

    def _chunk(self, turns: Turn, walk: Array, start: int, seed: int) -> Terms:
        connector, size = TurnConnector(turns), len(walk)
        row, launcher = split_lanes(size, self._launchers.size)
        # The density of launches, h, is the launchers' radiance over their power.
        launches = mi.Float64(power(connector.amplitudes(row, launcher, self._launchers))) * self._rates[launcher]
        dr.eval(launches)
        density = dr.block_sum(launches, self._launchers.size)
        numbers, nearby = np.arange(size), None
        rows = Rows(walk, numbers & ~1, numbers[1::2], numbers[:0], start)
        if self._sparsity is not None:
            may_be_seen = ((count_up(size) & 1) == 1) | self._layout.reverses
            nearby = cache(partial(self._sparsity[0].within_reach, turns.position, turns.arrival, may_be_seen))
        with_ends = partial(self._terms, connector, rows, density, nearby, seed)
        return replace(with_ends(self._ends), narrowed=partial(with_ends, self._narrower_ends))

    def _terms(
        self,
        connector: TurnConnector,
        rows: Rows,
        density: mi.Float64,
        nearby: Callable[[], tuple[Array, mi.UInt32]] | None,
        seed: int,
        ends: _Ends,
    ) -> Terms:
        turns, settings = connector.vertices, self.problem.settings
        first = count_up(rows.size) & mi.UInt32(2**32 - 2)
        eta_squared = self._eta_squared[turns.region]
        launched, twin_launched = eta_squared * take(density, first), take(eta_squared, first) * density
        if self._layout.from_views:
            launched, twin_launched = twin_launched, launched
        has_twin = (turns.uniforms.y > dr.opaque(mi.Float, _RETRACE * ends.width)) & self._layout.reverses
        both_ways = launched + dr.select(has_twin, twin_launched, 0)
        weight_root = mi.Float(dr.select(launched > 0, dr.sqrt(mi.Float64(turns.weight) / both_ways), 0))
        source, twin = connector.connect(ends.sources).amplitudes, dr.select(has_twin, mi.Float(1), 0)
        phase = phasor(mi.Float64(turns.uniforms.x))
        dr.eval(source, weight_root, twin, phase, first)
        return PhotonTerms(
            connector=connector,
            sources=ends.sources,
            views=ends.views,
            paired=settings.paired,
            rows=rows,
            first=first,
            known_source=source,
            weight_root=mi.Complex2f(weight_root, 0),
            single_weight_root=mi.Float(0),
            twin=mi.Complex2f(twin, 0),
            phase=phase,
            seed=seed,
            wavelength=settings.wavelength,
            nearby=nearby,
        )
