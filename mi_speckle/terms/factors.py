"""The term of a path as a sum of (source factor) x (view factor), and chunks of such terms as NumPy arrays.

The arrays hold all their legs, so threads that may not call Dr.Jit can sum them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import mitsuba as mi
import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, power, upload

Parts = list[tuple[Array, Any]]  # each is (vertices x sources, vertices x views)


@dataclass
class Rows:
    """The structure of a chunk of terms, which has a row for each vertex."""

    walk: Array  # for each row, the number of its walk
    first: Array  # for each row, the row of its walk's first vertex
    later: Array  # the rows that have a term of multiple scattering
    singles: Array  # the rows that have a term of single scattering
    start: int  # the number of row 0 among the rows of its paths

    @property
    def size(self) -> int:
        return len(self.walk)

    def later_in(self, rows: slice) -> Array:
        return self.later[slice(*np.searchsorted(self.later, [rows.start, rows.stop]))]

    def singles_in(self, rows: slice) -> slice:
        """The slice of ``singles`` whose rows lie within ``rows``."""
        return slice(*np.searchsorted(self.singles, [rows.start, rows.stop]))

    @cached_property
    def edges(self) -> mi.UInt32:
        """The row at which each walk begins, followed by the number of rows."""
        return upload(mi.UInt32, np.concatenate([[0], 1 + np.flatnonzero(np.diff(self.first)), [self.size]]))

    @cached_property
    def single_number(self) -> mi.UInt32:
        """For each row, its index in ``singles``; 0 for a row that is not in ``singles``."""
        number = np.zeros(self.size, np.uint32)
        number[self.singles] = np.arange(len(self.singles))
        return upload(mi.UInt32, number)


@dataclass
class Part:
    """One product in a term: factor x P(x, i) at ``source_row`` x P(x, v) at ``view_row``, in NumPy or Dr.Jit."""

    source_row: Any
    view_row: Any
    factor: Any


def parts_of(row: Any, first: Any, weight_root: Any, twin: Any) -> list[Part]:
    """The term of multiple scattering at some vertices: the forward path, and then the reversed path.

    Args:
        row: The vertices' rows.
        first: The row of the first vertex of each one's walk.
        weight_root: The root of each term's weight.
        twin: The factor on the reversed path.
    """
    return [Part(first, row, weight_root), Part(row, first, weight_root * twin)]


@dataclass
class Factors:
    """The terms of a chunk as sums of (source factor) x (view factor), in single precision.

    Attributes:
        paired: Whether source n goes with view n alone. Otherwise the pairs are sources x views.
        source: Vertices x sources: the connections P(x, i).
        view: Vertices x views: the connections P(x, v). It is sparse where photons reach few of many views.
        weight_root: Vertices x 1: the root of each term's weight, which is 0 at a walk's first vertex.
        twin: Vertices x 1: the factor on the reversed path.
        single: ``rows.singles`` x pairs: the whole terms of single scattering, which have no such factors.
    """

    paired: bool
    rows: Rows
    source: Array
    view: Any
    weight_root: Array
    twin: Array
    single: Array

    def parts(self, vertices: Array | slice) -> Parts:
        """The factors of each part of the terms at some vertices."""
        return [(self.source[part.source_row] * part.factor, self.view[part.view_row]) for part in self._at(vertices)]

    def add_transposed(self, rows: slice, weights: Array, onto: Factors) -> None:
        """The transpose of ``dense``: adds weights on the terms (rows x pairs) to the weights on their factors."""
        singles, numbers = self.rows.singles_in(rows), np.arange(rows.start, rows.stop)
        onto.single[singles] += weights[self.rows.singles[singles] - rows.start]
        weights = weights if self.paired else weights.reshape(len(numbers), self.source.shape[1], -1)
        by_source, by_view = ("rp,rp->rp",) * 2 if self.paired else ("rsv,rv->rs", "rsv,rs->rv")
        for part in self._at(numbers):
            on_source = np.einsum(by_source, weights, self.view[part.view_row])
            _add_rows(onto.source, part.source_row, on_source * part.factor)
            _add_rows(onto.view, part.view_row, np.einsum(by_view, weights, self.source[part.source_row]) * part.factor)

    def scaled(self, factors: Array) -> Factors:
        """A copy in which each term is multiplied by its vertex's entry in ``factors``."""
        column = factors.astype(np.float32)[:, None]
        return replace(self, weight_root=self.weight_root * column, single=self.single * column[self.rows.singles])

    def later_parts(self, rows: slice) -> Parts:
        """The factors of each part of the multiple-scattering terms within ``rows``."""
        return self.parts(self.rows.later_in(rows))

    def multiplied(self, parts: Parts) -> Array:
        """Vertices x pairs: the terms that some parts make."""
        products = (source * view if self.paired else source[:, :, None] * view[:, None] for source, view in parts)
        total = reduce(iadd, products)
        return total.reshape(len(total), math.prod(total.shape[1:]))

    def dense(self, rows: slice) -> Array:
        """Rows x pairs: every term, those of single scattering included."""
        terms, singles = self.multiplied(self.parts(rows)), self.rows.singles_in(rows)
        terms[self.rows.singles[singles] - rows.start] += self.single[singles]
        return terms

    def singles(self, rows: slice) -> Array:
        return self.single[self.rows.singles_in(rows)]

    @cached_property
    def sparse(self) -> csr_array:
        """``rows.later`` x pairs: the terms, if ``view`` is sparse."""
        forward, *others = self.parts(self.rows.later)
        return sum((_outer_by_row(*part) for part in others if part[1].nnz), _outer_by_row(*forward))

    def powers(self) -> Array:
        """Vertices x sources: the power of each term. There must be one view for each source, or one for all."""
        powers = np.zeros(self.source.shape)
        powers[self.rows.later] = power(self.multiplied(self.parts(self.rows.later)))
        powers[self.rows.singles] = power(self.single)
        return powers

    def _at(self, vertices: Array | slice) -> list[Part]:
        return parts_of(vertices, self.rows.first[vertices], self.weight_root[vertices], self.twin[vertices])


def _add_rows(table: Array, rows: Array, values: Array) -> None:
    """Adds ``values`` to the ``rows`` of ``table``. ``rows`` is sorted, and may have repeats."""
    starts = np.flatnonzero(np.diff(rows, prepend=-1))
    table[rows[starts]] += values if len(starts) == len(rows) else np.add.reduceat(values, starts)


def _outer_by_row(source: Array, view: csr_array) -> csr_array:
    sources, views = source.shape[1], view.shape[1]
    values = np.repeat(source, np.diff(view.indptr), axis=0) * view.data[:, None]
    columns = view.indices[:, None] + views * np.arange(sources)
    terms = csr_array((values.ravel(), columns.ravel(), view.indptr * sources), (len(source), sources * views))
    terms.eliminate_zeros()
    return terms
