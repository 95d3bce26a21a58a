"""Terms as NumPy arrays, with all their legs, for threads that may not call Dr.Jit."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, power
from mi_speckle.terms.rows import Rows


@dataclass
class HostTerms:
    """The factors of ``Terms``, as matrices with a row for each vertex."""

    paired: bool
    rows: Rows
    source: Array
    view: Any  # an array; a sparse one where photons reach few of many views
    weight_root: Array
    twin: Array
    single: Array  # ``rows.singles`` x pairs: whole terms

    def factors(self, rows: slice) -> tuple[Array, Any, Array, Any]:
        """(source, view) factors of the forward paths, then of the reversed, for the later vertices."""
        later = self.rows.later_in(rows)
        first, weight_root = self.rows.first[later], self.weight_root[later]
        return (
            self.source[first] * weight_root,
            self.view[later],
            self.source[later] * (weight_root * self.twin[later]),
            self.view[first],
        )

    def singles(self, rows: slice) -> Array:
        return self.single[self.rows.singles_in(rows)]

    @cached_property
    def whole(self) -> csr_array:
        """``rows.later`` x pairs: the terms, if ``view`` is sparse."""
        source, view, reversed_source, reversed_view = self.factors(slice(0, self.rows.size))
        forward = _outer_by_row(source, view)
        return forward + _outer_by_row(reversed_source, reversed_view) if reversed_view.nnz else forward

    def powers(self) -> Array:
        """Vertices x sources, for terms that have one view for each source or one for all."""
        forward, view, backward, first_view = self.factors(slice(0, self.rows.size))
        powers = np.zeros(self.source.shape)
        powers[self.rows.later] = power(forward * view + backward * first_view)
        powers[self.rows.singles] = power(self.single)
        return powers


def _outer_by_row(source: Array, view: csr_array) -> csr_array:
    sources, views = source.shape[1], view.shape[1]
    values = np.repeat(source, np.diff(view.indptr), axis=0) * view.data[:, None]
    columns = view.indices[:, None] + views * np.arange(sources)
    terms = csr_array((values.ravel(), columns.ravel(), view.indptr * sources), (len(source), sources * views))
    terms.eliminate_zeros()
    return terms
