"""Walks that run again on the same random numbers, and tell a listener what they meet, as derivatives require.

A *mark* is a step at which a walk gave a term. Marks are numbered in the order of the walks, and then of the steps.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, Column

Sums = dict[str, Any]


@dataclass
class Segment:
    """A straight piece of a path, within one region."""

    region: mi.UInt32
    origin: mi.Vector3d
    direction: mi.Vector3d
    length: mi.Float64


@dataclass
class Collision:
    region: mi.UInt32
    point: mi.Vector3d
    kind: mi.UInt32


@dataclass
class Deflection(Collision):
    before: mi.Vector3f
    after: mi.Vector3f


@dataclass
class Progress:
    sums: Sums  # the listener's sums along the path so far
    cursor: mi.UInt32  # the first of the marks that the path still leads to
    end: mi.UInt32  # one past the last of those marks

    @property
    def is_over(self) -> mi.Bool:
        return self.cursor >= self.end


class Listener(Protocol):
    def blank(self, first_mark: mi.UInt32) -> Sums: ...

    def hear(self, progress: Progress, event: Segment | Collision, active: mi.Bool) -> Sums: ...

    def reach(self, sums: Sums, mark: mi.UInt32) -> None: ...


Rerun = Callable[[Listener], None]


class Replay:
    """The marks of some walks, and their listener. It has a lane for each of ``walks``, the walks that have marks."""

    def __init__(self, listener: Listener, walk: Array, step: Array):
        """``walk`` and ``step`` have an entry for each mark."""
        firsts = np.flatnonzero(np.diff(walk, prepend=-1))
        self._listener, self.walks = listener, walk[firsts]
        self._first, self._step = Column(mi.UInt32, np.append(firsts, len(walk))), Column(mi.UInt32, np.append(step, 0))

    def begin(self, lane: mi.UInt32) -> Progress:
        return Progress(self._listener.blank(self._first[lane]), self._first[lane], self.end_of(lane))

    def end_of(self, lane: mi.UInt32) -> mi.UInt32:
        return self._first[lane + 1]

    def first_from(self, step: mi.UInt32, start: mi.UInt32, end: mi.UInt32) -> mi.UInt32:
        """The first mark at or after ``step``, among the marks from ``start`` up to ``end`` of one walk."""

        def halve(low: mi.UInt32, high: mi.UInt32) -> tuple[mi.UInt32, mi.UInt32]:
            middle = (low + high) >> 1
            return dr.select(self._step[middle] < step, (middle + 1, high), (low, middle))

        return dr.while_loop((mi.UInt32(start), mi.UInt32(end)), lambda low, high: low < high, halve, label="marks")[0]

    def heard(self, progress: Progress, event: Segment | Collision, active: mi.Bool) -> Progress:
        return replace(progress, sums=self._listener.hear(progress, event, active))

    def flown(
        self, progress: Progress, region: mi.UInt32, origin: mi.Vector3d, end: mi.Vector3d, active: mi.Bool
    ) -> Progress:
        length = dr.norm(end - origin)
        return self.heard(progress, Segment(region, origin, (end - origin) / length, length), active & (length > 0))

    def passed(self, progress: Progress, step: mi.UInt32, active: mi.Bool) -> Progress:
        """Reports the marks up to ``step`` to the listener, and returns the progress after them."""

        def is_due(cursor: mi.UInt32) -> mi.Bool:
            return active & (cursor < progress.end) & (self._step[cursor] <= step)

        def reach(cursor: mi.UInt32) -> tuple[mi.UInt32]:
            self._listener.reach(progress.sums, cursor)
            return (cursor + 1,)

        return replace(progress, cursor=dr.while_loop((mi.UInt32(progress.cursor),), is_due, reach, label="marks")[0])
