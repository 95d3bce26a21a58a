"""Fields of many sources and views, as matrix products.

All forward paths of a walk share the legs from the sources to its first vertex, and all reversed ones those to the
views. So a walk adds two parts of rank one, however many its vertices. Single scattering has no such form.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.sparse import csr_array

from mi_speckle import tuning
from mi_speckle.arrays import Array, Column, download, download_matrix, split_lanes, take, upload
from mi_speckle.film.batch_means import split_by_block
from mi_speckle.film.field import Field
from mi_speckle.film.products import transposed_product
from mi_speckle.terms.terms import Terms

_SOURCES_WORTH_JOINING = 16


class MatrixField(Field):
    views_at_a_time = 1

    def _add_chunk(self, terms: Terms) -> None:
        assert self._estimator is not None
        for frame, changed in self._estimator.frames.of_field(terms):
            if len(terms.rows.later):
                self._add_multiple(frame, changed)
            if len(terms.rows.singles):
                self._add_single(frame, changed)

    def _add_multiple(self, frame: int, terms: Terms) -> None:
        rows, by_sources, into_parts = _parts(terms)
        if not len(rows):
            return
        firsts = rows if into_parts is None else rows[into_parts.indices[into_parts.indptr[:-1]]]
        blocks, chosen = split_by_block(terms.rows.walk[firsts], self._samples), upload(mi.UInt32, rows)
        for views in _slices(terms.views.size, 2 * tuning.LEGS_IN_MEMORY / (len(rows) * terms.views.load)):
            row, view = split_lanes(len(rows), views.stop - views.start)
            legs = terms.connector.amplitudes(take(chosen, row), view + dr.opaque(mi.UInt32, views.start), terms.views)
            by_views = download_matrix(legs, len(rows), views.stop - views.start)
            work = partial(_products, by_sources, into_parts, by_views, blocks)
            self.background.run(work, partial(self._add_block, frame, views))

    def _add_single(self, frame: int, terms: Terms) -> None:
        singles, views, size = terms.rows.singles, terms.views, terms.sources.size
        for realization, numbers in split_by_block(terms.rows.walk[singles], self._samples):
            for part in _slices(numbers.stop - numbers.start, tuning.LEGS_IN_MEMORY / (views.size * views.load)):
                total = _single_sum(terms, range(numbers.start + part.start, numbers.start + part.stop))
                field = download_matrix(total, size, views.size)
                self.background.afterwards(partial(self._add_block, frame, slice(None), [(realization, field)]))

    def _add_block(self, frame: int, views: slice, fields: list[tuple[int, Array]]) -> None:
        for realization, field in fields:
            self._sums["sum"][realization].reshape(self._frames, len(field), -1)[frame, :, views] += field


def _parts(terms: Terms) -> tuple[Array, Array, csr_array | None]:
    """The rows that need legs to the views; each part's factors by source; and the matrix that sums rows into parts."""
    later, first, size = terms.rows.later, terms.rows.first, terms.rows.size
    rows = np.union1d(later, first[later])
    weights = download_matrix(terms.view_weights, size, terms.sources.size)
    if terms.sources.size < _SOURCES_WORTH_JOINING or len(rows) == 2 * len(later):
        rows = rows[weights[rows].any(axis=1)]
        return rows, weights[rows], None
    firsts, walk = np.unique(first[rows], return_inverse=True)
    is_later, forward = rows != first[rows], download_matrix(terms.weight_root * terms.phase, size, 1)[rows, 0]
    into_parts = csr_array((np.where(is_later, forward, 1), (2 * walk + is_later, np.arange(len(rows)))))
    by_sources = np.stack([weights[firsts], download_matrix(terms.source, size, terms.sources.size)[firsts]], axis=1)
    return rows, by_sources.reshape(2 * len(firsts), -1), into_parts


def _products(
    by_sources: Array, into_parts: csr_array | None, by_views: Array, blocks: list[tuple[int, slice]]
) -> list[tuple[int, Array]]:
    by_views = by_views if into_parts is None else into_parts @ by_views
    return [(realization, transposed_product(by_sources[parts], by_views[parts])) for realization, parts in blocks]


def _single_sum(terms: Terms, numbers: range) -> mi.Complex2f:
    """The field of single scattering in lanes of pairs, summed over the entries ``numbers`` of ``rows.singles``."""
    connector, incoming, sources, views = terms.connector, terms.incoming, terms.sources.size, terms.views.size
    assert incoming is not None
    rows = upload(mi.UInt32, terms.rows.singles[numbers.start : numbers.stop])
    outgoing, (source, view) = connector.tabulate_all(rows, terms.views), split_lanes(sources, views)
    # Of many beams side by side, few light any one vertex. So each source has a list of the vertices that it lights.
    is_lit = download(incoming.counts, incoming.entries).reshape(-1, sources)[numbers.start : numbers.stop] > 0
    lists, first = csr_array(is_lit.T), dr.opaque(mi.UInt32, numbers.start)
    edges, listed = Column(mi.UInt32, lists.indptr), Column(mi.UInt32, np.append(lists.indices, [0, 0]))

    def add(entry: mi.UInt32, total: mi.Complex2f) -> tuple[mi.UInt32, mi.Complex2f]:
        number = listed[entry]
        row = take(rows, number)
        ways = (incoming, (first + number) * sources + source, outgoing, number * views + view)
        once = connector.scatter_between(take(connector.vertices, row), *ways)
        return entry + 1, total + once * take(terms.phase, row) * take(terms.single_weight_root, row)

    start, end = (edges[source], dr.zeros(mi.Complex2f)), edges[source + 1]
    return dr.while_loop(start, lambda entry, _: entry < end, add, label="single scattering")[1]


def _slices(count: int, most: float) -> Iterator[slice]:
    """Slices of ``range(count)``, at most ``most`` long. All but the last are equal, as a new length recompiles."""
    step = 1 << int(np.log2(max(most, 1)))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))
