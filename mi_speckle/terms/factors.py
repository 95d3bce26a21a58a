"""Terms as NumPy arrays, with all their legs, for threads that may not call Dr.Jit."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import iadd
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, power
from mi_speckle.terms.rows import Rows

Parts = list[tuple[Array, Any]]  # each is (vertices x sources, vertices x views)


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
        """The forward paths that end at some vertices, and then their reversed paths."""
        first, weight_root = self.rows.first[vertices], self.weight_root[vertices]
        return [
            (self.source[first] * weight_root, self.view[vertices]),
            (self.source[vertices] * (weight_root * self.twin[vertices]), self.view[first]),
        ]

    def later_parts(self, rows: slice) -> Parts:
        """Those of the vertices among some rows that have a term of multiple scattering."""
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
        """Vertices x sources, for terms that have one view for each source or one for all."""
        powers = np.zeros(self.source.shape)
        powers[self.rows.later] = power(self.multiplied(self.parts(self.rows.later)))
        powers[self.rows.singles] = power(self.single)
        return powers


def _outer_by_row(source: Array, view: csr_array) -> csr_array:
    sources, views = source.shape[1], view.shape[1]
    values = np.repeat(source, np.diff(view.indptr), axis=0) * view.data[:, None]
    columns = view.indices[:, None] + views * np.arange(sources)
    terms = csr_array((values.ravel(), columns.ravel(), view.indptr * sources), (len(source), sources * views))
    terms.eliminate_zeros()
    return terms
