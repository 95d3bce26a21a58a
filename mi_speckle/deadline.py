"""The time limit of the render under way, for the parts of its set-up that can be cut short."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

_SHARE_OF_PILOTS = 0.5

_limit: ContextVar[tuple[float, float]] = ContextVar("limit", default=(0.0, math.inf))  # its start and its seconds


class OutOfTime(Exception):
    """Ends a part of the set-up that the render can do without."""


@contextmanager
def limited(seconds: float | None, began: float) -> Iterator[None]:
    token = _limit.set((began, math.inf if seconds is None else seconds))
    try:
        yield
    finally:
        _limit.reset(token)


def seconds_left() -> float:
    return sum(_limit.get()) - monotonic()


def pilots_are_late() -> bool:
    """Whether they have used up their share of the limit, and should do without further rounds."""
    began, seconds = _limit.get()
    return monotonic() > began + _SHARE_OF_PILOTS * seconds
