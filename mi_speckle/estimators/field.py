"""Fields: sums of the terms, each with its own random phase."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ..arrays import Array, power
from ..model.problem import Problem
from ..transport.terms import Terms
from ..transport.transport import Transport
from .groups import split_by_group


class Field:
    """The direct sum. Each realization has walks of its own, so that realizations are independent."""

    views_at_a_time: int | None = None

    def __init__(self, problem: Problem, transport: Transport | None, samples: int):
        self._problem, self._samples = problem, samples
        self._counter = TermCounter(transport) if transport else None
        self.state: dict[str, Array] = {
            "sum": np.zeros((problem.settings.realizations, problem.pair_count), np.complex128),
            "moments": np.zeros((2, len(problem.sources))),  # of the terms' power
            "walks": np.zeros((), np.int64),
            "cut_walks": np.zeros((), np.int64),
        }

    def add(self, walks: range, chunks: Iterable[Terms]) -> None:
        for terms in chunks:
            assert self._counter is not None
            powers = self._counter.powers(terms)
            self.state["moments"] += [powers.sum(axis=0), np.square(powers).sum(axis=0)]
            self._add_chunk(terms)
        self.state["walks"] += len(walks)

    def _add_chunk(self, terms: Terms) -> None:
        for realization, _, rows in split_by_group([terms], self._samples):
            singles = terms.singles_in(rows)
            weights, view = terms.view_weights[rows], terms.view[rows]
            total = (weights * view).sum(axis=0) if terms.paired else (weights.T @ view).ravel()
            if singles.stop > singles.start:
                total += terms.phase[terms.single_rows[singles]] @ terms.single[singles]
            self.state["sum"][realization] += total

    @property
    def samples(self) -> int:
        return min(int(self.state["walks"]), self._samples)

    def relative_error(self) -> float:
        """Of the speckle's statistics, which have as many degrees of freedom as there are effective terms."""
        terms = self._effective_terms()
        return float(terms[terms > 0].min() ** -0.5) if terms.any() else np.inf

    def results(self) -> dict[str, Array]:
        """A run that was stopped early keeps its whole realizations, or the one that it had begun."""
        whole = max(1, int(self.state["walks"]) // self._samples)
        field = (self.state["sum"][:whole] / np.sqrt(self.samples)).astype(np.complex64)
        return {"field": field, "effective_terms": self._effective_terms()}

    def details(self) -> dict[str, float]:
        return {}

    def _effective_terms(self) -> Array:
        total, squares = self.state["moments"]
        return total**2 / np.maximum(squares, 1e-300) * self.samples / self.state["walks"]


class TermCounter:
    """The power of each term at the middle view or, for pairs, at each source's own."""

    def __init__(self, transport: Transport):
        views = transport.problem.views
        self.middle = (
            len(views) // 2
            if views.grid is None
            else len(views.grid.y) // 2 * len(views.grid.x) + len(views.grid.x) // 2
        )
        self._legs = None if transport.problem.settings.paired else transport.views.subset(np.array([self.middle]))

    def powers(self, terms: Terms) -> Array:
        """Vertices x sources."""
        seen = terms if self._legs is None else replace(terms, views=self._legs)
        forward, view, backward, first_view = seen.factors(slice(0, len(terms.gain)))
        powers = np.zeros(terms.source.shape)
        powers[np.flatnonzero(terms.gain)] = power(forward * view + backward * first_view)
        powers[terms.single_rows] = power(seen.single)
        return powers
