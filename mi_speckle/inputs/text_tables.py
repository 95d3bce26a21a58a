"""Finding the numbers and titles in a text file that a person, a program or a spreadsheet has written."""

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
from mi_speckle.inputs.tables import Table, TitleTest
from mi_speckle.inputs.units import looks_like_unit
from mi_speckle.memory import refuse_beyond_memory

_MOST_BYTES = 20_000_000  # a file of this size takes about half a minute to read
_MEMORY_PER_BYTE = 100
# A dialect is a delimiter and a decimal mark. The delimiter None means white space.
_DIALECTS = ((",", "."), (";", "."), ("\t", "."), (None, "."), (";", ","), ("\t", ","), (None, ","), (",", ","))
# A spreadsheet's error values look like comments or titles. Reading them so would lose their row or column.
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#NV|N/?A")
_MISSING = re.compile(r"n/a|NA|#N/A|#NV|null|None", re.IGNORECASE)
_SUMMARY = re.compile(r"(grand )?total:?|sum:?|mean:?|average:?|summe|mittelwert", re.IGNORECASE)
# A cell in quotation marks, which may hold line breaks.
_QUOTED_CELL = re.compile(r'(?:^|(?<=[,;\t]))"(?:[^"]|""){0,1000}"(?=[,;\t\r\n]|\Z)', re.MULTILINE)
_PLAIN_FORMS = {0x2212: "-", 0xA0: " ", 0x3000: " "} | {0xFEE0 + code: chr(code) for code in range(0x21, 0x7F)}
_UNSIGNED = r"((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|nan|inf(inity)?)"
_REAL = re.compile(rf"[+-]?{_UNSIGNED}", re.IGNORECASE)
_COMPLEX = re.compile(rf"\(?([+-]?{_UNSIGNED} *(\+-|[+-]) *|[+-]?){_UNSIGNED}\*?[ij]\)?", re.IGNORECASE)
_STARTS_AS_NUMBER = re.compile(r"[(']?[+-]?[.,]?\d")
_ONLY_DIGITS = re.compile(r'[\s"]*[+-]?[.,]?\d[^a-df-z]*$', re.IGNORECASE)
_TITLE = re.compile(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])*')  # a word and its unit
_NOT_SPACED_TITLES = re.compile(
    r"[,;](?![^(]*\))|\s(vs\.?|versus|against|over|of|and|for|in|at|by|with|from)\s", re.IGNORECASE
)
_RULER = re.compile(r"\s*(```\w*|[-=]{4,})\s*")
_UNIT = re.compile(r"[(\[].*[)\]]|deg(rees?)?|°|rad(ians?)?|db|a\.? ?u\.?|[nuµμcm]?m|1/sr|-*", re.IGNORECASE)


@dataclass(frozen=True)
class _Line:
    """One line of the file, split in one dialect. ``number`` counts from 1."""

    number: int
    text: str
    cells: list[str]
    values: dict[int, complex]  # the cells that are numbers, by column

    def cell(self, column: int) -> str:
        """The text in a column; empty if the line ends before that column."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(("#", "%")) and not _SPREADSHEET_ERROR.fullmatch(self.cells[0])


class _DialectError(Exception):
    """The file is not a table in one dialect. ``evidence`` counts the numbers that the dialect still finds."""

    def __init__(self, evidence: int, reason: str, has_header: bool):
        super().__init__(reason)
        self.evidence, self.has_header = evidence, has_header


def read_text(path: Path, widths: tuple[int, ...], is_known: TitleTest) -> Table:
    """The table in a text file, in the only dialect that fits.

    If several dialects fit, prefer those with a header, then those without cells of text, then those with one of the
    ``widths``. The file is refused if the remaining dialects give different numbers.
    """
    size, remedy = path.stat().st_size, "Give fewer rows, or save the numbers as a .npy file."
    if size > _MOST_BYTES:
        raise SpeckleError(f"{path} has {size / 1e6:,.0f} MB, but text may have {_MOST_BYTES / 1e6:g} MB. {remedy}")
    refuse_beyond_memory(f"{path}: a text table of {size / 1e6:,.0f} MB", _MEMORY_PER_BYTE * size, remedy)
    whole = decode(path.read_bytes()).translate(_PLAIN_FORMS).rstrip("\x1a")
    texts, readings, errors = _lines_of(whole), [], []
    for delimiter, decimal in _DIALECTS:
        if (delimiter, decimal) != _DIALECTS[0] and not _may_fit(whole, delimiter, decimal):
            continue
        try:
            readings.append(_Parser(texts, delimiter, decimal, is_known).table(path))
        except _DialectError as error:
            errors.append(error)
    closest = max(errors, key=lambda error: error.evidence, default=None)
    # In a wrong dialect a few cells may still be numbers, and the other cells look like text. Reject such readings.
    evidence = closest.evidence if closest else 0
    readings = [one for one in readings if not (one.has_text_cells and evidence > 2 * one.values.size)]
    # If a dialect finds a header over bad numbers, reject the readings that have no header.
    if titled := [error for error in errors if error.has_header]:
        readings, closest = [one for one in readings if one.titles], max(titled, key=lambda error: error.evidence)
    if not readings:
        raise SpeckleError(f"{path}: {closest}")
    readings = [one for one in readings if sum(map(is_known, one.titles)) > 1] or readings
    readings = [one for one in readings if not one.has_text_cells] or [max(readings, key=lambda one: one.values.size)]
    fitting = [one for one in readings if set(one.values.shape) & set(widths)] or readings[:1]
    if any(not np.array_equal(one.values, fitting[0].values, equal_nan=True) for one in fitting):
        raise SpeckleError(f"{path}: its commas could be decimal marks or separators. Separate with semicolons.")
    for number in fitting[0].skipped_lines:
        warn(f"{path}: line {number}, under the header, is skipped. Begin it with # if it holds no units and no entry.")
    return fitting[0]


def _lines_of(text: str) -> list[str]:
    """The lines of a text, where a line break inside a quoted cell becomes a space.

    A blank line is added for each such break, so that later lines keep their numbers.
    """
    joined = _QUOTED_CELL.sub(lambda cell: re.sub(r"\r\n|[\r\n]", "\0", cell[0]), text) if '"' in text else text
    return [one for line in joined.splitlines() for one in (line.replace("\0", " "), *[""] * line.count("\0"))]


def _may_fit(text: str, delimiter: str | None, decimal: str) -> bool:
    """Whether the text holds a dialect's delimiter and decimal mark. If not, another dialect reads the same cells."""
    has_delimiter = re.search(r"\S[^\S\r\n]+\S", text) is not None if delimiter is None else delimiter in text
    return (has_delimiter or (delimiter, decimal) == (None, ",")) and (decimal == "." or decimal in text)


class _Parser:
    """A reader of lines in one dialect. ``_columns`` holds the numbers of the numeric columns."""

    def __init__(self, texts: list[str], delimiter: str | None, decimal: str, is_known: TitleTest):
        self._delimiter, self._is_known = delimiter, is_known
        self._lines, self._has_header = [], False
        for number, text in enumerate(texts, 1):
            if not _RULER.fullmatch(text) and (cells := _split(text, delimiter)):
                values = {n: value for n, cell in enumerate(cells) if (value := _number(cell, decimal)) is not None}
                self._lines.append(_Line(number, text, cells, values))
        self._fill_gaps()
        self._numeric = [line for line in self._lines if line.values and not line.is_comment]
        if not self._numeric:
            raise self._error("no line holds numbers. Give one entry a line.")
        self._columns = self._numeric_columns()

    def table(self, path: Path) -> Table:
        """The table that the lines hold. Raises a _DialectError if they hold none in this dialect."""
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
                raise self._error(f"line {line.number} is a {line.cells[0]!r}, and no entry. Remove it.")
        skipped = [line for line in below if header and line in remarks and self._may_hold_data(line)]
        first = self._columns[0]
        others = {column: title for column, title in enumerate(header) if column not in self._columns}
        empty = tuple(filter(self._is_known, others.values()))
        return Table(
            path,
            np.array([[line.values[column] for column in self._columns] for line in entries]),
            titles=tuple(header[column] for column in self._columns) if header else (),
            caption="" if header else " ".join(line.text.strip() for line in above),
            left_out=empty,
            empty=empty,
            lines=tuple(line.number for line in entries),
            texts={title: tuple(line.cell(column) for line in entries) for column, title in others.items() if title},
            remarks=" ".join(line.text.strip() for line in remarks),
            row_labels=tuple(line.cells[first - 1] for line in entries) if first else (),
            has_text_cells=any(len(line.cells) > len(self._columns) for line in entries),
            skipped_lines=tuple(line.number for line in skipped),
        )

    def _is_header(self, cells: list[str]) -> bool:
        """Whether two or more of the cells are known titles."""
        return sum(map(self._is_known, cells)) > 1

    def _fill_gaps(self) -> None:
        """Under a header, read an empty cell or n/a in a numeric column as NaN, which is refused only if it is used."""
        top = list(takewhile(lambda line: line.is_comment or not line.values, self._lines))
        header = next((line for line in top[::-1] if self._is_header(line.cells)), None)
        if header is None:
            return
        body = [line for line in self._lines if line.number > header.number and not line.is_comment]
        numeric = {column for line in body for column in line.values if column < len(header.cells)}
        for line in body:
            if not numeric <= line.values.keys() and (line.values or any(map(_MISSING.fullmatch, line.cells))):
                # A line with too few separators has lost an unknown cell, so its gaps are not filled.
                width = line.text.count(self._delimiter) + 1 if self._delimiter else len(line.cells)
                cells = line.cells + [""] * (len(header.cells) - len(line.cells))
                gaps = [n for n in numeric if not cells[n] or (_MISSING.fullmatch(cells[n]) and cells[n][0] != "#")]
                if width >= len(header.cells) and gaps:
                    values = dict(sorted((line.values | dict.fromkeys(gaps, np.nan)).items()))
                    line.cells[:] = cells[: max(len(line.cells), max(gaps) + 1)]
                    line.values.clear()
                    line.values.update(values)

    def _numeric_columns(self) -> tuple[int, ...]:
        """The columns that hold numbers, by a vote of the last seven entries.

        The top of a file may hold any text, and any single line may be malformed.
        """
        closing = (line for line in self._lines[::-1] if line.number <= self._numeric[-1].number)
        votes: Counter[tuple[int, ...]] = Counter()
        for line in list(takewhile(lambda line: line.values, (line for line in closing if not line.is_comment)))[:7]:
            votes[tuple(line.values)] += len(line.values) * (2 if len(line.values) == len(line.cells) else 1)
        return votes.most_common(1)[0][0]

    def _start(self) -> int:
        """The position of the first entry in ``_lines``. Numbers in other columns above the header are not entries."""
        first = next(line for line in self._numeric if tuple(line.values) == self._columns)
        start = self._lines.index(first)
        for line in self._lines[start:]:
            if not line.values and not line.is_comment and self._is_header(line.cells):
                raise self._error(
                    f"line {first.number} looks like an entry, but stands above the header on line {line.number}. "
                    "Keep one table, and begin any other line with #."
                )
        while start and not (line := self._lines[start - 1]).is_comment and set(line.values) >= set(self._columns):
            start -= 1
        return start

    def _header(self, above: list[_Line], entries: list[_Line]) -> tuple[int, list[str]]:
        """The header's line number and its title for every column, or (0, []) without a header.

        The header is the line with the most known titles. Of several such lines it is the last.
        """
        rows = [(line, titles) for line in above if (titles := self._titles(line, entries))]
        named = [(line, titles) for line, titles in rows if not all(map(_is_unit, titles))] or rows
        if not named:
            return 0, []
        line, titles = max(named[::-1], key=lambda row: sum(map(self._is_known, row[1])))
        if line is not above[-1] and not any(map(self._is_known, titles)):
            return 0, []
        return line.number, titles

    def _cells(self, line: _Line) -> list[str]:
        """The cells of a line, without a leading comment mark."""
        return _split(line.text.lstrip("#% "), self._delimiter)

    def _holds_units(self, line: _Line, header: list[str]) -> bool:
        """Whether a line is a row of units for the header.

        One known unit is enough, so that an unknown unit beside it is refused and not ignored.
        """
        cells = self._cells(line)
        is_aligned = len(cells) == len(header) or (self._delimiter is not None and len(cells) < len(header))
        has_unit = any(_is_unit(cell) for cell in cells if cell.strip("-"))
        is_all_units = all(map(_is_unit, cells))
        if is_all_units and has_unit and not is_aligned:
            raise self._error(
                f"line {line.number} has {len(cells)} units for {len(header)} titles. Put each unit into its title."
            )
        return is_aligned and (is_all_units or (has_unit and len(cells) > 1 and not line.is_comment))

    def _may_hold_data(self, line: _Line) -> bool:
        """Whether a skipped line has several cells and is neither a comment nor a second header."""
        return not line.is_comment and len(line.cells) > 1 and not all(map(self._is_known, filter(None, line.cells)))

    def _is_count(self, line: _Line, entries: list[_Line]) -> bool:
        """Whether a line is the "1 N" with which MMC begins a table of N rows of five numbers."""
        return len(line.cells) == 2 and line.values == {0: 1, 1: len(entries)} and len(self._columns) == 5

    def _is_broken_entry(self, line: _Line) -> bool:
        """Whether a line above the first whole entry is an entry with missing numbers.

        Such a line has only n/a or empty cells in the numeric columns, or has a name and some of the numbers.
        """
        cells = [cell for column, cell in enumerate(line.cells) if column in self._columns]
        is_sentence = self._delimiter is None and len(line.cells) > max(len(one.cells) for one in self._numeric[-7:])
        if is_sentence or any(map(self._is_known, cells)) or line.is_comment:
            return False
        if cells and all(_MISSING.fullmatch(cell) or not cell for cell in cells):
            return True
        is_separated = self._delimiter is not None and line.text.count(self._delimiter) >= self._columns[-1]
        is_named = self._columns[0] > 0 and bool(line.cells[0]) and 0 not in line.values
        has_number = len(line.cells) > self._columns[-1] and bool(line.values.keys() & set(self._columns))
        follows_header = any(self._is_header(one.cells) for one in self._lines[: self._lines.index(line)])
        return is_named and (has_number or (is_separated and not cells and follows_header))

    def _titles(self, line: _Line, entries: list[_Line]) -> list[str]:
        """The titles in a line, or none if the line cannot be a header. Its delimiter may differ from the numbers'."""
        if 2 * len(line.values) > len(line.cells) or (self._columns[0] in line.values and not line.is_comment):
            return []
        text, width = line.text.lstrip("#% "), self._columns[-1] + 1
        if not re.search(r"[^\W\d_]", text) or self._is_broken_entry(line):
            return []
        words = [] if _NOT_SPACED_TITLES.search(text) else _TITLE.findall(text)
        known_words = [self._is_known(word) for word in words]
        # A line of three words may be a sentence as well as a header.
        is_header = not line.values and (known_words[:1] == [True] or not (line.is_comment or any(known_words)))
        cells = words if self._delimiter is None else _split(text, self._delimiter)
        others = [_split(text, delimiter) for delimiter in ",;\t"] + [re.split(r"\s{2,}", text.strip())]
        if len(cells) == width and (self._delimiter is not None or is_header):
            return cells
        for titles in (*others, words):
            if len(titles) == width and self._is_header(titles):
                return titles
        known = sum(map(self._is_known, cells[:width]))
        has_remarks = any(len(entry.cells) > width for entry in entries)
        if len(cells) > width and known > 1 and (self._delimiter is not None or has_remarks or all(known_words)):
            return cells
        is_numbered = self._columns[0] == 1 or all(entry.values.get(0) == n for n, entry in enumerate(entries, 1))
        # R leaves the column of row names out of the header.
        return ["", *cells] if len(cells) == width - 1 and known == len(cells) > 1 and is_numbered else []

    def _check_is_no_entry(self, line: _Line) -> None:
        """Refuse a line above the entries that is a malformed entry and not a remark."""
        is_as_wide = len(line.cells) == self._columns[-1] + 1
        is_numeric = 2 * len(line.values) > len(line.cells) or (
            self._columns[0] in line.values and (self._delimiter is not None or len(line.cells) == 2)
        )
        is_broken = _SPREADSHEET_ERROR.fullmatch(line.cells[0]) or self._is_broken_entry(line)
        if (is_as_wide and is_numeric) or _ONLY_DIGITS.match(line.text) or is_broken:
            self._check_entry(line, [])

    def _check_entry(self, line: _Line, header: list[str]) -> None:
        """Refuse a line that lacks a number in a numeric column, or has a number in another column."""
        for column, cell in enumerate(line.cells):
            title = header[column] if column < len(header) else ""
            if column in self._columns:
                is_wrong = column not in line.values
            elif title:
                is_wrong = bool(cell) and not _MISSING.fullmatch(cell) and self._is_known(title)
            else:
                looks_numeric = _STARTS_AS_NUMBER.match(cell) or _SPREADSHEET_ERROR.match(cell)
                is_wrong = column in line.values or looks_numeric is not None
                if column == self._columns[-1] + 1 and looks_like_unit(cell) and _is_unit(cell):
                    raise self._error(f"line {line.number} ends in the unit {cell!r}. Put it into the titles.")
                if cell and not is_wrong and column > self._columns[-1]:
                    return  # the rest is a remark, which may hold numbers
            if is_wrong and column in line.values:
                # If most cells of a column are not numbers, name one of those cells and not this line.
                later = (other for other in self._numeric if other.number > line.number and column not in other.values)
                broken = next((other for other in later if other.cell(column)), None)
                raise self._not_a_number(broken, column) if broken else self._wrong_count(line)
            if is_wrong:
                raise self._not_a_number(line, column)
        if len(line.cells) <= self._columns[-1]:
            raise self._wrong_count(line)

    def _not_a_number(self, line: _Line, column: int) -> _DialectError:
        return self._error(f"line {line.number}: {line.cells[column]!r} is not a number. Fix it.")

    def _wrong_count(self, line: _Line) -> _DialectError:
        return self._error(
            f"line {line.number} has {len(line.values)} numbers, not {len(self._columns)}. "
            "Fix it, or begin it with # if it is no entry."
        )

    def _error(self, reason: str) -> _DialectError:
        """The error for this dialect, with the count of numbers in the well-formed lines as its evidence."""
        whole = [
            line
            for line in self._numeric
            if all(column in line.values or not _STARTS_AS_NUMBER.match(cell) for column, cell in enumerate(line.cells))
        ]
        return _DialectError(sum(len(line.values) for line in whole) + bool(self._numeric), reason, self._has_header)


def _is_unit(cell: str) -> bool:
    """Whether a cell is a unit. S1 and M2 are not units, but names of optodes or amplitudes."""
    return _UNIT.fullmatch(cell) is not None or (looks_like_unit(cell) and not re.fullmatch(r"s\d|[SM]\d", cell))


def _with_unit(title: str, unit: str) -> str:
    """A title with the cell from a row of units appended in brackets."""
    if not unit.strip("-"):
        return title
    return f"{title} {unit if unit[0] in '([' else f'({unit})'}".strip()


def decode(data: bytes) -> str:
    """The text of a file in UTF-8, UTF-16, UTF-32 or, failing those, Windows-1252."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        # Numbers are ASCII, so a wrong guess of the code page changes no digit.
        text = data.decode("utf-8-sig", errors="surrogateescape")
        return text.translate({0xDC00 + code: bytes([code]).decode("cp1252", "replace") for code in range(128, 256)})


def _split(text: str, delimiter: str | None) -> list[str]:
    """The cells of a line, without empty cells at its end."""
    if delimiter is None:
        # MATLAB prints a complex number with spaces around the sign of its imaginary part.
        return re.sub(r"(?<=\d) +([+-]) +(?=[\d.,]\S*[ij]\b)", r"\1", text).split()
    raw = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)) if '"' in text else text.split(delimiter)
    cells = [cell.strip() for cell in raw]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _number(cell: str, decimal: str) -> complex | None:
    """The real or complex number in a cell, or None. Fortran's exponent D and the imaginary unit i are accepted."""
    plain = (cell if decimal == "." else cell.replace(".", "?").replace(",", ".")).lower()
    if _REAL.fullmatch(plain):
        return float(plain.replace("d", "e"))
    if _COMPLEX.fullmatch(plain):
        return complex(re.sub(r"[ *()]", "", plain).replace("+-", "-").replace("d", "e")[:-1] + "j")
    return None
