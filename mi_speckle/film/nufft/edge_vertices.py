"""The rare vertices that a Fourier image cannot hold, and their direct sum.

Beside an edge, a vertex's legs jump within a tile: one pixel sees it through the whole medium, the next through a side
wall. A pilot seldom meets such an *edge vertex*, yet one of them can be brighter than the error allowed to the whole
image.
"""

from __future__ import annotations

from collections.abc import Iterator

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, count_up, download, download_matrix, power, split_lanes, take, upload
from mi_speckle.film.tiles import Tile
from mi_speckle.legs.interface import Leg, Legs
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.terms import Terms

_PROBES = 5  # a tile's middle, and the ends of its two diagonals
_KINK = 0.1  # by which the middle's amplitude differs from the mean of a diagonal's ends
_SHARE_OF_TOLERANCE = 0.4  # that one vertex may take up
_SAMPLED_ROWS = 4096
_MOST_EDGE_VERTICES = 16  # of a chunk in a tile; more are not rare, and the pilot has allowed for them
_LANES_IN_MEMORY = 2**22


class EdgeVertices:
    def __init__(self, estimator: Estimator, tiles: list[Tile]):
        problem = estimator.problem
        assert problem.views.grid is not None
        self._tiles, self._width, self._tolerance = tiles, problem.views.grid.shape[1], problem.settings.tolerance
        # A sensor's field stop has kinks of its own, and curved legs cost too much to probe.
        is_probed = not problem.views.is_confined and not problem.boundary.has_curved_interfaces
        self._legs = estimator.views.subset(np.concatenate([self._probes(*t) for t in tiles])) if is_probed else None

    def find(self, terms: Terms) -> list[Array]:
        """For each tile, the rows of its edge vertices."""
        legs, numbers = self._legs, range(len(self._tiles))
        return [np.empty(0, int) if legs is None else self._find(terms, legs, number) for number in numbers]

    def fields(self, terms: Terms, row: int, tile: Tile) -> Iterator[tuple[Tile, Array]]:
        """What one vertex sends to a tile, in strips of sources x y x x."""
        (rows, columns), sources = tile, terms.sources.size
        width = columns.stop - columns.start
        step = max(1, _LANES_IN_MEMORY // (sources * width))
        for top in range(rows.start, rows.stop, step):
            height = min(step, rows.stop - top)
            numbers = (row, height, width, top * self._width + columns.start)
            vertex, lines, length, corner = (dr.opaque(mi.UInt32, int(number)) for number in numbers)
            lane = count_up(sources * height * width)
            line = lane // length
            source = line // lines
            pixel = corner + (line - source * lines) * self._width + lane - line * length
            values = terms.sent(terms.views, vertex + dr.zeros(mi.UInt32, len(lane)), source, pixel)
            yield (slice(top, top + height), columns), download_matrix(values, len(lane), 1).reshape(-1, height, width)

    def _probes(self, rows: slice, columns: slice) -> Array:
        y, x = (np.array([side.start, (side.start + side.stop) // 2, side.stop - 1]) for side in (rows, columns))
        return y[[1, 0, 2, 0, 2]] * self._width + x[[1, 0, 2, 2, 0]]

    def _find(self, terms: Terms, legs: Legs, tile: int) -> Array:
        first_probe, sources = dr.opaque(mi.UInt32, _PROBES * tile), terms.sources.size
        kinked = _kinked(terms, legs, first_probe)
        if not len(kinked):
            return kinked
        stride = 1 + terms.rows.size // _SAMPLED_ROWS
        rows = np.concatenate([kinked, np.arange(0, terms.rows.size, stride)])
        row, entry = split_lanes(len(rows), _PROBES * sources)
        sent = terms.sent(legs, take(upload(mi.UInt32, rows), row), entry % sources, first_probe + entry // sources)
        sizes = np.abs(download_matrix(sent, len(rows), _PROBES * sources)).reshape(len(rows), _PROBES, sources)
        whole = np.sqrt(stride * np.square(sizes[len(kinked) :, 0], dtype=float).sum(axis=0))
        errors = (np.ptp(sizes[: len(kinked)], axis=1) / np.maximum(whole, 1e-100)).max(axis=1)
        worst = np.argsort(-errors, kind="stable")[:_MOST_EDGE_VERTICES]
        return kinked[worst[errors[worst] > _SHARE_OF_TOLERANCE * self._tolerance]]


def _kinked(terms: Terms, legs: Legs, first_probe: mi.UInt32) -> Array:
    """The rows whose legs' strength is far from linear across a tile."""

    def add(total: mi.Float, leg: Leg) -> mi.Float:
        return total + dr.select(leg.found, power(leg.value), 0)

    row, probe = split_lanes(terms.rows.size, _PROBES)
    sizes = dr.sqrt(legs.fold(terms.connector.sites, row, first_probe + probe, add, dr.zeros(mi.Float, len(row))))
    dr.eval(sizes)
    middle, *ends = (take(sizes, count_up(terms.rows.size) * _PROBES + probe) for probe in range(_PROBES))
    is_kinked = mi.Bool(False)
    for first, second in (ends[:2], ends[2:]):
        is_kinked |= dr.abs((first + second) / 2 - middle) > _KINK * dr.maximum(dr.maximum(first, second), middle)
    return np.flatnonzero(download(is_kinked, terms.rows.size))
