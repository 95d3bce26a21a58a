"""The time limit of the render under way, for the parts of its set-up that can be cut short."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)


@contextmanager
def limited(seconds: float | None, began: float) -> Iterator[None]:
    token = _deadline.set(math.inf if seconds is None else began + seconds)
    try:
        yield
    finally:
        _deadline.reset(token)


def seconds_left() -> float:
    return _deadline.get() - monotonic()
