"""What the estimators sum: chunks of weighted terms, in the order of their walks.

Each vertex gives one term, a vector a over the pairs. The covariance is the sum of a a^H over the terms,
divided by the number of walks; a field is the sum of z a, divided by its root.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import mitsuba as mi
import numpy as np

from ..arrays import Array, Column, download_matrix, power, split_lanes, upload
from .connections import Connector, LegTable
from .legs.changes import Change
from .legs.interface import Legs


@dataclass
class Feed:
    """What arrives at each vertex of a field, for kernels that send it on along legs to the views."""

    weights: Column  # vertices x sources: ``Terms.view_weights``
    is_single: Column
    single_number: Column
    single_weights: Column
    incoming: LegTable | None  # singles x sources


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
    seed: int
    wavelength: float
    # In another frame, ``sources`` and ``views`` include ``change``, and ``along`` is a factor on ``gain``.
    change: Change | None = None
    along: Array | None = None

    @cached_property
    def view(self) -> Array:
        return download_matrix(self.connector.connect(self.views).amplitudes, len(self.walk), self.views.size)

    @cached_property
    def single(self) -> Array:
        size, pairs = len(self.single_rows), self.sources.size * (1 if self.paired else self.views.size)
        if not size:
            return np.empty((0, pairs), np.complex64)
        single = self.connector.single(upload(mi.UInt32, self.single_rows), self.sources, self.views, self.paired)
        gain = Column(mi.Float, self.single_gain)[split_lanes(size, pairs)[0]]
        return download_matrix(single * gain, size, pairs)

    def traced(self, views: Legs | None = None) -> Terms:
        """With the legs to the views at hand, or to other ``views``, so that the rest needs no Dr.Jit."""
        terms = self if views is None else replace(self, views=views)
        terms.view, terms.single  # noqa: B018
        return terms

    def powers(self) -> Array:
        """Vertices x sources, for terms that have one view for each source or one for all."""
        forward, view, backward, first_view = self.factors(slice(0, len(self.gain)))
        powers = np.zeros(self.source.shape)
        powers[np.flatnonzero(self.gain)] = power(forward * view + backward * first_view)
        powers[self.single_rows] = power(self.single)
        return powers

    def factors(self, rows: slice) -> tuple[Array, Array, Array, Array]:
        """(source, view) factors of the forward paths, then of the reversed, for the later vertices."""
        later = rows.start + np.flatnonzero(self.gain[rows])
        first, gain = self.first[later], self._gain_at(later)[:, None]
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
        gain = (self._gain_at(slice(None)) * self.phase)[:, None]
        weights = gain * self.source[self.first]
        firsts = np.flatnonzero(self.first == np.arange(len(self.first)))
        weights[firsts] = np.add.reduceat(gain * self.twin[:, None] * self.source, firsts)
        return weights

    @cached_property
    def feed(self) -> Feed:
        rows = self.single_rows
        is_single, number = np.zeros(len(self.walk), bool), np.zeros(len(self.walk), np.uint32)
        is_single[rows], number[rows] = True, np.arange(len(rows))
        return Feed(
            Column(mi.Complex2f, self.view_weights.ravel()),
            Column(mi.Bool, is_single),
            Column(mi.UInt32, number),
            Column(mi.Complex2f, np.append(self.single_gain * self.phase[rows], 0)),
            self.connector.tabulate_all(upload(mi.UInt32, rows), self.sources) if len(rows) else None,
        )

    def _gain_at(self, rows: Array | slice) -> Array:
        return self.gain[rows] if self.along is None else self.gain[rows] * self.along[rows]
