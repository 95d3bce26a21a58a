"""The files that hardware correlators write: ALV's .ASC, correlator.com's .sin, and those of LS Instruments."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs import units
from mi_speckle.inputs.files import refusing_unreadable
from mi_speckle.inputs.text_tables import decode

_LARGEST_FILE = 2**25  # real files are smaller than a megabyte
# The shortest usable lags, in seconds. A detector is dead for about 50 ns after a photon, and its afterpulses end
# within a microsecond. The cross-correlation of two detectors has no afterpulses.
_FIRST_LAG, _FIRST_CROSS_LAG = 1e-6, 1e-7
_DECAYED, _TAIL = 0.01, 2  # a curve is kept up to _TAIL times the lag at which g2 - 1 falls to the share _DECAYED


@dataclass(frozen=True)
class _Format:
    """How to recognise and read the files of one maker. ``mark`` and ``heading`` are regular expressions."""

    maker: str
    mark: str  # matches a line that no plain table has
    heading: str  # matches the line above the curves
    unit: str  # of the lags, unless a title states it
    baseline: float  # what the file holds where g2 is 1


_FORMATS = (
    _Format(
        "ALV", r"MeanCR\d|Count Rate\W*$|ALV-[^\n]*(?=(?s:.*)^\W*Correlation\b)", r"Correlation( \(.*\))?", "ms", 0
    ),
    _Format("correlator.com", r"\[CorrelationFunction\]|FLXA\W*$", r"\[CorrelationFunction\]", "s", 1),
    _Format(
        "LS Instruments",
        r"Count Rate History|Scattering angle:(?=(?s:.*)^Lag time \(s\) {9}g2-1)",
        r"Lag time \((?P<unit>.*)\)\W+g2-1",
        "s",
        0,
    ),
)


@dataclass(frozen=True)
class Correlogram:
    """The curves g2 in a correlator's file. Lags that a channel did not reach hold NaN."""

    maker: str
    unit: str  # of the lags in the file
    lags: Array  # seconds
    g2: Array  # lags x channels
    first_lag: float  # in seconds: the shortest lag without dead time or afterpulses
    has_several_angles: bool

    def unused_channels(self) -> dict[int, str]:
        """The channels that are empty or repeat an earlier channel, each with a phrase that says which."""
        unused = {}
        for number, curve in enumerate(self.g2.T):
            copies = [other for other in range(number) if np.array_equal(self.g2[:, other], curve)]
            if not np.isfinite(curve).any() or (curve == curve[0]).all():
                unused[number] = "is empty"
            elif copies:
                unused[number] = f"repeats channel {copies[0]}"
        return unused

    def last_lag(self, channels: Sequence[int], first_lag: float) -> float:
        """The longest lag to fit, shortly after the slowest channel has decayed. Later lags hold only baseline."""
        return _TAIL * max(self.lag_at(_DECAYED, channel, first_lag) for channel in channels)

    def lag_at(self, share: float, channel: int, first_lag: float) -> float:
        """The lag at which g2 - 1 falls to a share of its start. A running sum is used, as g2 has noise and beats."""
        is_used = (self.lags >= max(first_lag, self.first_lag)) & np.isfinite(self.g2[:, channel])
        lags, excess = self.lags[is_used], self.g2[is_used, channel] - 1
        start = excess[: 1 + len(excess) // 10].mean() if len(excess) else 0
        return float(lags[np.argmax(np.cumsum(excess - share * start))]) if start > 0 else np.inf


def read_correlator(path: Path) -> Correlogram | None:
    """The curves in a correlator's file, or None for any other file. The contents decide, and not the name."""
    if path.suffix.lower() in (".npy", ".mat") or not path.is_file() or path.stat().st_size > _LARGEST_FILE:
        return None
    with refusing_unreadable(path, "Give a table of text, a .npy or .mat file, or a correlator's file."):
        lines = [line.strip(' \t",;\x1a') for line in decode(path.read_bytes()).replace("\xa0", " ").splitlines()]
    text = "\n".join(lines)
    layout = next((one for one in _FORMATS if re.search(f"^(?:{one.mark})", text, re.MULTILINE)), None)
    if layout is None:
        return None
    headings = [(n, found) for n, line in enumerate(lines) if (found := re.fullmatch(layout.heading, line))]
    if len(headings) != 1:
        raise SpeckleError(
            f"{path} is a file of {layout.maker}, with {len(headings)} blocks of correlation under their heading. Give "
            'one file as the correlator wrote it, or a plain table with titles such as "lag (ms)" and "g2-1".'
        )
    start, heading = headings[0]
    unit, titles = heading.groupdict().get("unit", layout.unit), []
    # ALV's files of several runs have titles, and a column for each run beside their average.
    if titled := re.match(r"Lag \[(.*?)\]", "".join(lines[start + 1 : start + 2])):
        start, unit, titles = start + 1, titled[1], re.split(r'"\s*[\t,;]\s*"|\t', lines[start + 1])[1:]
    rows = np.array(list(_rows(path, lines, start + 1)), ndmin=2)
    if rows.shape[1] < 2 or not np.isfinite(rows[:, 0]).all() or (np.diff(rows[:, 0]) < 0).any():
        raise SpeckleError(f"{path}: no rising lags with their correlation follow line {start + 1}. Save it again.")
    g2 = rows[:, 1:] + (1 - layout.baseline)
    g2 = g2[:, [n for n, title in enumerate(titles[: g2.shape[1]]) if "Average" in title] or slice(None)]
    # Lags that the measurement was too short to reach hold a g2 of 0.
    reached = np.maximum.accumulate(g2[::-1] != 0)[::-1]
    g2 = np.where(reached, g2, np.nan)
    mode = " ".join(re.findall(r"^Mode\b.*|^[\w -]*Correlation$", "\n".join(lines[:start]), re.MULTILINE))
    is_cross = re.search(r"cross|\bC-CH", mode, re.IGNORECASE) and not re.search(r"auto|\bA-", mode, re.IGNORECASE)
    lags = rows[:, 0] * units.factor(unit, "s", f"{path}: ")
    angles = set(re.findall(r"^Angle\(\d+\).*?([\d.,]+)$", text, re.MULTILINE))
    return Correlogram(layout.maker, unit, lags, g2, _FIRST_CROSS_LAG if is_cross else _FIRST_LAG, len(angles) > 1)


def _rows(path: Path, lines: list[str], start: int) -> Iterator[list[float]]:
    """The rows of numbers from line ``start`` to the next heading. A malformed line is refused, and ends no curve."""
    width = None
    for number, line in enumerate(lines[start:], start + 1):
        if not line:
            continue
        if re.match(r"\[?[A-Za-z]{4}", line):
            return
        has_decimal_commas = "." not in line and re.search(r"[\s;]", line)
        cells = re.split(r'[\s;,"]+', line.replace(",", ".") if has_decimal_commas else line)
        try:
            row = [float(cell) for cell in cells]
        except ValueError as error:
            raise SpeckleError(f"{path}: line {number}: {error}. Fix it.") from None
        if len(row) != (width := width or len(row)):
            raise SpeckleError(f"{path}: line {number} has {len(row)} numbers, not {width}. Fix it.")
        yield row
