"""The time limit of the current render, for the parts of the set-up that can be cut short."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

_SHARE_OF_PILOTS = 0.5

_limit: ContextVar[tuple[float, float]] = ContextVar("limit", default=(0.0, math.inf))  # start and duration


class OutOfTime(Exception):
    """Ends an optional part of the set-up when the time limit is near."""


@contextmanager
def limited(seconds: float | None, began: float) -> Iterator[None]:
    """Sets a time limit of ``seconds`` after the monotonic time ``began``. None means no limit."""
    token = _limit.set((began, math.inf if seconds is None else seconds))
    try:
        yield
    finally:
        _limit.reset(token)


def seconds_left() -> float:
    return sum(_limit.get()) - monotonic()


def pilots_are_late() -> bool:
    """Whether the pilots have used their share of the time limit, and should run no further rounds."""
    began, seconds = _limit.get()
    return monotonic() > began + _SHARE_OF_PILOTS * seconds
