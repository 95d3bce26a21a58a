"""Tiles of a camera's pupil, in each of which a leg is a wave along x, times one along y, times a polynomial.

Far from the focal plane a leg's phase curves by hundreds of radians across the pupil, which a Fourier image would
follow only with tiny tiles. But nearly all of that curvature is separable, and sums of separable terms are matrix
products. Each tile also traces a few other pixels, the *checks*, which measure what the polynomial misses.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array, along, download, download_matrix, host_phasor, power, split_lanes, take, upload
from mi_speckle.film.batch_means import split_by_block
from mi_speckle.film.tiles import Axis, Patch, Tile, TiledField, tiles_of
from mi_speckle.legs.choice import through_stop
from mi_speckle.legs.interface import Legs
from mi_speckle.legs.perturbation import dispersed, perturbed
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.fans import Fans
from mi_speckle.terms.terms import Terms

ORDER = 8  # nodes along each side of a tile
_CHECKS = 4  # pixels that find the rows which do not fit; as many other pixels then measure the error
_MOST_MISFITS = 0.02  # share of the rows; each is summed directly, which costs as much as about 40 fitted rows
_SHARE_OF_TOLERANCE = 0.4
_LEGS_IN_CACHE = 1024


@dataclass
class TileWaves:
    """The legs of a chunk in one tile, in the order of their rows."""

    row: Array
    turns: tuple[Array, Array]  # legs x nodes, along y and along x
    residual: Array  # legs x sources x y nodes x x nodes
    weights: tuple[Array, Array]  # pixels x nodes, along y and along x
    centre_turns: Array  # y x x: the phase, in turns, of the reference wave from the camera's centre

    def image(self, legs: slice) -> Array:
        """The field of some legs on the tile, with the axes source, y and x."""
        (down, across), sources = self.weights, self.residual.shape[1]
        total = np.zeros((len(down), sources, down.shape[1], len(across)), np.complex64)
        for start in range(legs.start, legs.stop, _LEGS_IN_CACHE):
            part = slice(start, min(start + _LEGS_IN_CACHE, legs.stop))
            along_y, along_x = (
                host_phasor(turns[part] @ own.T) for turns, own in zip(self.turns, self.weights, strict=True)
            )
            lines = self.residual[part].reshape(-1, across.shape[1]) @ across.T.astype(np.complex64)
            lines = lines.reshape(len(along_x), -1, len(across))
            lines *= along_x[:, None]
            total += (along_y.T @ lines.reshape(len(lines), -1)).reshape(total.shape)
        return np.einsum("ysnx,yn->syx", total, down) * host_phasor(self.centre_turns)

    def at(self, y: Array, x: Array) -> Array:
        """Legs x sources x pixels: each leg's field at the pixels (y, x), relative to the reference wave."""
        down, across = self.weights[0][y], self.weights[1][x]
        blend = (down[:, :, None] * across[:, None]).reshape(len(y), -1).astype(np.complex64)
        values = (self.residual.reshape(-1, blend.shape[1]) @ blend.T).reshape(*self.residual.shape[:2], len(y))
        return values * host_phasor(self.turns[0] @ down.T + self.turns[1] @ across.T)[:, None]


@dataclass
class TileFit:
    waves: TileWaves
    misfits: Array  # the rows that the waves leave out
    errors: Array  # 2 x sources, summed over the tile: the fitted rows' squared error, and all rows' power


class SeparableTiling:
    def __init__(self, estimator: Estimator, tiles: int, order: int = ORDER):
        views = estimator.problem.views
        centre = views.phase_centre(estimator.problem.boundary)
        assert views.grid is not None and centre is not None
        self._estimator, self.shape, self._slots = estimator, (tiles, order), 1
        self._y, self._x = (Axis.of(side, tiles, order) for side in views.grid.shape)
        is_used = np.zeros(views.grid.shape, bool)
        is_used.flat[views.used_rows] = True
        self.tiles = [tile for tile in tiles_of(self._y, self._x) if is_used[tile].any()]
        self._areas, rng = [is_used[tile].sum() for tile in self.tiles], np.random.default_rng(0)
        self._checks = [rng.choice(np.argwhere(is_used[tile]), 2 * _CHECKS).T for tile in self.tiles]
        self._pixels = np.array([self._pixels_of(*own) for own in zip(self.tiles, self._checks, strict=True)])
        self._centre_paths = -along(views.vectors, centre)
        self.size, self.legs_a_tile = self._pixels.size, self._pixels.shape[1]

    def fit(self, terms: Terms, number: int) -> TileFit:
        """Fits separable waves to the legs of the tile ``number``. ``terms`` may be those of any frame."""
        row, values, turns = self._traced(terms, number)
        shape, (rows, columns) = (self._y.nodes.shape[1], self._x.nodes.shape[1]), self.tiles[number]
        centre_turns = self._centre_paths[self._pixels[number]] / terms.wavelength
        values, turns = values * host_phasor(-centre_turns), turns - centre_turns
        at_nodes = turns[:, : -2 * _CHECKS].reshape(-1, *shape)
        along_x = at_nodes.mean(axis=1)
        along_y = at_nodes.mean(axis=2) - along_x.mean(axis=1, keepdims=True)
        residual = values[..., : -2 * _CHECKS].reshape(len(row), terms.sources.size, *shape)
        residual = residual * host_phasor(-along_y[:, :, None] - along_x[:, None])[:, None]
        centre_paths = self._centre_paths.reshape(-1, self._x.edges[-1])[rows, columns]
        weights = self._y.weights[rows], self._x.weights[columns]
        waves = TileWaves(row, (along_y, along_x), residual, weights, centre_paths / terms.wavelength)

        exact = values[..., -2 * _CHECKS :]
        misses = power(waves.at(*self._checks[number]) - exact)
        light = power(exact).mean(axis=2).sum(axis=0, dtype=float)
        shares = (misses[..., :_CHECKS].mean(axis=2) / np.maximum(light, 1e-300)).max(axis=1)
        misfits = self._misfits(np.bincount(row, shares, terms.rows.size))
        is_misfit = np.isin(row, misfits)
        residual[is_misfit] = 0
        error = misses[~is_misfit, :, _CHECKS:].mean(axis=2).sum(axis=0, dtype=float)
        return TileFit(waves, misfits, np.array([error, light]) * self._areas[number])

    def _misfits(self, shares: Array) -> Array:
        """The fewest rows that must be left out so that the other rows keep the tolerance."""
        worst = np.argsort(-shares, kind="stable")
        left = np.cumsum(shares[worst[::-1]])[::-1]
        allowed = (_SHARE_OF_TOLERANCE * self._estimator.problem.settings.tolerance) ** 2
        return np.sort(worst[: min(np.count_nonzero(left > allowed), int(1 + _MOST_MISFITS * len(shares)))])

    def _pixels_of(self, tile: Tile, checks: Array) -> Array:
        (rows, columns), width = tile, self._x.edges[-1]
        y, x = self._y.nodes[self._y.tile_of(rows.start)], self._x.nodes[self._x.tile_of(columns.start)]
        return np.append(y[:, None] * width + x, (rows.start + checks[0]) * width + columns.start + checks[1])

    @cached_property
    def _legs(self) -> Legs:
        problem, pixels = self._estimator.problem, self._pixels.ravel()
        legs = dispersed(self._estimator.open_views.subset(pixels), problem)
        return through_stop(problem.views.take(pixels), problem, legs, keeps_dark=True)

    def _traced(self, terms: Terms, number: int) -> tuple[Array, Array, Array]:
        """For the legs that bring any light: their rows; their values by source and pixel; and their turns by pixel."""
        legs = self._legs if terms.perturbation is None else perturbed(self._legs, terms.perturbation)
        rows, sources, pixels, slots = terms.rows.size, terms.sources.size, self.legs_a_tile, self._slots
        (row, pixel), room = split_lanes(rows, pixels), dr.opaque(mi.UInt32, slots)
        kinds = {"value": mi.Complex2f, "direction": mi.Vector3f, "path": mi.Float64}
        columns = {name: dr.zeros(kind, len(row) * slots) for name, kind in kinds.items()}
        view = pixel + dr.opaque(mi.UInt32, number * pixels)
        counts = terms.connector.store_legs(legs, row, view, columns, row * room * pixels + pixel, pixels, room)
        if (needed := int(dr.max(counts)[0])) > slots:
            self._slots = needed
            return self._traced(terms, number)
        values, directions, paths = columns.values()
        found = download_matrix(Fans(values, directions, slots, pixels).sent(terms), rows * slots, sources * pixels)
        lit = np.flatnonzero(found.any(axis=1))
        turns = download(paths, rows * slots * pixels).reshape(-1, pixels)[lit] / terms.wavelength
        return lit // slots, found[lit].reshape(-1, sources, pixels), turns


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
            source, pixel = entry // len(pixels), take(pixels, entry % len(pixels))
            sent = terms.sent(terms.views, take(upload(mi.UInt32, part), row), source, pixel)
            values = download_matrix(sent, len(part), sources * y.size).reshape(len(part), sources, *y.shape)
            for realization, own in split_by_block(terms.rows.walk[part], self._samples):
                yield realization, tile, values[own].sum(axis=0)


def _images(waves: TileWaves, tile: Tile, realizations: list[tuple[int, slice]]) -> list[Patch]:
    return [(realization, tile, waves.image(legs)) for realization, legs in realizations]
