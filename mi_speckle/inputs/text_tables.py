"""Finding the numbers and their titles in text, as people, programs and spreadsheets save it."""

from __future__ import annotations

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import takewhile, zip_longest
from pathlib import Path

import numpy as np

from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.tables import Knows, Table
from mi_speckle.inputs.units import looks_like_unit
from mi_speckle.memory import refuse_beyond_memory

_MOST_BYTES = 20_000_000  # which take about half a minute to read
_MEMORY_A_BYTE = 100
# Delimiter (None: white space) and decimal mark.
_DIALECTS = ((",", "."), (";", "."), ("\t", "."), (None, "."), (";", ","), ("\t", ","), (None, ","), (",", ","))
# These would otherwise pass for a comment, a header or a remark, and their row or column would be lost.
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#NV|N/?A")
_MISSING = re.compile(r"n/a|NA|#N/A|#NV|null|None", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?total:?|sum:?|mean:?|average:?|summe|mittelwert", re.IGNORECASE)
# A quoted cell that holds line breaks.
_BROKEN_CELL = re.compile(r'(?:^|(?<=[,;\t]))"(?:[^"]|""){0,1000}"(?=[,;\t\r\n]|\Z)', re.MULTILINE)
_PLAIN_FORMS = {0x2212: "-", 0xA0: " ", 0x3000: " "} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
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
class _Line:
    number: int
    text: str
    cells: list[str]
    values: dict[int, complex]  # by the cell's place

    def cell(self, place: int) -> str:
        """The text in a column; empty if the line ends before that column."""
        return self.cells[place] if place < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(self.cells[0])


class _MisfitError(Exception):
    """A dialect does not fit the file; ``evidence`` is how many numbers it finds there all the same."""

    def __init__(self, evidence: int, reason: str, has_header: bool):
        super().__init__(reason)
        self.evidence, self.has_header = evidence, has_header


def read_text(path: Path, widths: tuple[int, ...], knows: Knows) -> Table:
    """The one reading that fits, preferring those that skip nothing, have a header and have one of ``widths``."""
    size, mend = path.stat().st_size, "Give fewer rows, or save the numbers as a .npy file."
    if size > _MOST_BYTES:
        raise SpeckleError(f"{path} has {size / 1e6:,.0f} MB, but a text table may have {_MOST_BYTES / 1e6:g}. {mend}")
    refuse_beyond_memory(f"{path}: a text table of {size / 1e6:,.0f} MB", _MEMORY_A_BYTE * size, mend)
    whole = decode(path.read_bytes()).translate(_PLAIN_FORMS).rstrip("\x1a")
    texts, readings, misfits = _lines_of(whole), [], []
    for delimiter, decimal in _DIALECTS:
        if (delimiter, decimal) != _DIALECTS[0] and not _may_fit(whole, delimiter, decimal):
            continue
        try:
            readings.append(_Parser(texts, delimiter, decimal, knows).table(path))
        except _MisfitError as misfit:
            misfits.append(misfit)
    closest = max(misfits, key=lambda misfit: misfit.evidence, default=None)
    # Under the wrong dialect a stray cell or two still reads as a number, and the rest as remarks.
    evidence = closest.evidence if closest else 0
    readings = [one for one in readings if not (one.has_text_cells and evidence > 2 * one.values.size)]
    # Nor may a header be dropped because the numbers under it do not fit.
    if titled := [misfit for misfit in misfits if misfit.has_header]:
        readings, closest = [one for one in readings if one.titles], max(titled, key=lambda misfit: misfit.evidence)
    if not readings:
        raise SpeckleError(f"{path}: {closest}")
    readings = [one for one in readings if sum(map(knows, one.titles)) > 1] or readings
    readings = [one for one in readings if not one.has_text_cells] or [max(readings, key=lambda one: one.values.size)]
    fitting = [one for one in readings if set(one.values.shape) & set(widths)] or readings[:1]
    if any(not np.array_equal(one.values, fitting[0].values, equal_nan=True) for one in fitting):
        raise SpeckleError(f"{path}: its commas could be decimal marks or separators. Separate with semicolons.")
    for number in fitting[0].skipped_lines:
        warn(f"{path}: line {number}, under the header, is skipped. Begin it with # if it holds no units and no entry.")
    return fitting[0]


def _lines_of(text: str) -> list[str]:
    """A line break within a quoted cell ends no line. Blank lines follow, so that all lines keep their numbers."""
    joined = _BROKEN_CELL.sub(lambda cell: re.sub(r"\r\n|[\r\n]", "\0", cell[0]), text) if '"' in text else text
    return [one for line in joined.splitlines() for one in (line.replace("\0", " "), *[""] * line.count("\0"))]


def _may_fit(text: str, delimiter: str | None, decimal: str) -> bool:
    """A dialect whose marks the text lacks would only repeat the work of another."""
    has_delimiter = re.search(r"\S[^\S\r\n]+\S", text) is not None if delimiter is None else delimiter in text
    return (has_delimiter or (delimiter, decimal) == (None, ",")) and (decimal == "." or decimal in text)


class _Parser:
    """Reads the lines in one dialect."""

    def __init__(self, texts: list[str], delimiter: str | None, decimal: str, knows: Knows):
        self._delimiter, self._knows = delimiter, knows
        self._lines, self._has_header = [], False
        for number, text in enumerate(texts, 1):
            if not _RULE.fullmatch(text) and (cells := _split(text, delimiter)):
                values = {n: value for n, cell in enumerate(cells) if (value := _number(cell, decimal)) is not None}
                self._lines.append(_Line(number, text, cells, values))
        self._fill_gaps()
        self._numeric = [line for line in self._lines if line.values and not line.is_comment]
        if not self._numeric:
            raise self._misfit("no line holds numbers. Give one entry a line.")
        self._places = self._places_of_numbers()

    def table(self, path: Path) -> Table:
        start = self._start()
        above, entries = self._lines[:start], [line for line in self._lines[start:] if not line.is_comment]
        header_number, header = self._header(above, entries)
        self._has_header = self._delimiter is not None and self._is_header(header)
        below = [line for line in above if line.number > header_number]
        for line in below:
            if not line.is_comment and not self._is_count(line, entries):
                self._check_is_no_entry(line)
        unit_rows = [line for line in below if header and self._holds_units(line, header)]
        for line in unit_rows:
            header = [_with_unit(*pair) for pair in zip_longest(header, self._cells(line), fillvalue="")]
        remarks = [line for line in above if line.number != header_number and line not in unit_rows]
        for line in entries:
            self._check_entry(line, header)
        for line in entries[1:]:
            if _SUMMARY.fullmatch(line.cells[0]):
                raise self._misfit(f"line {line.number} is a {line.cells[0]!r}, and no entry. Remove it.")
        first = self._places[0]
        others = {place: title for place, title in enumerate(header) if place not in self._places}
        empty = tuple(filter(self._knows, others.values()))
        return Table(
            path,
            np.array([[line.values[place] for place in self._places] for line in entries]),
            titles=tuple(header[place] for place in self._places) if header else (),
            caption="" if header else " ".join(line.text.strip() for line in above),
            left_out=empty,
            empty=empty,
            lines=tuple(line.number for line in entries),
            texts={title: tuple(line.cell(place) for line in entries) for place, title in others.items() if title},
            remarks=" ".join(line.text.strip() for line in remarks),
            row_labels=tuple(line.cells[first - 1] for line in entries) if first else (),
            has_text_cells=any(len(line.cells) > len(self._places) for line in entries),
            skipped_lines=tuple(line.number for line in below if header and line in remarks and self._may_matter(line)),
        )

    def _is_header(self, cells: list[str]) -> bool:
        """Whether two or more of the cells are known titles."""
        return sum(map(self._knows, cells)) > 1

    def _fill_gaps(self) -> None:
        """Under a header, an empty cell or n/a in a column of numbers is NaN. It is refused only if it is used."""
        top = list(takewhile(lambda line: line.is_comment or not line.values, self._lines))
        header = next((line for line in top[::-1] if self._is_header(line.cells)), None)
        if header is None:
            return
        body = [line for line in self._lines if line.number > header.number and not line.is_comment]
        numeric = {place for line in body for place in line.values if place < len(header.cells)}
        for line in body:
            if not numeric <= line.values.keys() and (line.values or any(map(_MISSING.fullmatch, line.cells))):
                # A line with too few separators has lost a cell, and nothing says which.
                width = line.text.count(self._delimiter) + 1 if self._delimiter else len(line.cells)
                cells = line.cells + [""] * (len(header.cells) - len(line.cells))
                gaps = [n for n in numeric if not cells[n] or (_MISSING.fullmatch(cells[n]) and cells[n][0] != "#")]
                if width >= len(header.cells) and gaps:
                    values = dict(sorted((line.values | dict.fromkeys(gaps, np.nan)).items()))
                    line.cells[:] = cells[: max(len(line.cells), max(gaps) + 1)]
                    line.values.clear()
                    line.values.update(values)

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
            if not line.values and not line.is_comment and self._is_header(line.cells):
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
        named = [(line, titles) for line, titles in rows if not all(map(_is_unit, titles))] or rows
        if not named:
            return 0, []
        line, titles = max(named[::-1], key=lambda row: sum(map(self._knows, row[1])))
        if line is not above[-1] and not any(map(self._knows, titles)):
            return 0, []
        return line.number, titles

    def _cells(self, line: _Line) -> list[str]:
        return _split(line.text.lstrip("#% "), self._delimiter)

    def _holds_units(self, line: _Line, header: list[str]) -> bool:
        """One known unit marks the row, so that an unknown one beside it is refused and not lost."""
        cells = self._cells(line)
        is_aligned = len(cells) == len(header) or (self._delimiter is not None and len(cells) < len(header))
        has_unit = any(_is_unit(cell) for cell in cells if cell.strip("-"))
        is_all_units = all(map(_is_unit, cells))
        if is_all_units and has_unit and not is_aligned:
            raise self._misfit(
                f"line {line.number} has {len(cells)} units for {len(header)} titles. Put each unit into its title."
            )
        return is_aligned and (is_all_units or (has_unit and len(cells) > 1 and not line.is_comment))

    def _may_matter(self, line: _Line) -> bool:
        return not line.is_comment and len(line.cells) > 1 and not all(map(self._knows, filter(None, line.cells)))

    def _is_count(self, line: _Line, entries: list[_Line]) -> bool:
        """MMC begins its rows of five numbers with the line "1 N"."""
        return len(line.cells) == 2 and line.values == {0: 1, 1: len(entries)} and len(self._places) == 5

    def _is_broken_entry(self, line: _Line) -> bool:
        """After a name, one number or one n/a among the places of numbers marks an entry, and so does nothing."""
        cells = [cell for place, cell in enumerate(line.cells) if place in self._places]
        is_sentence = self._delimiter is None and len(line.cells) > max(len(one.cells) for one in self._numeric[-7:])
        if is_sentence or any(map(self._knows, cells)) or line.is_comment:
            return False
        if cells and all(_MISSING.fullmatch(cell) or not cell for cell in cells):
            return True
        is_separated = self._delimiter is not None and line.text.count(self._delimiter) >= self._places[-1]
        is_named = self._places[0] > 0 and bool(line.cells[0]) and 0 not in line.values
        has_number = len(line.cells) > self._places[-1] and bool(line.values.keys() & set(self._places))
        follows_header = any(self._is_header(one.cells) for one in self._lines[: self._lines.index(line)])
        return is_named and (has_number or (is_separated and not cells and follows_header))

    def _titles(self, line: _Line, entries: list[_Line]) -> list[str]:
        """The line as a header, if it can be one. It need not be separated as the numbers are."""
        if 2 * len(line.values) > len(line.cells) or (self._places[0] in line.values and not line.is_comment):
            return []
        text, width = line.text.lstrip("#% "), self._places[-1] + 1
        if not re.search(r"[^\W\d_]", text) or self._is_broken_entry(line):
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
            if len(titles) == width and self._is_header(titles):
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
        is_broken = _SPREADSHEET_ERROR.fullmatch(line.cells[0]) or self._is_broken_entry(line)
        if (is_as_wide and is_numeric) or _ONLY_DIGITS.match(line.text) or is_broken:
            self._check_entry(line, [])

    def _check_entry(self, line: _Line, header: list[str]) -> None:
        for place, cell in enumerate(line.cells):
            title = header[place] if place < len(header) else ""
            if place in self._places:
                is_wrong = place not in line.values
            elif title:
                is_wrong = bool(cell) and not _MISSING.fullmatch(cell) and self._knows(title)
            else:
                is_wrong = bool(place in line.values or _STARTS_AS_NUMBER.match(cell) or _SPREADSHEET_ERROR.match(cell))
                if place == self._places[-1] + 1 and looks_like_unit(cell) and _is_unit(cell):
                    raise self._misfit(f"line {line.number} ends in the unit {cell!r}. Put it into the titles.")
                if cell and not is_wrong and place > self._places[-1]:
                    return  # the rest is a remark, which may hold numbers
            if is_wrong and place in line.values:
                # Where most of a column is broken, the line that still has a number is not the one to mend.
                later = (other for other in self._numeric if other.number > line.number and place not in other.values)
                broken = next((other for other in later if other.cell(place)), None)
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
        return _MisfitError(sum(len(line.values) for line in whole) + bool(self._numeric), reason, self._has_header)


def _is_unit(cell: str) -> bool:
    """S1 and M2 are names of optodes and of amplitudes."""
    return _UNIT.fullmatch(cell) is not None or (looks_like_unit(cell) and not re.fullmatch(r"s\d|[SM]\d", cell))


def _with_unit(title: str, unit: str) -> str:
    if not unit.strip("-"):
        return title
    return f"{title} {unit if unit[0] in '([' else f'({unit})'}".strip()


def decode(data: bytes) -> str:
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
        text = data.decode("utf-8-sig", errors="surrogateescape")
        return text.translate({0xDC00 + code: bytes([code]).decode("cp1252", "replace") for code in range(128, 256)})


def _split(text: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        # MATLAB prints a complex number with spaces about its sign.
        return re.sub(r"(?<=\d) +([+-]) +(?=[\d.,]\S*[ij]\b)", r"\1", text).split()
    raw = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)) if '"' in text else text.split(delimiter)
    cells = [cell.strip() for cell in raw]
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
