"""Reports of a render's progress: a bar, the stage of the set-up, and a forecast of the remaining time."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from time import monotonic
from typing import Any

from tqdm.auto import tqdm

_SLOW_SET_UP, _LONG_RENDER = 10.0, 60.0  # seconds
_SLOW_FIRST_BATCH = 20.0  # seconds; a longer first batch is mostly work, and not compilation
_LEAST_TIMING = 2.0  # seconds of batches that are timed before the first forecast

_show_stage: ContextVar[Callable[[str], None] | None] = ContextVar("show_stage", default=None)


def progress_bar(progress: bool | None, items: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """A tqdm bar that is drawn if ``progress`` is true. With None, it is drawn on a terminal or in a notebook."""
    return tqdm(items, disable=None if progress is None else not progress, **options)


@contextmanager
def setting_up(progress: bool | None) -> Iterator[None]:
    """Shows each ``stage`` of the set-up in a bar. Without a terminal, a slow set-up prints a line per stage."""
    began = monotonic()

    def show(name: str) -> None:
        bar.set_description_str(f"set-up: {name}")
        if bar.disable and progress is None and monotonic() - began > _SLOW_SET_UP:
            _say(f"The set-up has taken {_duration(monotonic() - began)} so far. Next: {name}.")

    with progress_bar(progress, bar_format="{desc} [{elapsed}]", desc="set-up", leave=False) as bar:
        token = _show_stage.set(show)
        try:
            yield
        finally:
            _show_stage.reset(token)


def stage(name: str) -> None:
    """Announces the next stage of the set-up. Outside ``setting_up`` it does nothing."""
    if (show := _show_stage.get()) is not None:
        show(name)


class Forecast:
    """Times the first batches of some work, and prints the remaining time if the work takes over a minute.

    ``work`` names the work in the message, and ``shortcuts`` returns advice on how to shorten it.
    """

    def __init__(self, work: str, shortcuts: Callable[[], str]):
        self._work, self._shortcuts = work, shortcuts
        self._began = self._since = monotonic()
        self._is_warm, self._timed = False, 0  # whether the kernels are compiled, and the work done since then
        self._due, self._announced = _LEAST_TIMING, _LONG_RENDER / 2

    def note(self, done: int, left: Callable[[], float]) -> None:
        """Records a batch that did the amount of work ``done``.

        ``left`` returns the remaining amount, or infinity if it is unknown. It may be slow, so it is called rarely.
        """
        seconds = monotonic() - self._since
        if self._is_warm:
            done = self._timed = self._timed + done
        else:
            self._is_warm, self._since = True, monotonic()
            seconds = seconds if seconds > _SLOW_FIRST_BATCH else 0
        if seconds < self._due:
            return
        self._due, elapsed = 2 * self._due, monotonic() - self._began
        remaining = left() * seconds / done
        if math.isinf(remaining):
            if elapsed > self._announced:
                _say(
                    f"After {_duration(elapsed)}, too little light has arrived to tell how long {self._work} will take."
                )
        elif elapsed + remaining > 2 * self._announced:
            self._announced = elapsed + remaining
            _say(f"{self._work.capitalize()} will take about {_duration(remaining)} more. {self._shortcuts()}")


def _say(message: str) -> None:
    """Prints to stderr. A warning would depend on the machine's speed, and some programs stop at warnings."""
    tqdm.write(f"mi-speckle: {message}", file=sys.stderr)


def _duration(seconds: float) -> str:
    """A duration as text, with two significant digits in a suitable unit."""
    size, unit = next(
        pair for pair in ((86400, "days"), (3600, "hours"), (60, "minutes"), (0, "s")) if seconds >= 2 * pair[0]
    )
    return f"{float(f'{seconds / max(size, 1):.2g}'):,.0f} {unit}"
