"""How each file was read, in words, for ``mi-speckle check``."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

# Not a context variable: Mitsuba loads plugins on several threads.
_listeners: list[set[str]] = []


@contextmanager
def noting_readings() -> Iterator[set[str]]:
    """A paragraph for each file that is read meanwhile."""
    readings: set[str] = set()
    _listeners.append(readings)
    try:
        yield readings
    finally:
        _listeners.pop()


def note_reading(heading: str, *lines: str) -> None:
    for readings in _listeners:
        readings.add("\n  ".join([heading, *filter(None, lines)]))
