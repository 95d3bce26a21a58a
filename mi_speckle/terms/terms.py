"""What the estimators sum: chunks of weighted terms, in the order of their walks.

Each vertex gives one term, a vector a over the pairs. The covariance is the sum of a a^H over the terms,
divided by the number of walks; a field is the sum of z a, divided by its root.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, count_up, download_matrix, split_lanes, take, upload
from mi_speckle.legs.interface import Leg, Legs
from mi_speckle.legs.perturbation import Perturbation
from mi_speckle.terms.connections import Connector, LegTable
from mi_speckle.terms.factors import Factors, Rows, parts_of


@dataclass
class Terms:
    """A chunk of terms, with one row for each vertex. The legs to the views are traced on demand.

    A later vertex r, whose walk began at the row f = first[r], has this term for the source s and the view v:
        a[s, v] = weight_root[r] (source[f, s] view[r, v] + twin[r] source[r, s] view[f, v])

    A first vertex has ``single_weight_root`` times its single scattering.

    Attributes:
        connector: The table of vertices, which computes the connections ``view[r, v]``.
        sources: The legs to the sources.
        views: The legs to the views.
        paired: Whether source n goes with view n alone.
        rows: Each row's walk and kind of term, on the host.
        first: For each row, the row of its walk's first vertex.
        known_source: ``source``, if it has been worked out already.
        weight_root: For each row, sqrt(weight) times its phase factor in this frame; 0 at first vertices.
        single_weight_root: For each row, sqrt(weight) of its single scattering; 0 at later vertices.
        twin: For each row, the factor on the reversed path. It is 1, or with ``reverse_paths=false`` a random phase
            factor that stops the two paths from interfering.
        phase: For each row, the random phase factor z of its term in a field.
        seed: The render's seed.
        wavelength: The wavelength of this frame, in scene units.
        perturbation: The change from the first frame, if any. ``sources`` and ``views`` already include it.
        lengthening: In another frame, the optical length that the motion adds to each sub-path.
        narrowed: For photons, gives these terms with cones of half the squared width.
    """

    connector: Connector
    sources: Legs
    views: Legs
    paired: bool
    rows: Rows
    first: mi.UInt32
    known_source: mi.Complex2f | None
    weight_root: mi.Complex2f
    single_weight_root: mi.Float
    twin: mi.Complex2f
    phase: mi.Complex2f
    seed: int
    wavelength: float
    perturbation: Perturbation | None = None
    lengthening: mi.Float64 | None = None
    narrowed: Callable[[], Terms] | None = None

    @cached_property
    def source(self) -> mi.Complex2f:
        """The connections P(x, i), in lanes of vertices x sources."""
        found = self.connector.connect(self.sources).amplitudes if self.known_source is None else self.known_source
        dr.eval(found)
        return found

    def on_host(self, views: Legs | None = None) -> Factors:
        """The terms as NumPy arrays, connected to ``views``, or by default to ``self.views``."""
        views = views or self.views
        view = download_matrix(self.connector.connect(views).amplitudes, self.rows.size, views.size)
        return self.with_views(view, self._single(views))

    def with_views(self, view: Any, single: Array) -> Factors:
        size = self.rows.size
        return Factors(
            paired=self.paired,
            rows=self.rows,
            source=download_matrix(self.source, size, self.sources.size),
            view=view,
            weight_root=download_matrix(self.weight_root, size, 1),
            twin=download_matrix(self.twin, size, 1),
            single=single,
        )

    @cached_property
    def view_weights(self) -> mi.Complex2f:
        """In lanes of vertices x sources: the factor on each vertex's view legs in a field's multiple scattering.

        A later vertex carries the forward path that ends there. A first vertex carries all reversed paths of its walk.
        """
        sources, edges = self.sources.size, self.rows.edges
        parts = parts_of(count_up(self.rows.size), self.first, self.weight_root * self.phase, self.twin)
        forward, backward = (part.factor for part in parts)
        dr.eval(forward, backward)
        walk, source = split_lanes(dr.width(edges) - 1, sources)
        start, stop = take(edges, walk), take(edges, walk + 1)
        first, weights = take(self.source, start * sources + source), dr.empty(mi.Complex2f, self.rows.size * sources)

        def add(row: mi.UInt32, total: mi.Complex2f) -> tuple[mi.UInt32, mi.Complex2f]:
            dr.scatter(weights, take(forward, row) * first, row * sources + source)
            return row + 1, total + take(backward, row) * take(self.source, row * sources + source)

        # A loop, since atomic additions would come in any order and change the last digits.
        state = (start + 1, dr.zeros(mi.Complex2f))
        reversed_ = dr.while_loop(state, lambda row, _: row < stop, add, label="view weights")[1]
        dr.scatter(weights, reversed_, start * sources + source)
        dr.eval(weights)
        return weights

    @cached_property
    def incoming(self) -> LegTable | None:
        """The legs from ``rows.singles`` to the sources."""
        singles = self.rows.singles
        return self.connector.tabulate_all(upload(mi.UInt32, singles), self.sources) if len(singles) else None

    def radiated(self, row: mi.UInt32, source: mi.UInt32) -> Callable[[mi.Vector3f], mi.Complex2f]:
        """In a field, the factor on a leg that leaves a vertex, as a function of the leg's direction."""
        connector, sources, incoming = self.connector, self.sources.size, self.incoming
        vertex, weight = take(connector.vertices, row), take(self.view_weights, row * sources + source)
        number, weight_root, phase = take([self.rows.single_number, self.single_weight_root, self.phase], row)

        def towards(direction: mi.Vector3f) -> mi.Complex2f:
            total = weight * connector.turning(vertex, direction)
            if incoming is None:
                return total
            (once,) = connector.scatter_once(incoming, number * sources + source, vertex, [direction], weight_root > 0)
            return total + once * phase * weight_root

        return towards

    def sent(self, legs: Legs, row: mi.UInt32, source: mi.UInt32, view: mi.UInt32) -> mi.Complex2f:
        """In each lane, what the vertex ``row`` adds to the field of ``source`` at ``view``."""
        radiated = self.radiated(row, source)

        def add(total: mi.Complex2f, leg: Leg) -> mi.Complex2f:
            return total + dr.select(leg.found, leg.value * radiated(leg.direction), 0)

        return legs.fold(self.connector.sites, row, view, add, dr.zeros(mi.Complex2f, len(row)))

    def _single(self, views: Legs) -> Array:
        size, pairs = len(self.rows.singles), self.sources.size * (1 if self.paired else views.size)
        if self.incoming is None:
            return np.empty((0, pairs), np.complex64)
        rows = upload(mi.UInt32, self.rows.singles)
        single = self.connector.single(rows, self.incoming, views, self.paired)
        weight_root = take(self.single_weight_root, take(rows, split_lanes(size, pairs)[0]))
        return download_matrix(single * weight_root, size, pairs)
