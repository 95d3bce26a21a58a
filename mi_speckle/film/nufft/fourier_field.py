"""Fields on a grid: the transforms of a tiling, and the direct sum of its edge vertices."""

from __future__ import annotations

from functools import lru_cache, partial
from itertools import islice, product

from mi_speckle.arrays import Array
from mi_speckle.film.nufft.edge_vertices import EdgeVertices
from mi_speckle.film.nufft.tiling import Tiling
from mi_speckle.film.tiles import Patch, Tile, TiledField
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.terms import Terms

_FRAMES_IN_MEMORY = 8
_CHECKED_WALKS = 50_000


class FourierField(TiledField):
    views_at_a_time = 1

    def __init__(self, problem: Problem, estimator: Estimator, samples: int, tiling: Tiling):
        super().__init__(problem, estimator, samples)
        self._tiling, self._edge_vertices = tiling, EdgeVertices(estimator, tiling.tiles)
        self._centre_phase = lru_cache(1)(tiling.centre_phase)

    def _add_chunk(self, terms: Terms) -> None:
        assert self._estimator is not None
        edge_vertices, all_frames = self._edge_vertices.find(terms), self._estimator.frames.of_field(terms)
        while frames := list(islice(all_frames, _FRAMES_IN_MEMORY)):
            for tile, rows in zip(self._tiling.tiles, edge_vertices, strict=True):
                for frame, transform in self._tiling.transforms(terms, frames, tile, rows, self._samples):
                    self.background.run(transform, partial(self._add_patches, frame))
                for (frame, perturbed), row in product(frames, rows):
                    self._add_edge_vertex(frame, perturbed, row, tile)
        if terms.rows.walk[0] < _CHECKED_WALKS:
            self._sums["errors"] += self._tiling.errors(terms, edge_vertices)

    def _add_edge_vertex(self, frame: int, terms: Terms, row: int, tile: Tile) -> None:
        assert self._problem.views.grid is not None
        centre_phase = self._centre_phase(terms.wavelength).reshape(self._problem.views.grid.shape)
        for strip, values in self._edge_vertices.fields(terms, row, tile):
            work = partial(_unwound, terms.rows.walk[row] // self._samples, strip, values, centre_phase)
            self.background.run(work, partial(self._add_patches, frame))

    def results(self) -> dict[str, Array]:
        results = super().results()
        field, wavelengths = results["field"], self._problem.settings.all_wavelengths
        by_view = field.reshape(len(field), len(wavelengths), -1, len(self._problem.views))
        for colour, wavelength in enumerate(wavelengths):
            by_view[:, colour] *= self._centre_phase(wavelength)
        return results


def _unwound(realization: int, tile: Tile, values: Array, centre_phase: Array) -> list[Patch]:
    return [(realization, tile, values * centre_phase[tile].conj())]
