"""Fields as direct sums of the terms, each with its own random phase."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..arrays import Array
from ..model.problem import Problem
from ..transport.terms import Terms
from .groups import split_by_group


class Field:
    """Each realization has walks of its own, so that realizations are independent."""

    def __init__(self, problem: Problem):
        self._settings = problem.settings
        self._views = len(problem.views)
        self.state = {
            "sum": np.zeros((problem.settings.realizations, problem.pair_count), np.complex128),
            "moments": np.zeros((2, len(problem.sources))),  # of the terms' power at one view
        }

    def add(self, walks: range, chunks: Iterable[Terms]) -> None:
        for realization, terms, rows in split_by_group(chunks, self._settings.samples):
            singles = terms.singles_in(rows)
            total = terms.phase[terms.single_rows[singles]] @ terms.single[singles]
            weights, view = view_weights(terms, rows), terms.view[rows]
            total += (weights * view).sum(axis=0) if self._settings.paired else (weights.T @ view).ravel()
            self.state["sum"][realization] += total
            self._count_terms(terms, rows)

    def _count_terms(self, terms: Terms, rows: slice) -> None:
        sources = np.arange(terms.source.shape[1])
        views = sources if self._settings.paired else np.full_like(sources, self._views // 2)
        pairs = sources if self._settings.paired else sources * self._views + views
        forward, view, backward, first_view = replace(terms, view=terms.view[:, views]).factors(rows)
        for values in (forward * view + backward * first_view, terms.single[terms.singles_in(rows), pairs]):
            power = np.square(np.abs(values), dtype=float)
            self.state["moments"] += [power.sum(axis=0), (power**2).sum(axis=0)]

    def results(self) -> dict[str, Array]:
        power, squares = self.state["moments"]
        return {
            "field": (self.state["sum"] / np.sqrt(self._settings.samples)).astype(np.complex64),
            "effective_terms": power**2 / np.maximum(squares, 1e-300) / self._settings.realizations,
        }


def view_weights(terms: Terms, rows: slice) -> Array:
    """Vertices x sources: what multiplies each vertex's view legs in multiple scattering.

    A later vertex carries its own forward path; a first vertex carries all reversed paths of its walk.
    """
    gain = (terms.gain[rows] * terms.phase[rows])[:, None]
    first = terms.first[rows]
    weights = gain * terms.source[first]
    firsts = np.flatnonzero(first == np.arange(rows.start, rows.stop))
    weights[firsts] = np.add.reduceat(gain * terms.twin[rows, None] * terms.source[rows], firsts)
    return weights
