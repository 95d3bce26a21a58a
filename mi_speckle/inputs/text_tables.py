"""Finding the numbers and their titles in text, as people, programs and spreadsheets save it."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from pathlib import Path

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError

Knows = Callable[[str], bool]  # whether a title names something that the caller can read, or must refuse

# Delimiter (None: white space) and decimal mark.
_DIALECTS = ((",", "."), (";", "."), ("\t", "."), (None, "."), (";", ","), ("\t", ","), (None, ","), (",", ","))
# These would otherwise pass for a comment, a header or a remark, and their row or column would be lost.
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#NV|N/?A")
_UNSIGNED = r"((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED} *(\+-|[+-]) *|[+-]?){_UNSIGNED}\*?[ij]\)?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[(']?[+-]?[.,]?\d")
_ONLY_DIGITS = re.compile(r'[\s"]*[+-]?[.,]?\d[^a-df-z]*$', re.IGNORECASE)
_TITLE = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])*')  # a word and its unit
_NO_ROW_OF_WORDS = re.compile(
    r"[,;](?![^(]*\))|\s(vs\.?|versus|against|over|of|and|for|in|at|by|with|from)\s", re.IGNORECASE
)
_RULE = re.compile(r"\s*(```\w*|[-=]{4,})\s*")
_UNIT = re.compile(r"[(\[].*[)\]]|deg(rees?)?|°|rad(ians?)?|db|a\.? ?u\.?|[nuµμcm]?m|1/sr|-*", re.IGNORECASE)


@dataclass(frozen=True)
class TextTable:
    values: Array
    header: tuple[str, ...]  # over each column of values
    labels: tuple[str, ...]  # in front of each row of values
    empty: tuple[str, ...]  # known titles with nothing under them
    caption: str  # the text above the numbers, where none of it is a header
    has_remarks: bool


@dataclass(frozen=True)
class _Line:
    number: int
    text: str
    cells: list[str]
    values: dict[int, complex]  # by the cell's place

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(self.cells[0])


class _MisfitError(Exception):
    """A dialect does not fit the file; ``evidence`` is how many numbers it finds there all the same."""

    def __init__(self, evidence: int, reason: str):
        super().__init__(reason)
        self.evidence = evidence


def read_text(path: Path, widths: tuple[int, ...], knows: Knows) -> TextTable:
    """The one reading that fits, preferring those that skip nothing, have a header and have one of ``widths``."""
    texts = _decode(path.read_bytes()).replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a").splitlines()
    readings, misfits = [], []
    for delimiter, decimal in _DIALECTS:
        try:
            readings.append(_Parser(texts, delimiter, decimal, knows).table())
        except _MisfitError as misfit:
            misfits.append(misfit)
    closest = max(misfits, key=lambda misfit: misfit.evidence, default=None)
    # Under the wrong dialect a stray cell or two still reads as a number, and the rest as remarks.
    readings = [one for one in readings if not (one.has_remarks and closest and closest.evidence > 2 * one.values.size)]
    if not readings:
        raise SpeckleError(f"{path}: {closest}")
    readings = [one for one in readings if not one.has_remarks] or [max(readings, key=lambda one: one.values.size)]
    readings = [one for one in readings if sum(map(knows, one.header)) > 1] or readings
    fitting = [one for one in readings if set(one.values.shape) & set(widths)] or readings[:1]
    if any(not np.array_equal(one.values, fitting[0].values, equal_nan=True) for one in fitting):
        raise SpeckleError(f"{path}: its commas could be decimal marks or separators. Separate with semicolons.")
    return fitting[0]


class _Parser:
    """Reads the lines in one dialect."""

    def __init__(self, texts: list[str], delimiter: str | None, decimal: str, knows: Knows):
        self._delimiter, self._knows = delimiter, knows
        self._lines = []
        for number, text in enumerate(texts, 1):
            if not _RULE.fullmatch(text) and (cells := _split(text, delimiter)):
                values = {n: value for n, cell in enumerate(cells) if (value := _number(cell, decimal)) is not None}
                self._lines.append(_Line(number, text, cells, values))
        self._numeric = [line for line in self._lines if line.values and not line.is_comment]
        if not self._numeric:
            raise self._misfit("no line holds numbers. Give one entry a line.")
        self._places = self._places_of_numbers()

    def table(self) -> TextTable:
        start = self._start()
        above, entries = self._lines[:start], [line for line in self._lines[start:] if not line.is_comment]
        header_number, header = self._header(above, entries)
        for line in above:
            if line.number > header_number and not line.is_comment:
                self._check_is_no_entry(line)
        for line in entries:
            self._check_entry(line, header)
        first = self._places[0]
        return TextTable(
            np.array([[line.values[place] for place in self._places] for line in entries]),
            tuple(header[place] for place in self._places) if header else (),
            tuple(line.cells[first - 1] for line in entries) if first else (),
            tuple(title for place, title in enumerate(header) if place not in self._places and self._knows(title)),
            "" if header else " ".join(line.text.strip() for line in above),
            any(len(line.cells) > len(self._places) for line in entries),
        )

    def _places_of_numbers(self) -> tuple[int, ...]:
        """By a vote of the last entries, since anything may stand at the top and any one line may be broken."""
        closing = (line for line in self._lines[::-1] if line.number <= self._numeric[-1].number)
        votes: Counter[tuple[int, ...]] = Counter()
        for line in list(takewhile(lambda line: line.values, (line for line in closing if not line.is_comment)))[:7]:
            votes[tuple(line.values)] += len(line.values) * (2 if len(line.values) == len(line.cells) else 1)
        return votes.most_common(1)[0][0]

    def _start(self) -> int:
        """Where the entries begin. A summary above the header has other numbers than they have."""
        first = next(line for line in self._numeric if tuple(line.values) == self._places)
        start = self._lines.index(first)
        for line in self._lines[start:]:
            if not line.values and not line.is_comment and sum(map(self._knows, line.cells)) > 1:
                raise self._misfit(
                    f"line {first.number} looks like an entry, but stands above the header on line {line.number}. "
                    "Keep one table, and begin any other line with #."
                )
        while start and not (line := self._lines[start - 1]).is_comment and set(line.values) >= set(self._places):
            start -= 1
        return start

    def _header(self, above: list[_Line], entries: list[_Line]) -> tuple[int, list[str]]:
        """The line's number, and a title for every place: from the last line that has the most known titles."""
        rows = [(line, titles) for line in above if (titles := self._titles(line, entries))]
        named = [(line, titles) for line, titles in rows if not all(_UNIT.fullmatch(title) for title in titles)] or rows
        if not named:
            return 0, []
        line, titles = max(named[::-1], key=lambda row: sum(map(self._knows, row[1])))
        if line is not above[-1] and not any(map(self._knows, titles)):
            return 0, []
        for below in above[above.index(line) + 1 :]:
            units = _split(below.text.lstrip("#% "), self._delimiter)
            is_aligned = self._delimiter is not None or len(units) == len(titles)
            if is_aligned and len(units) <= len(titles) and all(_UNIT.fullmatch(unit) for unit in units):
                titles = [
                    f"{title} {unit.strip('-')}".strip() for title, unit in zip_longest(titles, units, fillvalue="")
                ]
        return line.number, titles

    def _titles(self, line: _Line, entries: list[_Line]) -> list[str]:
        """The line as a header, if it can be one. It need not be separated as the numbers are."""
        if 2 * len(line.values) > len(line.cells) or (self._places[0] in line.values and not line.is_comment):
            return []
        text, width = line.text.lstrip("#% "), self._places[-1] + 1
        if not re.search(r"[^\W\d_]", text):
            return []
        words = [] if _NO_ROW_OF_WORDS.search(text) else _TITLE.findall(text)
        known_words = [self._knows(word) for word in words]
        # A line of three words may be a sentence as well as a header.
        is_header = not line.values and (known_words[:1] == [True] or not (line.is_comment or any(known_words)))
        own = words if self._delimiter is None else _split(text, self._delimiter)
        others = [_split(text, delimiter) for delimiter in ",;\t"] + [re.split(r"\s{2,}", text.strip())]
        if len(own) == width and (self._delimiter is not None or is_header):
            return own
        for titles in (*others, words):
            if len(titles) == width and sum(map(self._knows, titles)) > 1:
                return titles
        known = sum(map(self._knows, own[:width]))
        has_remarks = any(len(entry.cells) > width for entry in entries)
        if len(own) > width and known > 1 and (self._delimiter is not None or has_remarks or all(known_words)):
            return own
        is_numbered = self._places[0] == 1 or all(entry.values.get(0) == n for n, entry in enumerate(entries, 1))
        # R leaves the column of row names out of the header.
        return ["", *own] if len(own) == width - 1 and known == len(own) > 1 and is_numbered else []

    def _check_is_no_entry(self, line: _Line) -> None:
        """A broken first entry must not pass for a title."""
        is_as_wide = len(line.cells) == self._places[-1] + 1
        is_numeric = 2 * len(line.values) > len(line.cells) or (
            self._places[0] in line.values and (self._delimiter is not None or len(line.cells) == 2)
        )
        if (is_as_wide and is_numeric) or _ONLY_DIGITS.match(line.text) or _SPREADSHEET_ERROR.fullmatch(line.cells[0]):
            self._check_entry(line, [])

    def _check_entry(self, line: _Line, header: list[str]) -> None:
        for place, cell in enumerate(line.cells):
            title = header[place] if place < len(header) else ""
            if place in self._places:
                is_wrong = place not in line.values
            elif title:
                is_wrong = bool(cell) and self._knows(title)
            else:
                is_wrong = bool(place in line.values or _STARTS_AS_NUMBER.match(cell) or _SPREADSHEET_ERROR.match(cell))
                if cell and not is_wrong and place > self._places[-1]:
                    return  # the rest is a remark, which may hold numbers
            if is_wrong and place in line.values:
                # Where most of a column is broken, the line that still has a number is not the one to mend.
                later = (other for other in self._numeric if other.number > line.number and place not in other.values)
                broken = next((other for other in later if any(other.cells[place : place + 1])), None)
                raise self._not_a_number(broken, place) if broken else self._wrong_count(line)
            if is_wrong:
                raise self._not_a_number(line, place)
        if len(line.cells) <= self._places[-1]:
            raise self._wrong_count(line)

    def _not_a_number(self, line: _Line, place: int) -> _MisfitError:
        return self._misfit(f"line {line.number}: {line.cells[place]!r} is not a number. Mend it.")

    def _wrong_count(self, line: _Line) -> _MisfitError:
        return self._misfit(
            f"line {line.number} has {len(line.values)} numbers, not {len(self._places)}. "
            "Mend it, or begin it with # if it is no entry."
        )

    def _misfit(self, reason: str) -> _MisfitError:
        whole = [
            line
            for line in self._numeric
            if all(place in line.values or not _STARTS_AS_NUMBER.match(cell) for place, cell in enumerate(line.cells))
        ]
        return _MisfitError(sum(len(line.values) for line in whole) + bool(self._numeric), reason)


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Only titles can hold anything but ASCII, so a wrong guess at a code page changes no digit.
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")


def _split(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        # MATLAB prints a complex number with spaces about its sign.
        return re.sub(r"(?<=\d) +([+-]) +(?=[\d.,]\S*[ij]\b)", r"\1", text).split()
    cells = [cell.strip() for cell in next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str, decimal: str) -> complex | None:
    plain = (cell if decimal == "." else cell.replace(".", "?").replace(",", ".")).lower()
    if _REAL.fullmatch(plain):
        return float(plain.replace("d", "e"))
    if _COMPLEX.fullmatch(plain):
        return complex(re.sub(r"[ *()]", "", plain).replace("+-", "-").replace("d", "e")[:-1] + "j")
    return None
