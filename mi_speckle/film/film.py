"""What the integrator and the runner ask of every film."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.film.background import Background
from mi_speckle.problem.memory import memory_to_spare
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.terms import Terms


class Film:
    views_at_a_time: int | None = None  # of which it asks for legs; None for all

    def __init__(self, problem: Problem, sums: dict[str, Array], bytes_a_task: int):
        self._sums = sums | {name: np.zeros((), np.int64) for name in ("walks", "cut_walks")}
        self.background = Background(memory_to_spare(problem), bytes_a_task)

    @property
    def state(self) -> dict[str, Array]:
        """Sums over the batches so far. Those of separate batches can be added."""
        self.background.finish()
        return self._sums

    @property
    def samples(self) -> int:
        return int(self._sums["walks"])

    def add(self, walks: range, chunks: Iterable[Terms]) -> None:
        self._add(walks, chunks)
        self._sums["walks"] += len(walks)

    def _add(self, walks: range, chunks: Iterable[Terms]) -> None:
        raise NotImplementedError

    def note_cut(self, walks: int) -> None:
        self._sums["cut_walks"] += walks

    def relative_error(self) -> float:
        raise NotImplementedError

    def results(self) -> dict[str, Array]:
        raise NotImplementedError

    def details(self) -> dict[str, float]:
        """Further attributes of the result."""
        return {}
