"""What the estimators ask of a transport, be it by legs or by photons."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Protocol

from ..arrays import Array
from ..model.problem import Problem
from .frames import Frames
from .legs.audit import Audit
from .legs.interface import Legs
from .terms import Terms

# Pilot runs tune the render. They have a seed that no user can give, so they are independent of it.
PILOT_SEED = 2**63
LEGS_IN_MEMORY = 2**22


class TermSource(Protocol):
    problem: Problem
    frames: Frames
    sources: Legs
    views: Legs
    audit: Audit

    def probes(self, rows: Array) -> Legs:
        """The legs to some views, to judge terms by. A camera's take in only what lights its pixels."""

    def terms(
        self, indices: range, seed: int, views: int | None = None, note_cut: Callable[[int], None] = ...
    ) -> Iterator[Terms]:
        """``views`` is how many views the estimator will ask for at a time; by default all.

        ``note_cut`` is told how many walks were ended by force, whether or not any of their terms are kept.
        """
