"""Numbers from strings, and titled columns from files."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import scipy.io

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.text_tables import Knows, read_text

_SYMBOLS = {"θ": "theta", "ϑ": "theta", "φ": "phi", "ϕ": "phi", "μ": "mu", "°": "deg"}
_ROW_NUMBER_TITLES = ("", "index", "idx", "id", "no", "nr", "n", "i", "row", "number", "point", "unnamed 0")


@dataclass(frozen=True)
class Table:
    """One row for each entry."""

    path: Path
    values: Array
    titles: tuple[str, ...] = ()  # one for each column, or none
    caption: str = ""  # what the file says of itself, if it has no titles
    is_ordered: bool = True  # the variables of a .mat file are not
    left_out: tuple[str, ...] = ()  # empty columns, and variables of another size

    @property
    def width(self) -> int:
        return self.values.shape[1]

    def error(self, message: str) -> SpeckleError:
        return SpeckleError(f"{self.path}: {message}")

    def column(self, place: int) -> Array:
        """Real, unless it holds an imaginary part."""
        values = self.values[:, place]
        if not np.isfinite(values).all():
            row = np.argmin(np.isfinite(values)) + 1
            raise SpeckleError(f"{self.path} holds NaN or infinity, first in row {row}. Give finite numbers.")
        return values if values.imag.any() else values.real

    def numbers_rows(self, place: int) -> bool:
        """Whether a column's title and its whole numbers mark it as an index."""
        values = self.values[:, place].real
        is_titled_so = bool(self.titles) and " ".join(words_of(self.titles[place])) in _ROW_NUMBER_TITLES
        return is_titled_so and place == 0 and bool((values == np.round(values)).all())

    def without_first_column(self) -> Table:
        return replace(self, values=self.values[:, 1:], titles=self.titles[1:])

    def warn_of_unused(self, used: set[int], mend: str) -> None:
        unused = [title for n, title in enumerate(self.titles) if n not in used and not self.numbers_rows(n)]
        if names := [*unused, *self.left_out]:
            warn(f"{self.path}: the numbers under {listed(names)} are not used. {mend}")


def listed(titles: tuple[str, ...] | list[str]) -> str:
    return ", ".join(map(repr, titles))


def words_of(title: str) -> list[str]:
    """In lower case and without accents; ``ReS1(θ)`` gives re, s1, theta."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title.replace("dB", " db"))
    plain = unicodedata.normalize("NFKD", spaced).lower()
    spelt = "".join(f" {_SYMBOLS[c]} " if c in _SYMBOLS else c for c in plain if not unicodedata.combining(c))
    return re.findall(r"[a-z]+\d*|\d+", spelt)


def parse_numbers(text: str, owner: str) -> Array:
    """A flat list, separated by commas, semicolons or white space."""
    try:
        return np.array([float(word) for word in re.findall(r"[^,;\s]+", text)])
    except ValueError as error:
        raise SpeckleError(f"{owner}: {error}. Give numbers separated by commas or spaces.") from None


def read_table(path: Path, knows: Knows, widths: tuple[int, ...], layout: str) -> Table:
    """A .npy, .mat or text file. Nothing is unpickled.

    ``layout`` says whether the file's entries are its rows or its columns. If it is "auto", titles that the caller
    ``knows`` decide, or else the ``widths`` that the caller expects without titles.
    """
    labels: tuple[str, ...] = ()
    try:
        if path.suffix.lower() == ".npy":
            table = _from_array(path, np.load(path, allow_pickle=False))
        elif path.suffix.lower() == ".mat":
            table = _read_mat(path, knows)
        else:
            text = read_text(path, widths, knows)
            table, labels = Table(path, text.values, text.header, text.caption, left_out=text.empty), text.labels
    except SpeckleError:
        raise
    except (OSError, ValueError, EOFError, NotImplementedError, csv.Error, scipy.io.matlab.MatReadError) as error:
        raise SpeckleError(f"Cannot read {path}: {error}. Give a .csv, .npy or .mat (-v7) file of numbers.") from None
    values = table.values
    if values.ndim != 2 or values.dtype.kind not in "fiuc" or not values.size:
        raise SpeckleError(f"{path} holds a {values.shape} array of {values.dtype}. Give a table of numbers.")
    table = replace(table, values=values.astype(np.result_type(values, float)))
    if _layout(table, labels, knows, widths, layout) == "columns":
        return replace(table, values=table.values.T, titles=labels)
    return table


def read_columns(path: Path, patterns: dict[str, str], layout: str) -> list[Array]:
    """Real columns in the order of ``patterns``, which match a word of their titles. Without titles, in the file's."""

    def meaning(title: str) -> str | None:
        # The last wins, as in "MSD at lag t".
        fitting = [name for name, pattern in patterns.items() if any(re.fullmatch(pattern, w) for w in words_of(title))]
        return fitting[-1] if fitting else None

    table = read_table(path, lambda title: meaning(title) is not None, (len(patterns),), layout)
    meanings = [meaning(title) for title in table.titles] or [*patterns, *[None] * (table.width - len(patterns))]
    if any(meanings.count(name) != 1 for name in patterns) or (not table.titles and table.width != len(patterns)):
        found = f"the titles {listed(table.titles)}" if table.titles else f"{table.width} columns without titles"
        raise table.error(f"it has {found}. Give one column each for {listed(list(patterns))}, titled so.")
    places = [meanings.index(name) for name in patterns]
    table.warn_of_unused(set(places), "Remove them.")
    if any(np.iscomplexobj(table.column(place)) for place in places):
        raise table.error("it holds complex numbers. Give real ones.")
    return [table.column(place) for place in places]


def _layout(table: Table, labels: tuple[str, ...], knows: Knows, widths: tuple[int, ...], layout: str) -> str:
    values = table.values
    # x1, x2, x3, x4 name entries, not coordinates.
    by_rows = len({re.sub(r"[-\d.]", "", title) for title in table.titles if knows(title)}) > 1 or not table.is_ordered
    by_columns = sum(map(knows, labels)) > 1 and len(set(labels)) == len(labels)
    if by_rows or by_columns:
        titled = "rows" if by_rows else "columns"
        if layout not in ("auto", titled):
            raise table.error(f"its titles say that its entries are {titled}, but layout is {layout}. Remove layout.")
        return titled
    if layout != "auto":
        return layout
    numbered = table.numbers_rows(0) and table.width - 1 in widths
    if len(values) not in widths or numbered:
        return "rows"
    if table.width not in widths:
        return "columns"
    if not table.titles and not np.array_equal(values, values.T):
        warn(
            f"{table.path} is {len(values)} x {table.width}, so its entries could be its rows or its columns. "
            "They are read as rows; set layout to rows or columns to say which."
        )
    return "rows"


def _from_array(path: Path, array: Array) -> Table:
    if names := array.dtype.names:
        return Table(path, np.column_stack([array[name].ravel() for name in names]), names)
    return Table(path, np.atleast_2d(array))


def _read_mat(path: Path, knows: Knows) -> Table:
    variables = {name: value for name, value in scipy.io.loadmat(str(path)).items() if not name.startswith("__")}
    if len(variables) == 1 and (struct := next(iter(variables.values()))).dtype.names and struct.size == 1:
        variables = {name: struct[name].item() for name in struct.dtype.names}
    numeric = {name: value for name, value in variables.items() if value.dtype.kind in "fiuc" and value.size}
    arrays = {name: value for name, value in numeric.items() if value.size > 1} or numeric
    if len(arrays) == 1 and (len(variables) == 1 or min(next(iter(arrays.values())).shape) > 1):
        ((name, matrix),) = arrays.items()
        return Table(path, matrix, caption=name)
    if not arrays:
        raise SpeckleError(f"{path} holds no numbers. Save one matrix, or a named vector for each column.")
    sizes = Counter(value.size for name, value in arrays.items() if knows(name))
    size = (sizes or Counter(value.size for value in arrays.values())).most_common(1)[0][0]
    names = tuple(name for name, value in arrays.items() if value.size == size)
    values = np.column_stack([arrays[name].ravel() for name in names])
    return Table(path, values, names, is_ordered=False, left_out=tuple(name for name in arrays if name not in names))
