"""A camera's field: the products of a separable tiling, and the direct sum of the rows that do not fit it."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, download_matrix, split_lanes, take, upload
from mi_speckle.film.batch_means import split_by_block
from mi_speckle.film.separable.tiling import SeparableTiling, TileWaves
from mi_speckle.film.tile_axes import Patch, Tile
from mi_speckle.film.tiled_field import TiledField
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.terms import Terms


class SeparableField(TiledField):
    def __init__(self, problem: Problem, estimator: Estimator, samples: int, tiling: SeparableTiling):
        super().__init__(problem, estimator, samples)
        self._tiling, self.views_at_a_time = tiling, tiling.legs_a_tile * len(problem.sources)

    def _add_chunk(self, terms: Terms) -> None:
        assert self._estimator is not None
        for frame, changed in self._estimator.frames.of_field(terms):
            for number, tile in enumerate(self._tiling.tiles):
                fit, add = self._tiling.fit(changed, number), partial(self._add_patches, frame)
                self._sums["errors"] += fit.errors
                realizations = split_by_block(terms.rows.walk[fit.waves.row], self._samples)
                self.background.run(partial(_images, fit.waves, tile, realizations), add)
                self.background.afterwards(partial(add, list(self._summed_directly(changed, fit.misfits, tile))))

    def _summed_directly(self, terms: Terms, rows: Array, tile: Tile) -> Iterator[Patch]:
        assert self._problem.views.grid is not None
        y, x = np.mgrid[tile]
        pixels, sources = upload(mi.UInt32, (y * self._problem.views.grid.shape[1] + x).ravel()), terms.sources.size
        step = max(1, tuning.LEGS_IN_MEMORY // (sources * y.size))
        for start in range(0, len(rows), step):
            part = rows[start : start + step]
            row, entry = split_lanes(len(part), sources * y.size)
            source = entry // len(pixels)
            sent = terms.sent(
                terms.views, take(upload(mi.UInt32, part), row), source, take(pixels, entry % len(pixels))
            )
            values = download_matrix(sent, len(part), sources * y.size).reshape(len(part), sources, *y.shape)
            for realization, own in split_by_block(terms.rows.walk[part], self._samples):
                yield realization, tile, values[own].sum(axis=0)


def _images(waves: TileWaves, tile: Tile, realizations: list[tuple[int, slice]]) -> list[Patch]:
    return [(realization, tile, waves.image(legs)) for realization, legs in realizations]
