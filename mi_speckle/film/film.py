"""The interface that the integrator and the runner use for every film."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.film.background import Background
from mi_speckle.problem.memory import memory_to_spare
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.terms import Terms


class Film:
    """The running sums of a render. Batches of terms are added to them, and the estimates are computed from them.

    The estimates are flat over the pairs, and lack the factors ``Problem.pair_amplitudes``.

    Attributes:
        views_at_a_time: The number of views whose legs the film needs at once; None for all views.
        background: The threads that compute the film's matrix products.
    """

    # The views whose legs it asks for at once: None for all, or 0 if it lists only the legs that exist.
    views_at_a_time: int | None = None

    def __init__(self, problem: Problem, sums: dict[str, Array], bytes_a_task: int):
        self._sums = sums | {name: np.zeros((), np.int64) for name in ("walks", "cut_walks")}
        self.background = Background(memory_to_spare(problem), bytes_a_task)

    @property
    def state(self) -> dict[str, Array]:
        """The sums over the batches so far, by name. The states of separate batches can be added."""
        self.background.finish()
        return self._sums

    @property
    def samples(self) -> int:
        """The number of walks behind each estimate."""
        return int(self._sums["walks"])

    def add(self, walks: range, chunks: Iterable[Terms]) -> None:
        self._add(walks, chunks)
        self._sums["walks"] += len(walks)

    def _add(self, walks: range, chunks: Iterable[Terms]) -> None:
        raise NotImplementedError

    def note_cut(self, walks: int) -> None:
        """Counts walks that were ended by force."""
        self._sums["cut_walks"] += walks

    def relative_error(self) -> float:
        """The relative error that is compared with ``target_error``."""
        raise NotImplementedError

    def results(self) -> dict[str, Array]:
        """The estimates by name. A standard error has its estimate's name with the ending ``_stderr``."""
        raise NotImplementedError

    def details(self) -> dict[str, float]:
        """The attributes that the film adds to the result."""
        return {}
