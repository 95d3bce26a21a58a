"""Fields: sums of the terms, each with its own random phase."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np

from ..arrays import Array
from ..model.problem import Problem
from ..transport.terms import Terms
from ..transport.transport import Transport
from .estimator import Estimator
from .groups import split_by_group


class Field(Estimator):
    """The direct sum. Each realization has walks of its own, so that realizations are independent."""

    def __init__(self, problem: Problem, transport: Transport | None, samples: int):
        self._problem, self._transport, self._samples = problem, transport, samples
        self._frames = problem.settings.frame_count
        self._counter = TermCounter(transport) if transport else None
        sums = {
            "sum": np.zeros((problem.settings.realizations, self._frames * problem.pair_count), np.complex128),
            "moments": np.zeros((2, len(problem.sources))),  # of the terms' power
        }
        super().__init__(sums, bytes_a_task=16 * problem.pair_count)

    def add(self, walks: range, chunks: Iterable[Terms]) -> None:
        for terms in chunks:
            assert self._counter is not None
            self.background.run(partial(_moments, self._counter.probe(terms)), self._sums["moments"].__iadd__)
            self._add_chunk(terms)

    def _add_chunk(self, terms: Terms) -> None:
        assert self._transport is not None
        for frame, changed in self._transport.frames.of_field(terms):
            self.background.run(partial(_fields, changed.traced(), self._samples), partial(self._add_fields, frame))

    def _add_fields(self, frame: int, fields: list[tuple[int, Array]]) -> None:
        for realization, field in fields:
            self._sums["sum"][realization].reshape(self._frames, -1)[frame] += field

    @property
    def samples(self) -> int:
        return min(super().samples, self._samples)

    def relative_error(self) -> float:
        """Of the speckle's statistics, which have as many degrees of freedom as there are effective terms."""
        terms = self._effective_terms()
        return float(terms[terms > 0].min() ** -0.5) if terms.any() else np.inf

    def results(self) -> dict[str, Array]:
        """A run that was stopped early keeps its whole realizations, or the one that it had begun."""
        whole = max(1, int(self.state["walks"]) // self._samples)
        field = (self.state["sum"][:whole] / np.sqrt(self.samples)).astype(np.complex64)
        return {"field": field.reshape(whole, self._frames, -1), "effective_terms": self._effective_terms()}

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

    def probe(self, terms: Terms) -> Terms:
        return terms.traced(self._legs)


def _moments(probed: Terms) -> Array:
    powers = probed.powers()
    return np.array([powers.sum(axis=0), np.square(powers).sum(axis=0)])


def _fields(terms: Terms, samples: int) -> list[tuple[int, Array]]:
    fields = []
    for realization, rows in split_by_group(terms.walk, samples):
        singles = terms.singles_in(rows)
        weights, view = terms.view_weights[rows], terms.view[rows]
        total = (weights * view).sum(axis=0) if terms.paired else (weights.T @ view).ravel()
        if singles.stop > singles.start:
            total += terms.phase[terms.single_rows[singles]] @ terms.single[singles]
        fields.append((realization, total))
    return fields
