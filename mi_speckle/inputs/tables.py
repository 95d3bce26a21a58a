"""Numbers from strings, and titled columns from files."""

from __future__ import annotations

import csv
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path

import numpy as np
import scipy.io

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.files import note_reading
from mi_speckle.inputs.text_tables import Knows, read_text
from mi_speckle.inputs.units import SceneUnit, factor, stated_unit, units_named
from mi_speckle.memory import refuse_beyond_memory

_SYMBOLS = {"θ": "theta", "ϑ": "theta", "φ": "phi", "ϕ": "phi", "μ": "mu", "°": "deg"}
_ROW_NUMBER_TITLES = ("", "index", "idx", "id", "no", "nr", "n", "i", "row", "number", "point", "unnamed 0")
_REMARK_ON_UNIT = re.compile(
    r"(?:\b(?:in|per|units?) ?[:=]? ?|[(\[]|\b1 ?/ ?)((?:[cmuµμ]?m)\b|(?:centi|milli|micro)?met(?:er|re)s?\b|microns?)"
    r"|\b([cmuµμ]m) ?(?:\^?-1|⁻¹)",
    re.IGNORECASE,
)
_COPIES_OF_ARRAY = 4  # in double precision, while it is checked and its columns are taken

Quantity = tuple[str, str, str]  # a column's meaning, its stated unit or "", and its dimension, such as "{}^2/s"


@dataclass(frozen=True)
class Table:
    """One row for each entry."""

    path: Path
    values: Array
    titles: tuple[str, ...] = ()  # one for each column, or none
    caption: str = ""  # what the file says of itself, if it has no titles
    is_ordered: bool = True  # the variables of a .mat file are not
    left_out: tuple[str, ...] = ()  # empty columns, and variables of another size
    empty: tuple[str, ...] = ()  # those of them that are empty columns
    lines: tuple[int, ...] = ()  # of a text file, for each row
    texts: dict[str, tuple[str, ...]] = field(default_factory=dict)  # titled columns of words
    remarks: str = ""  # the text above the numbers, but for the header
    is_transposed: bool = False  # the file has its entries in columns

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def units_in_rows(self) -> set[str]:
        """What a column of text titled "unit" holds."""
        columns = [cells for title, cells in self.texts.items() if {"unit", "units"} & set(words_of(title))]
        return {cell for cells in columns for cell in cells if cell}

    def error(self, message: str) -> SpeckleError:
        return SpeckleError(f"{self.path}: {message}")

    def column(self, place: int) -> Array:
        """Real, unless it holds an imaginary part."""
        values = self.values[:, place]
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            where = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
            raise self.error(f"{where}: {self._name(place)} is missing, NaN or infinite. Give a finite number.")
        return values if values.imag.any() else values.real

    def real_column(self, place: int) -> Array:
        values = self.column(place)
        if np.iscomplexobj(values):
            raise self.error(f"{self._name(place)} holds complex numbers. Give real ones.")
        return values

    def rows(self, kept: Array) -> Table:
        """Those where ``kept`` is true."""
        return replace(
            self,
            values=self.values[kept],
            lines=tuple(compress(self.lines, kept)),
            texts={title: tuple(compress(cells, kept)) for title, cells in self.texts.items()},
        )

    def in_scene_units(
        self, quantities: dict[int, Quantity], scene: Callable[[], SceneUnit], *notes: str
    ) -> dict[str, Array]:
        """Real columns by their meanings, converted from their stated units. The reading is reported with ``notes``."""
        stated = {place: unit for place, (_, unit, _) in quantities.items() if unit}
        if unread := self.units_in_rows - set(stated.values()):
            raise self.error(f"its column of units holds {listed(sorted(unread))}. Put the units into the titles.")
        for place in stated:  # an unknown unit is the first thing to mend
            self._factor(place, quantities[place], "mm")
        target = scene().target(str(self.path), stated.values()) if stated else ""
        if not stated:
            self._warn_of_remarked_unit(scene)
        others = [place for place, unit in stated.items() if units_named(unit)[0] - {target}]
        bare = [place for place, (_, unit, dimension) in quantities.items() if "{}" in dimension and not unit]
        if others and bare and not scene().is_pending:
            raise self.error(
                f"{self._name(others[0])} is not in the scene's {target}, and {self._name(bare[0])} states no unit, so "
                "it could be in either. Put a unit into its title too."
            )
        columns, meanings = {}, {}
        for place, (meaning, unit, dimension) in quantities.items():
            scale = self._factor(place, quantities[place], target) if unit else 1
            columns[meaning] = self.real_column(place) * scale
            meanings[place] = f"{meaning}, in {unit or 'scene units'}" if dimension else meaning
            if scale != 1:
                meanings[place] += f", multiplied by {scale:g} to be in {dimension.format(target)}"
        self.report(meanings, *notes)
        return columns

    def report(self, meanings: dict[int, str], *notes: str) -> None:
        """Tells ``mi-speckle check`` what each column became."""
        lines = f", from lines {self.lines[0]} to {self.lines[-1]}" if self.lines else ""
        unused = [self._name(place) for place in range(self.width) if place not in meanings]
        unused += map(repr, self.left_out)
        note_reading(
            f"table {self.path}: {len(self.values)} {'column(s)' if self.is_transposed else 'row(s)'}{lines}",
            *(f"{self._name(place)}: {meanings[place]}" for place in sorted(meanings)),
            f"not used: {', '.join(unused)}" if unused else "",
            *notes,
        )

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

    def _name(self, place: int) -> str:
        has_title = self.titles and self.titles[place]
        return repr(self.titles[place]) if has_title else f"{'row' if self.is_transposed else 'column'} {place + 1}"

    def _factor(self, place: int, quantity: Quantity, length_unit: str) -> float:
        meaning, unit, dimension = quantity
        if not dimension:
            raise self.error(f"{self._name(place)} is read as {meaning}, which has no unit. Take {unit!r} out.")
        try:
            return factor(unit, dimension.format(length_unit))
        except SpeckleError as error:
            raise self.error(f"{self._name(place)} is read as {meaning}, but {error}") from None

    def _warn_of_remarked_unit(self, scene: Callable[[], SceneUnit]) -> None:
        if remark := _REMARK_ON_UNIT.search(self.remarks):
            unit = scene()
            if not unit.is_pending and factor(remark[1] or remark[2], unit.given or unit.implied or "mm") != 1:
                warn(
                    f"{self.path} says {remark[0]!r} above its numbers, but they are read in scene units. "
                    "To have them converted, put the unit into the title of each column, and set length_unit."
                )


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
            _refuse_too_large(path, np.load(path, mmap_mode="r", allow_pickle=False).size)
            table = _from_array(path, np.load(path, allow_pickle=False))
        elif path.suffix.lower() == ".mat":
            _refuse_too_large(path, sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(str(path))))
            table = _read_mat(path, knows)
        else:
            text = read_text(path, widths, knows)
            table, labels = Table(path, text.values, text.header, text.caption, left_out=text.empty), text.labels
            table = replace(table, empty=text.empty, lines=text.lines, texts=text.texts, remarks=text.remarks)
    except SpeckleError:
        raise
    except (OSError, ValueError, EOFError, NotImplementedError, csv.Error, scipy.io.matlab.MatReadError) as error:
        raise SpeckleError(f"Cannot read {path}: {error}. Give a .csv, .npy or .mat (-v7) file of numbers.") from None
    values = table.values
    if values.ndim != 2 or values.dtype.kind not in "fiuc" or not values.size:
        raise SpeckleError(f"{path} holds a {values.shape} array of {values.dtype}. Give a table of numbers.")
    table = replace(table, values=values.astype(np.result_type(values, float)))
    if _layout(table, labels, knows, widths, layout) == "columns":
        return replace(table, values=table.values.T, titles=labels, lines=(), texts={}, is_transposed=True)
    return table


def read_columns(
    path: Path, wanted: dict[str, tuple[str, str]], layout: str, scene: Callable[[], SceneUnit]
) -> list[Array]:
    """Real columns in scene units. ``wanted`` has for each a pattern that matches a word of its title, and a dimension.

    They come in the order of ``wanted``, which is also that of a file without titles.
    """

    def meaning(title: str) -> str | None:
        # The last wins, as in "MSD at lag t".
        words = words_of(title)
        fitting = [name for name, (pattern, _) in wanted.items() if any(re.fullmatch(pattern, w) for w in words)]
        return fitting[-1] if fitting else None

    table = read_table(path, lambda title: meaning(title) is not None, (len(wanted),), layout)
    meanings = [meaning(title) for title in table.titles] or [*wanted, *[None] * (table.width - len(wanted))]
    if any(meanings.count(name) != 1 for name in wanted) or (not table.titles and table.width != len(wanted)):
        found = f"the titles {listed(table.titles)}" if table.titles else f"{table.width} columns without titles"
        raise table.error(f"it has {found}. Give one column each for {listed(list(wanted))}, titled so.")
    places = {meanings.index(name): name for name in wanted}
    table.warn_of_unused(set(places), "Remove them.")
    units = [stated_unit(title) for title in table.titles] or [""] * table.width
    quantities = {place: (name, units[place], wanted[name][1]) for place, name in places.items()}
    return list(table.in_scene_units(quantities, scene).values())


def _refuse_too_large(path: Path, size: int) -> None:
    refuse_beyond_memory(f"{path}: a table of {size:,} numbers", 8 * _COPIES_OF_ARRAY * size, "Give fewer rows.")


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
