"""Measured curves, from tables or arrays."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.tables import Table, listed, read_table, words_of

TIME = r"lags?|tau|τ|t|times?|delays?|exposures?"
ANGLE = r"tilts?|angles?|theta|deg(rees?)?|m?rad(ians?)?"
_ERROR = r"err(ors?)?|std(dev|err)?|s[de]|sem|sigma|σ|uncertainty|deviation"  # noqa: RUF001
_VALUE = r"g[12]|k|c|contrast|correlation|intensity|variance|fib(re|er)\d*|ch(annel)?\d*"
_SECONDS = {"ms": 1e-3, "msec": 1e-3, "us": 1e-6, "usec": 1e-6, "mu": 1e-6, "ns": 1e-9}
_DEGREES = {"rad": 180 / np.pi, "radians": 180 / np.pi, "mrad": 0.18 / np.pi, "urad": 0.00018 / np.pi}


@dataclass(frozen=True)
class Measurement:
    positions: Array  # lags, exposures or degrees
    values: Array  # positions x curves
    errors: Array | None
    titles: tuple[str, ...]  # of the curves, if they have any


def read_measurement(kind: str, given: Any, axis: str, curves: int, error: float | None) -> Measurement:
    """``axis`` matches a word in the title of the positions. A table has as many ``curves`` as the scene gives."""
    table = _table(kind, given, axis, curves)
    table = table.without_first_column() if table.numbers_rows(0) else table
    titles = table.titles or ("",) * table.width
    errors = [n for n, title in enumerate(titles) if _has(title, _ERROR)]
    # "g1(tau)" names a value.
    along = [n for n, title in enumerate(titles) if _has(title, axis) and not _has(title, _VALUE) and n not in errors]
    place = along[0] if along else 0
    values = [n for n in range(table.width) if n != place and n not in errors]
    if len(along) > 1 or len(values) != curves or len(errors) not in (0, curves) or not (along or table.is_ordered):
        found = f"the columns {listed(titles)}" if table.titles else f"{table.width} columns without titles"
        raise table.error(
            f"it has {found}. Give one of {'lags or exposures' if axis == TIME else 'angles'}, and then {curves} of "
            f'{kind}, one for each curve that the scene gives. Each may have one titled "error" beside it.'
        )
    table.warn_of_unused(set(range(table.width)), "Remove them.")
    columns = [table.column(n) for n in range(table.width)]
    if any(np.iscomplexobj(column) for column in columns):
        raise table.error("it holds complex numbers. Give their moduli.")
    if errors and error is not None:
        raise table.error("it has errors of its own, and error is given too. Keep one of the two.")
    measured = np.column_stack([columns[n] for n in values])
    stated = np.column_stack([columns[n] for n in errors]) if errors else None
    if stated is not None and stated.min() <= 0:
        raise table.error(f"it has an error of {stated.min():g}. Give errors above 0, or leave that row out.")
    positions = columns[place] * _unit(table, titles[place], axis)
    stated = stated if error is None else np.full(measured.shape, error)
    return Measurement(positions, measured, stated, tuple(titles[n] for n in values))


def _table(kind: str, given: Any, axis: str, curves: int) -> Table:
    if isinstance(given, str | os.PathLike):
        return read_table(Path(given), lambda title: _has(title, f"{axis}|{_ERROR}|{_VALUE}"), (1 + curves,), "auto")
    titles = tuple(map(str, given.keys())) if hasattr(given, "keys") else ()
    try:
        values = np.array([given[key] for key in given.keys()] if titles else given, float, ndmin=2)  # noqa: SIM118
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 2 or not values.size:
        raise SpeckleError(f"{kind} is no table. Give a file's name, rows of real numbers, or a dict of columns.")
    return Table(Path(kind), values.T if titles or values.shape[1] != 1 + curves == len(values) else values, titles)


def _has(title: str, pattern: str) -> bool:
    return any(re.fullmatch(pattern, word) for word in [*words_of(title), *re.findall(r"[^\x00-\x7f]", title)])


def _unit(table: Table, title: str, axis: str) -> float:
    words = " ".join(words_of(title)).replace("mu rad", "urad").split()
    factor = next(
        (units[word] for units in [_SECONDS if axis == TIME else _DEGREES] for word in words if word in units), 1.0
    )
    if axis == TIME and factor != 1:
        warn(f"{table.path}: {title!r} is converted to seconds. If the scene's unit of time is another, retitle it.")
    return factor
