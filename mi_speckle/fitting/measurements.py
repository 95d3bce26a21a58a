"""Measured curves, from tables, arrays or the files of correlators."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.fitting.correlators import Correlogram, read_correlator
from mi_speckle.fitting.titles import (
    ERROR,
    TIME,
    VALUE,
    check_errors,
    meanings_of,
    names_positions,
    title_in_remarks,
    unit_of_positions,
)
from mi_speckle.inputs.table_files import read_table
from mi_speckle.inputs.tables import Table, has_word, listed

Channels = Sequence[int | Sequence[int]]  # for each of the scene's curves, a channel or several to average
Lags = Sequence[float | None]  # the shortest and the longest, in seconds

_MOST_ROWS, _THINNED_ROWS = 2000, 500  # limited, because every row is rendered
_MOST_LINES = 50_000  # a text file of this length takes a few seconds to read
_MAX_DECAY_RATIO = 2  # a correlator's channels may be averaged if their decay times differ by less


@dataclass(frozen=True)
class Measurement:
    """Measured curves of one kind, at common positions."""

    positions: Array  # lags or exposures in seconds, or angles in degrees
    values: Array  # positions x curves; g2 and not g2 - 1, and K and not K^2
    errors: Array | None  # standard errors in the shape of values, if any were given
    reading: tuple[str, ...]  # phrases that say how the table was read
    was_squared: bool = False  # whether the table held K^2

    def noting(self, phrase: str, **changes: Any) -> Measurement:
        """A copy with the ``changes``, and with a phrase added to ``reading``."""
        return replace(self, reading=(*self.reading, phrase), **changes)

    def rows(self, kept: Array) -> Measurement:
        """A copy with only the positions that ``kept`` selects."""
        errors = None if self.errors is None else self.errors[kept]
        return replace(self, positions=self.positions[kept], values=self.values[kept], errors=errors)


def read_measurement(
    kind: str,
    given: Any,
    axis: str,
    curves: int | Sequence[int],
    error: float | None,
    channels: Channels | None = None,
    lags: Lags | None = None,
) -> Measurement:
    """The curves of one ``kind`` in ``given``: a file's name, an array of rows or a dict of columns.

    ``axis`` matches a word in the title of the positions. ``curves`` is the number of curves that the scene gives, or
    several such numbers. ``channels`` selects columns of values, from 0, and ``lags`` selects rows. A correlator's file
    has defaults for both.
    """
    counts = (curves,) if isinstance(curves, int) else tuple(curves)
    source = str(given) if isinstance(given, str | os.PathLike) else kind
    groups, (low, high) = _groups(channels, counts), _range(lags)
    file = read_correlator(Path(given)) if isinstance(given, str | os.PathLike) else None
    if file is None:
        table = _table(kind, given, axis, counts)
        with _naming(source):
            measured = _from_table(table, kind, axis, counts if groups is None else None, error)
            measured = _within(measured if groups is None else _averaged(measured, groups), low, high)
    else:
        with _naming(source):
            low = file.first_lag if low is None else low
            measured, groups = _from_correlator(file, source, kind, counts, groups, low)
            errors = None if error is None else np.full(measured.values.shape, error)
            measured = _averaged(replace(measured, errors=errors), groups)
            measured = _within(measured, low, high or file.last_lag([n for group in groups for n in group], low))
    if len(measured.positions) > _MOST_ROWS:
        measured = _thinned(measured, source, axis)
    ends, unit = (measured.positions.min(), measured.positions.max()), "s" if axis == TIME else "degrees"
    extent = f"{len(measured.positions):,} rows from {ends[0]:.3g} to {ends[1]:.3g} {unit} are fitted"
    return measured.noting(extent).noting(f"errors {'from the residuals' if measured.errors is None else 'as given'}")


@contextmanager
def _naming(source: str) -> Iterator[None]:
    """Put the name of the source in front of every SpeckleError that is raised inside the ``with`` block."""
    try:
        yield
    except SpeckleError as error:
        raise SpeckleError(f"{source}: {str(error).removeprefix(f'{Path(source)}: ')}") from None


def _table(kind: str, given: Any, axis: str, counts: tuple[int, ...]) -> Table:
    """A table from a file's name, an array or a dict of columns."""
    widths = tuple(1 + count for count in counts)
    if isinstance(given, str | os.PathLike):
        _refuse_long_text(Path(given))
        return read_table(Path(given), lambda title: has_word(title, f"{axis}|{ERROR}|{VALUE}"), widths, "auto")
    titles = tuple(map(str, given.keys())) if hasattr(given, "keys") else ()
    try:
        values = np.array([given[key] for key in given.keys()] if titles else given, float, ndmin=2)  # noqa: SIM118
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 2 or not values.size:
        raise SpeckleError(f"{kind} is no table. Give a file's name, rows of real numbers, or a dict of columns.")
    is_by_column = titles or (values.shape[1] not in widths and len(values) in widths)
    return Table(Path(kind), values.T if is_by_column else values, titles)


def _refuse_long_text(path: Path) -> None:
    if path.is_file() and path.suffix.lower() not in (".npy", ".mat"):
        with path.open(encoding="latin-1") as text:
            if next(islice(text, _MOST_LINES, None), None) is not None:
                raise SpeckleError(
                    f"{path} has more than {_MOST_LINES:,} lines, which is too long for a curve. Average neighbouring "
                    "rows, so that a few hundred are left."
                )


def _from_table(table: Table, kind: str, axis: str, counts: tuple[int, ...] | None, error: float | None) -> Measurement:
    """The curves in a table. ``counts`` are the allowed numbers of curves; None allows any number."""
    if table.has_row_numbers(0) and not has_word(table.titles[0], axis):
        table = table.without_first_column()
    titles = table.titles or ("",) * table.width
    position, values, errors = _find_columns(table, titles, kind, axis, counts)
    table.warn_of_unused(set(range(table.width)), "Remove them.")
    columns = [table.column(n) for n in range(table.width)]
    if any(np.iscomplexobj(column) for column in columns):
        raise SpeckleError("it holds complex numbers. Give their moduli.")
    if errors and error is not None:
        raise SpeckleError("it has errors of its own, and error is given too. Keep one of the two.")
    measured = np.column_stack([columns[n] for n in values])
    stated = np.column_stack([columns[n] for n in errors]) if errors else None
    if stated is not None and stated.min() <= 0:
        raise SpeckleError(f"it has an error of {stated.min():g}. Give errors above 0, or leave that row out.")
    stated = stated if error is None else np.full(measured.shape, error)

    title = titles[position]
    unit, factor = unit_of_positions(title, kind, axis)
    if unit is None:
        title = title_in_remarks(table.remarks, kind, axis)
        unit, factor = unit_of_positions(title, kind, axis)
    if axis == TIME and factor != 1:
        warn(f"{table.path}: {title!r} is converted to seconds. If the scene's unit of time is another, retitle it.")
    meanings = meanings_of([titles[n] for n in values], table.caption, kind)
    for n, meaning in zip(errors, meanings, strict=False):
        check_errors(titles[n], kind, meaning)
    names = [table.column_name(n) for n in range(table.width)]
    reading = (
        f"{names[position]} {f'in {unit}' if unit else 'without a unit'} against {', '.join(names[n] for n in values)}"
        + (f", with the errors {', '.join(names[n] for n in errors)}" if errors else "")
    )
    scales = np.array([meaning.scale for meaning in meanings])
    stated = None if stated is None else stated * scales
    read = Measurement(columns[position] * factor, measured * scales, stated, (reading,))
    if kind == "g2":
        # Correlators save g2 with or without its 1, and often title both "g2".
        low, high = np.quantile(read.values, [0.1, 0.9], axis=0)
        lacks_one = np.array([meaning.lacks_one for meaning in meanings]) | (low < 0.8) | (high < 0.99)
        return read.noting("1 is added to g2 - 1", values=read.values + lacks_one) if lacks_one.any() else read
    if len({meaning.is_squared for meaning in meanings}) > 1:
        raise SpeckleError(f"it has the columns {listed(titles)}. Give all as K, or all as K^2.")
    return _square_root(read) if meanings[0].is_squared else read


def _find_columns(
    table: Table, titles: tuple[str, ...], kind: str, axis: str, counts: tuple[int, ...] | None
) -> tuple[int, list[int], list[int]]:
    """The column of positions, the columns of values and the columns of errors, as numbers from 0."""
    errors = [n for n, title in enumerate(titles) if has_word(title, ERROR)]
    titled = [n for n, title in enumerate(titles) if names_positions(title, axis)]
    if not titled and (table.width == 1 or any(names_positions(title, axis) for title in table.texts)):
        raise SpeckleError(
            "it needs a column of positions and one of values, and one of them is missing or holds text. Give bare "
            "numbers, with any unit in the title."
        )
    position = titled[0] if titled else 0
    values = [n for n in range(table.width) if n != position and n not in errors]
    is_complete = len(values) in (counts or range(1, table.width)) and len(errors) in (0, len(values))
    if len(titled) > 1 or not is_complete or position in errors or not (titled or table.is_ordered):
        found = f"the columns {listed(titles)}" if table.titles else f"{table.width} columns without titles"
        raise SpeckleError(
            f"it has {found}. Give one of {'lags or exposures' if axis == TIME else 'angles'}, and then "
            f"{counts[0] if counts else 'some'} of {kind}, one for each curve that the scene gives"
            f'{", or choose channels" if kind in ("g1", "g2") else ""}. Each may have one titled "error" beside it.'
        )
    if not titled and has_word(titles[position], VALUE):
        raise SpeckleError(f"it has the columns {listed(titles)}. Put the positions first, or title them.")
    return position, values, errors


def _square_root(squared: Measurement) -> Measurement:
    """The contrast K and its errors, from a measurement of K^2."""
    if squared.values.min() <= 0:
        raise SpeckleError(f"it has a K^2 of {squared.values.min():g}. Give values above 0, or leave that row out.")
    roots = np.sqrt(squared.values)
    errors = None if squared.errors is None else squared.errors / (2 * roots)
    return squared.noting("the root of K^2 is taken", values=roots, errors=errors, was_squared=True)


def _from_correlator(
    file: Correlogram, source: str, kind: str, counts: tuple[int, ...], groups: list[list[int]] | None, low: float
) -> tuple[Measurement, list[list[int]]]:
    """A measurement of all channels in a correlator's file, and the channels to average for each curve."""
    if kind != "g2":
        raise SpeckleError(f"a file of {file.maker} holds g2, not {kind}. Fit it as g2.")
    unused, width = file.unused_channels(), file.g2.shape[1]
    usable = [n for n in range(width) if n not in unused]
    listing = _numbers(usable)
    if empty := [n for group in groups or [] for n in group if unused.get(n) == "is empty"]:
        raise SpeckleError(f"channel {empty[0]} is empty. Choose among the channels {listing}.")
    if not usable:
        raise SpeckleError("all its channels are empty. Give another file.")
    measured = Measurement(file.lags, file.g2, None, (f"a file of {file.maker}, with lags in {file.unit}",))
    if groups is not None:
        return measured, groups
    for n, reason in unused.items():
        measured = measured.noting(f"channel {n} {reason}")
    if len(usable) in counts:
        return measured, [[n] for n in usable]
    if 1 not in counts:
        raise SpeckleError(
            f"it has curves in the channels {listing}, and the scene gives {counts[0]}. Choose channels: for "
            "each of the scene's curves one, or several to average."
        )
    halves = [file.lag_at(0.5, n, low) for n in usable]
    if file.has_several_angles or not max(halves) < _MAX_DECAY_RATIO * min(halves):
        raise SpeckleError(
            f"the scene gives one curve, but the channels {listing} hold different ones, which fall to half at "
            f"{', '.join(f'{lag:.2g}' for lag in halves)} s. Choose channels."
        )
    warn(f"{source}: the channels {listing} are averaged, as the scene gives one curve. Choose channels if not.")
    return measured, [usable]


def _groups(channels: Any, counts: tuple[int, ...]) -> list[list[int]] | None:
    """The argument ``channels``, checked, as a list of channels for each curve."""
    if channels is None:
        return None
    try:
        entries = [channels] if isinstance(channels, Integral) else list(channels)
        groups = [[entry] if isinstance(entry, Integral) else list(entry) for entry in entries]
    except TypeError:
        groups = []
    numbers = [n for group in groups for n in group]
    is_valid = groups and all(groups) and all(isinstance(n, Integral) and int(n) >= 0 for n in numbers)
    if not is_valid or len(set(numbers)) < len(numbers):
        raise SpeckleError(f"channels is {channels!r}. Give numbers from 0, each once, as in [0, 1] or [[0, 1], 2].")
    if len(groups) not in counts and 1 not in counts:
        raise SpeckleError(f"channels makes {len(groups)} curves, and the scene gives {counts[0]}. Give one for each.")
    return [[int(n) for n in group] for group in (groups if len(groups) in counts else [numbers])]


def _range(lags: Any) -> tuple[float | None, float | None]:
    """The argument ``lags``, checked, as the shortest and the longest lag."""
    try:
        low, high = (None if end is None else float(end) for end in ((None, None) if lags is None else lags))
        if 0 <= (low or 0) < (np.inf if high is None else high) and not isinstance(lags, str):
            return low, high
    except (TypeError, ValueError):
        pass
    raise SpeckleError(f"lags is {lags!r}. Give (shortest, longest) in seconds, such as (1e-6, 1e-3).")


def _averaged(measured: Measurement, groups: list[list[int]]) -> Measurement:
    """A measurement with one curve for each group of channels, which is the mean of the group."""
    width, errors = measured.values.shape[1], measured.errors
    if (largest := max(map(max, groups))) >= width:
        raise SpeckleError(f"it has no channel {largest}. Choose from 0 to {width - 1}.")
    values = np.column_stack([measured.values[:, group].mean(axis=1) for group in groups])
    if errors is not None:
        errors = np.column_stack([np.linalg.norm(errors[:, group], axis=1) / len(group) for group in groups])
    names = [f"the mean of channels {_numbers(group)}" if group[1:] else f"channel {group[0]}" for group in groups]
    phrase = f"the curve{'s are' if groups[1:] else ' is'} {', then '.join(names)}"
    return measured.noting(phrase, values=values, errors=errors)


def _within(measured: Measurement, low: float | None, high: float | None) -> Measurement:
    """The finite rows with lags from ``low`` to ``high``. The limits allow for rounding in a conversion of units."""
    lags, low, high = measured.positions, -np.inf if low is None else low, high or np.inf
    is_early, is_late = lags < low * (1 - 1e-9), (lags > high * (1 + 1e-9)) | ~np.isfinite(measured.values).all(axis=1)
    if (is_early | is_late).all():
        raise SpeckleError(
            f"its lags run from {lags.min():.3g} to {lags.max():.3g} s, and none lies from {low:.3g} to {high:.3g} s. "
            "Choose other lags."
        )
    kept = measured.rows(~(is_early | is_late))
    counts = {"shorter": is_early.sum(), "longer": (is_late & ~is_early).sum()}
    left_out = [f"{count:,} {name}" for name, count in counts.items() if count]
    return kept.noting(f"{' and '.join(left_out)} lags are left out") if left_out else kept


def _thinned(measured: Measurement, source: str, axis: str) -> Measurement:
    """A subset of the rows, spaced logarithmically in time or uniformly in angle.

    Means over neighbouring rows would have less noise, but would blur a beat or a sharp peak.
    """
    order = np.argsort(measured.positions)
    positions = measured.positions[order]
    spread = np.linspace(positions[0], positions[-1], _THINNED_ROWS)
    if axis == TIME and positions[-1] > 0:
        spread = np.geomspace(positions[positions > 0][0], positions[-1], _THINNED_ROWS)
    kept = np.unique(np.searchsorted(positions, spread))
    warn(
        f"{source} has {len(order):,} rows, and a fit takes at most {_MOST_ROWS:,}, so only {len(kept):,} are used. "
        "For smaller uncertainties, average neighbouring rows first."
    )
    return measured.rows(order[kept]).noting(f"{len(order):,} rows are thinned")


def _numbers(channels: Sequence[int]) -> str:
    return ", ".join(map(str, channels))
