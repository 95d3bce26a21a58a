"""Fields: sums of the terms, each with its own random phase."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np

from mi_speckle.arrays import Array, download_matrix
from mi_speckle.film.batch_means import split_by_block
from mi_speckle.film.film import Film
from mi_speckle.film.term_count import TermCounter, effective_terms, empty_moments
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.factors import Factors
from mi_speckle.terms.terms import Terms


class Field(Film):
    """The film of a field, by the direct sum. Each realization has separate walks, so they are independent."""

    def __init__(self, problem: Problem, estimator: Estimator | None, samples: int):
        self._problem, self._estimator, self._samples = problem, estimator, samples
        self._frames = problem.settings.frame_count
        self._counter = TermCounter(estimator) if estimator else None
        sums = {
            "sum": np.zeros((problem.settings.realizations, self._frames * problem.pair_count), np.complex128),
            "moments": empty_moments(problem),
        }
        super().__init__(problem, sums, bytes_a_task=16 * problem.pair_count)

    def _add(self, walks: range, chunks: Iterable[Terms]) -> None:
        for terms in chunks:
            self._count(terms)
            self._add_chunk(terms)

    def _count(self, terms: Terms) -> None:
        """Adds a chunk to the sums that give the effective number of terms."""
        assert self._counter is not None
        self.background.run(self._counter.powers_of(terms).moments, self._sums["moments"].__iadd__)

    def _add_chunk(self, terms: Terms) -> None:
        assert self._estimator is not None
        phases = download_matrix(terms.phase, terms.rows.size, 1)[terms.rows.singles, 0]
        for frame, perturbed in self._estimator.frames.of_field(terms):
            weights = download_matrix(perturbed.view_weights, terms.rows.size, terms.sources.size)
            work = partial(_fields, perturbed.on_host(), weights, phases, self._samples)
            self.background.run(work, partial(self._add_fields, frame))

    def _add_fields(self, frame: int, fields: list[tuple[int, Array]]) -> None:
        for realization, field in fields:
            self._sums["sum"][realization].reshape(self._frames, -1)[frame] += field

    @property
    def samples(self) -> int:
        return min(super().samples, self._samples)

    def relative_error(self) -> float:
        """The relative error of the speckle's statistics: 1 / sqrt(the least number of effective terms)."""
        terms = self._effective_terms()
        return float(terms[terms > 0].min() ** -0.5) if terms.any() else np.inf

    def results(self) -> dict[str, Array]:
        """The fields and their effective terms. A stopped run keeps its whole realizations, or else the first one."""
        whole = max(1, int(self.state["walks"]) // self._samples)
        field = (self.state["sum"][:whole] / np.sqrt(self.samples)).astype(np.complex64)
        return {"field": field.reshape(whole, self._frames, -1), "effective_terms": self._effective_terms()}

    def _effective_terms(self) -> Array:
        """The effective terms for each source.

        For a camera this is an average over the grains. It is raised to 1 where most grains are dark, because a lit
        grain has at least one term.
        """
        terms = effective_terms(self.state["moments"]) * self.samples / self.state["walks"]
        return np.where(terms > 0, np.maximum(terms, 1), 0)


def _fields(terms: Factors, view_weights: Array, single_phases: Array, samples: int) -> list[tuple[int, Array]]:
    fields = []
    for realization, rows in split_by_block(terms.rows.walk, samples):
        singles = terms.rows.singles_in(rows)
        weights, view = view_weights[rows], terms.view[rows]
        total = (weights * view).sum(axis=0) if terms.paired else (weights.T @ view).ravel()
        if singles.stop > singles.start:
            total += single_phases[singles] @ terms.single[singles]
        fields.append((realization, total))
    return fields
