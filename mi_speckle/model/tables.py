"""Numbers from strings, and tables from files as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import scipy.io

from ..arrays import Array
from ..errors import SpeckleError, warn

# Delimiter (None: white space) and decimal mark.
_DIALECTS = ((",", "."), (";", "."), ("\t", "."), (None, "."), (";", ","), ("\t", ","), (None, ","), (",", ","))
# These would otherwise pass for a comment or a header, and their row would be lost.
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#NV|N/?A")
_NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?|nan|inf(inity)?)", re.IGNORECASE)


@dataclass
class _Table:
    values: Array
    header: tuple[str, ...] = ()


class _MisfitError(Exception):
    """A dialect does not fit the file; ``rows`` were read before that showed."""

    def __init__(self, rows: int, reason: str):
        super().__init__(reason)
        self.rows = rows


def parse_numbers(text: str, owner: str) -> Array:
    """A flat list, separated by commas, semicolons or white space."""
    try:
        return np.array([float(word) for word in re.findall(r"[^,;\s]+", text)])
    except ValueError as error:
        raise SpeckleError(f"{owner}: {error}. Give numbers separated by commas or spaces.") from None


def read_table(path: Path, names: tuple[tuple[str, ...], ...], widths: tuple[int, ...], layout: str = "auto") -> Array:
    """One row for each entry of a .npy, .mat or text file. Nothing is unpickled.

    ``names`` are what each column may be called in a header or a .mat file, ``widths`` the numbers of columns
    allowed, and ``layout`` says whether the file's entries are its rows or its columns.
    """
    try:
        if path.suffix.lower() == ".npy":
            table = _Table(np.atleast_2d(np.load(path, allow_pickle=False)))
        elif path.suffix.lower() == ".mat":
            table = _read_mat(path, names)
        else:
            table = _read_text(path, widths)
    except SpeckleError:
        raise
    except (OSError, ValueError, EOFError, NotImplementedError, csv.Error, scipy.io.matlab.MatReadError) as error:
        raise SpeckleError(f"Cannot read {path}: {error}. Give a .csv, .npy or .mat (-v7) file of numbers.") from None
    values = table.values
    if values.ndim != 2 or values.dtype.kind not in "fiuc" or not values.size:
        raise SpeckleError(f"{path} holds a {values.shape} array of {values.dtype}. Give a table of numbers.")
    if not np.isfinite(values).all():
        raise SpeckleError(
            f"{path} holds NaN or infinity, first in row {np.argmin(np.isfinite(values).all(1)) + 1}. "
            "Give finite numbers."
        )
    return _in_named_order(_as_rows(path, table, widths, layout), table.header, names).astype(
        np.result_type(values, float)
    )


def _as_rows(path: Path, table: _Table, widths: tuple[int, ...], layout: str) -> Array:
    values = table.values
    if layout == "auto":
        fits = [name for name, size in zip(("columns", "rows"), values.shape, strict=True) if size in widths]
        layout = fits[-1] if fits else "rows"
        if len(fits) == 2 and not table.header and not np.array_equal(values, values.T):
            warn(
                f"{path} is {len(values)} x {values.shape[1]}, so its entries could be its rows or its columns. "
                "They are read as rows; set layout to rows or columns to say which."
            )
    values = values.T if layout == "columns" else values
    if values.shape[1] not in widths:
        wanted = " or ".join(map(str, widths))
        raise SpeckleError(f"{path} is {len(table.values)} x {table.values.shape[1]}. Give {wanted} numbers an entry.")
    return values


def _in_named_order(values: Array, header: tuple[str, ...], names: tuple[tuple[str, ...], ...]) -> Array:
    words = [set(re.findall(r"[a-z]+", title.lower())) for title in header]
    order = [next((n for n, title in enumerate(words) if title & set(aliases)), -1) for aliases in names[: len(header)]]
    return values[:, order] if sorted(order) == list(range(values.shape[1])) else values


def _read_mat(path: Path, names: tuple[tuple[str, ...], ...]) -> _Table:
    variables = {name: value for name, value in scipy.io.loadmat(str(path)).items() if not name.startswith("__")}
    if len(variables) == 1:
        return _Table(next(iter(variables.values())))
    chosen = [name for aliases in names for name in variables if name.lower() in aliases]
    if len(chosen) < 2:
        wanted = ", ".join(aliases[0] for aliases in names)
        raise SpeckleError(f"{path} holds {', '.join(variables) or 'nothing'}. Save one matrix, or vectors {wanted}.")
    return _Table(np.column_stack([variables[name].ravel() for name in chosen]), tuple(chosen))


def _read_text(path: Path, widths: tuple[int, ...]) -> _Table:
    lines = _decode(path.read_bytes()).replace("\u2212", "-").replace("\xa0", " ").rstrip("\x1a").splitlines()
    readings, misfits = [], []
    for delimiter, decimal in _DIALECTS:
        try:
            readings.append(_parse(lines, delimiter, decimal))
        except _MisfitError as misfit:
            misfits.append(misfit)
    if not readings:
        raise SpeckleError(f"{path}: {max(misfits, key=lambda misfit: misfit.rows)}")
    fitting = [table for table in readings if set(table.values.shape) & set(widths)] or readings[:1]
    if any(not np.array_equal(table.values, fitting[0].values, equal_nan=True) for table in fitting):
        raise SpeckleError(f"{path}: its commas could be decimal marks or separators. Separate with semicolons.")
    return fitting[0]


def _decode(data: bytes) -> str:
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data[:2]:
        return data.decode("utf-16-be" if data[0] == 0 else "utf-16-le")
    # Only titles can hold anything but ASCII, so a wrong guess at a code page changes no number.
    return data.decode("utf-8-sig", errors="replace")


def _parse(lines: list[str], delimiter: str | None, decimal: str) -> _Table:
    rows: list[list[float]] = []
    preamble: list[tuple[int, list[str]]] = []
    for number, line in enumerate(lines, 1):
        cells = (
            line.split() if delimiter is None else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells and _SPREADSHEET_ERROR.fullmatch(cells[0]):
            raise _MisfitError(len(rows) + 1, f"line {number}: {cells[0]!r} is not a number. Mend it.")
        if not cells or (rows and cells[0].startswith(("#", "%"))):
            continue
        values = [_number(cell, decimal) for cell in cells]
        if None not in values:
            if rows and len(values) != len(rows[0]):
                raise _MisfitError(len(rows), f"line {number} has {len(values)} numbers, not {len(rows[0])}. Mend it.")
            rows.append([value for value in values if value is not None])
        elif rows or re.match(r'[\s"]*[+-]?[.,]?\d[^a-df-z]*$', line, re.IGNORECASE):
            raise _MisfitError(len(rows), f"line {number}: {cells[values.index(None)]!r} is not a number. Mend it.")
        else:
            preamble.append((number, cells))
    if not rows:
        raise _MisfitError(-1, "no line holds only numbers. Give one entry a line.")
    table = np.array(rows)
    number, header = preamble[-1] if preamble and len(preamble[-1][1]) == table.shape[1] else (0, [])
    mostly_numbers = 2 * sum(_number(cell, decimal) is not None for cell in header) > len(header)
    if mostly_numbers and not header[0].startswith(("#", "%")):
        raise _MisfitError(
            len(rows), f"line {number} mixes numbers and text, so it is neither header nor entry. Mend it."
        )
    if header and header[0].lower() in ("", "index", "id", "no", "#") and (np.diff(table[:, 0]) == 1).all():
        return _Table(table[:, 1:], tuple(header[1:]))  # row numbers, as pandas and R write them
    return _Table(table, tuple(header))


def _number(cell: str, decimal: str) -> float | None:
    plain = cell if decimal == "." else cell.replace(".", "?").replace(",", ".")
    return float(plain) if _NUMBER.fullmatch(plain) else None
