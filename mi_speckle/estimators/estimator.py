"""What the runner asks of every estimator."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..arrays import Array
from ..model.limits import memory_to_spare
from ..model.problem import Problem
from ..transport.terms import Terms
from .background import Background


class Estimator:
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
        raise NotImplementedError

    def count(self, walks: int, cut: int) -> None:
        self._sums["walks"] += walks
        self._sums["cut_walks"] += cut

    def relative_error(self) -> float:
        raise NotImplementedError

    def results(self) -> dict[str, Array]:
        raise NotImplementedError

    def details(self) -> dict[str, float]:
        """Further attributes of the result."""
        return {}
