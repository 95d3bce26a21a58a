"""Terms as NumPy arrays, with all their legs, for threads that may not call Dr.Jit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, power
from .rows import Rows


@dataclass
class Traced:
    """The factors of ``Terms``, as matrices with a row for each vertex."""

    paired: bool
    rows: Rows
    source: Array
    view: Array
    gain: Array
    twin: Array
    single: Array  # ``rows.singles`` x pairs: whole terms

    def factors(self, rows: slice) -> tuple[Array, Array, Array, Array]:
        """(source, view) factors of the forward paths, then of the reversed, for the later vertices."""
        later = self.rows.later_in(rows)
        first, gain = self.rows.first[later], self.gain[later]
        return (
            self.source[first] * gain,
            self.view[later],
            self.source[later] * (gain * self.twin[later]),
            self.view[first],
        )

    def singles(self, rows: slice) -> Array:
        return self.single[self.rows.singles_in(rows)]

    def powers(self) -> Array:
        """Vertices x sources, for terms that have one view for each source or one for all."""
        forward, view, backward, first_view = self.factors(slice(0, self.rows.size))
        powers = np.zeros(self.source.shape)
        powers[self.rows.later] = power(forward * view + backward * first_view)
        powers[self.rows.singles] = power(self.single)
        return powers
