"""What an estimator does: sample paths, and evaluate them into terms."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Generic, TypeVar

from mi_speckle.arrays import Array
from mi_speckle.legs.choice import through_stop
from mi_speckle.legs.interface import Legs
from mi_speckle.paths.replay import Rerun
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.frames import Frames
from mi_speckle.terms.terms import Terms

# Pilot runs tune the render. They have a seed that no user can give, so they are independent of it.
PILOT_SEED = 2**63

Paths = TypeVar("Paths")


class Estimator(ABC, Generic[Paths]):
    """The base of the estimators, which sample paths and turn them into terms.

    ``sources`` and ``views`` are the legs to the problem's endpoints. ``open_views`` are the legs to the views before
    any field stop or filter.
    """

    problem: Problem
    frames: Frames
    sources: Legs
    views: Legs
    open_views: Legs

    @abstractmethod
    def sample_paths(self, walks: range, seed: int, note_cut: Callable[[int], None]) -> Iterator[Paths]:
        """The paths of some walks, in parts of bounded memory. They depend only on the seed and the walks' numbers.

        ``note_cut`` is told how many walks were ended by force, whether or not any of their vertices are kept.
        """

    @abstractmethod
    def replayable_paths(
        self, walks: range, seed: int, note_cut: Callable[[int], None]
    ) -> Iterator[tuple[Paths, int, Rerun]]:
        """The parts of ``sample_paths``, each with its number of rows and a replay that has a mark for each row."""

    @abstractmethod
    def evaluate(self, paths: Paths, seed: int, views: int | None) -> Iterator[Terms]:
        """The terms of the paths, in chunks for which ``views`` views at a time fit in memory; None is all."""

    def pilot_terms(self, walks: range, views: int | None = None, seed: int = PILOT_SEED) -> Iterator[Terms]:
        for paths in self.sample_paths(walks, seed, lambda _: None):
            yield from self.evaluate(paths, seed, views)

    def probes(self, rows: Array) -> Legs:
        """The legs to the views ``rows``, by which pilot runs and Russian roulette judge terms."""
        return through_stop(self.problem.views.probe(rows), self.problem, self.open_views.subset(rows))
