"""What the estimators sum: chunks of weighted terms, in the order of their walks.

Each vertex gives one term, a vector a over the pairs. The covariance is the sum of a a^H over the terms,
divided by the number of walks; a field is the sum of z a, divided by its root.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import mitsuba as mi
import numpy as np

from ..arrays import Array
from .connections import Connector, Radiators
from .legs.interface import Legs


@dataclass
class Terms:
    """Rows are vertices. A later vertex r, whose walk began at row f = first[r], has the term

        a[s, v] = gain[r] (source[f, s] view[r, v] + twin[r] source[r, s] view[f, v])

    and the first vertex in ``single_rows[n]`` has the term ``single[n]``. Weights are included.
    Legs to the views are traced only when they are asked for.
    """

    connector: Connector
    sources: Legs
    views: Legs
    paired: bool
    walk: Array
    first: Array
    source: Array
    gain: Array  # 0 at first vertices
    twin: Array  # 1; or, without reversed paths, a random phase that stops the two from interfering
    phase: Array  # z
    single_rows: Array
    single_gain: Array

    @cached_property
    def view(self) -> Array:
        return self.connector.connect(self.views).amplitudes

    @cached_property
    def single(self) -> Array:
        if not len(self.single_rows):
            return np.empty((0, self.sources.size * (1 if self.paired else self.views.size)), np.complex64)
        single = self.connector.single(self.single_rows, self.sources, self.views, self.paired)
        single *= self.single_gain[:, None]
        return single

    def factors(self, rows: slice) -> tuple[Array, Array, Array, Array]:
        """(source, view) factors of the forward paths, then of the reversed, for the later vertices."""
        later = rows.start + np.flatnonzero(self.gain[rows])
        first, gain = self.first[later], self.gain[later, None]
        return (
            self.source[first] * gain,
            self.view[later],
            self.source[later] * (gain * self.twin[later, None]),
            self.view[first],
        )

    def singles_in(self, rows: slice) -> slice:
        return slice(*np.searchsorted(self.single_rows, [rows.start, rows.stop]))

    @cached_property
    def view_weights(self) -> Array:
        """Vertices x sources: what multiplies each vertex's view legs in a field's multiple scattering.

        A later vertex carries its own forward path; a first vertex carries all reversed paths of its walk.
        """
        gain = (self.gain * self.phase)[:, None]
        weights = gain * self.source[self.first]
        firsts = np.flatnonzero(self.first == np.arange(len(self.first)))
        weights[firsts] = np.add.reduceat(gain * self.twin[:, None] * self.source, firsts)
        return weights

    def radiators(self, views: Legs, view: mi.UInt32) -> tuple[Radiators, Array]:
        """The legs to one view, and what each adds to the field there, by source."""
        legs = self.connector.radiators(views, view, self.single_rows, self.sources)
        amplitudes = self.view_weights[legs.row] * legs.multiple[:, None]
        rows = legs.row[legs.singles]
        gains = self.single_gain[np.searchsorted(self.single_rows, rows)] * self.phase[rows]
        amplitudes[legs.singles] += legs.single * gains[:, None]
        return legs, amplitudes
