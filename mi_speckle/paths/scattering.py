"""The particle types of all media, chosen lane by lane. A vertex keeps its type for every path through it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import Column
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.media.medium import ParticleType
from mi_speckle.media.phase_functions import AnalyticPhase, FlatHenyeyGreenstein, StockPhase, TabulatedPhases
from mi_speckle.media.voxels import VoxelField
from mi_speckle.paths.motions import Motions
from mi_speckle.problem.problem import Problem


class Scattering:
    """The phase functions and motions of all particle types. Types with a formula come before tabulated ones."""

    def __init__(self, boundary: Boundary):
        flat = boundary.dimension == 2
        every = [kind for medium in boundary.media for kind in medium.types]
        every = every or [ParticleType({"type": "isotropic"})]  # ground glass has none, but tables need a row
        tabulated = [
            kind
            for kind in every
            if kind.amplitude is not None or (flat and kind.stock["type"] not in ("hg", "isotropic"))
        ]
        self.types = [kind for kind in every if kind not in tabulated] + tabulated
        # Types that differ only in their motion share a formula, which a kernel then evaluates once.
        stocks = [kind.stock for kind in every if kind not in tabulated]
        formulas: dict[str, AnalyticPhase] = {
            repr(stock): FlatHenyeyGreenstein(stock.get("g", 0)) if flat else StockPhase(stock) for stock in stocks
        }
        self._formulas = [formulas[repr(stock)] for stock in stocks]
        self.motions = Motions([kind.motion for kind in self.types])
        self.mean_cosine = Column(mi.Float, [kind.mean_cosine(boundary.dimension) for kind in self.types])
        rows = [kind.amplitude.values if kind.amplitude else StockPhase(kind.stock).tabulated() for kind in tabulated]
        self._tables = TabulatedPhases(rows, boundary.dimension) if rows else None
        regions = [region.medium.types if region.medium else self.types[:1] for region in boundary.regions]
        self._first = Column(mi.UInt32, [self.types.index(kinds[0]) for kinds in regions])
        self._mixtures, self._labelled = [], []
        for medium in boundary.media:
            fills = Column(mi.Bool, [region.medium is medium for region in boundary.regions])
            numbers = [self.types.index(kind) for kind in medium.types]
            if medium.type_numbers is not None:
                self._labelled.append((fills, VoxelField(medium.type_numbers), Column(mi.UInt32, numbers)))
            elif len(medium.types) > 1:
                shares = [dr.opaque(mi.Float, kind.share) for kind in medium.types[1:]]
                grids = [[VoxelField(grid) for grid in kind.share_grids] for kind in medium.types[1:]]
                self._mixtures.append((fills, list(zip(numbers[1:], shares, grids, strict=True))))

    def draw_type(self, region: mi.UInt32, point: mi.Vector3d, sample1: mi.Float) -> mi.UInt32:
        kind = self._first[region]
        for fills, others in self._mixtures:
            left = dr.select(fills[region], sample1, -1)
            for number, share, grids in others:
                for grid in grids:
                    share = share * grid.at(point)
                kind = dr.select((left >= 0) & (left < share), number, kind)
                left = left - share
        for fills, numbers, kinds in self._labelled:
            kind = dr.select(fills[region], kinds[mi.UInt32(numbers.at(point))], kind)
        return kind

    def density(self, kind: mi.UInt32, cosine: mi.Float) -> mi.Float:
        cosine = dr.clip(cosine, -1, 1)
        return self._choose(kind, lambda one: one.pdf(cosine), lambda tables, row: tables.pdf(row, cosine))

    def amplitude(self, kind: mi.UInt32, cosine: mi.Float) -> mi.Float | mi.Complex2f:
        if self._tables is None:
            return dr.sqrt(self.density(kind, cosine))
        cosine = dr.clip(cosine, -1, 1)
        return self._choose(
            kind,
            lambda one: mi.Complex2f(dr.sqrt(one.pdf(cosine)), 0),
            lambda tables, row: tables.amplitude(row, cosine),
        )

    def turn(self, kind: mi.UInt32, direction: mi.Vector3f, rng: mi.PCG32) -> mi.Vector3f:
        sample = mi.Point2f(rng.next_float32(), rng.next_float32())
        return self._choose(
            kind, lambda one: one.sample(direction, sample), lambda tables, row: tables.sample(row, direction, sample)
        )

    def _choose(
        self,
        kind: mi.UInt32,
        by_formula: Callable[[AnalyticPhase], Any],
        by_table: Callable[[TabulatedPhases, mi.UInt32], Any],
    ) -> Any:
        count = len(self._formulas)
        result = None if self._tables is None else by_table(self._tables, dr.maximum(kind, count) - count)
        for number, scatterer in enumerate(self._formulas):
            value = by_formula(scatterer)
            result = value if result is None else dr.select(kind == number, value, result)
        return result


def scattering_of(problem: Problem) -> Scattering:
    """The problem's ``Scattering``. Call it through ``problem.built``, so that it is made once."""
    return Scattering(problem.boundary)
