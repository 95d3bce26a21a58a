"""A table of numbers with titles, and the matching of words in titles."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress
from pathlib import Path
from typing import TypeVar

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.files import note_reading
from mi_speckle.inputs.units import SceneUnit, factor, units_named

_SYMBOLS = {"θ": "theta", "ϑ": "theta", "φ": "phi", "ϕ": "phi", "μ": "mu", "°": "deg"}
_ROW_NUMBER_TITLES = ("", "index", "idx", "id", "no", "nr", "n", "i", "row", "number", "point", "unnamed 0")
_REMARK_ON_UNIT = re.compile(
    r"(?:\b(?:in|per|units?) ?[:=]? ?|[(\[]|\b1 ?/ ?)((?:[cmuµμ]?m)\b|(?:centi|milli|micro)?met(?:er|re)s?\b|microns?)"
    r"|\b([cmuµμ]m) ?(?:\^?-1|⁻¹)",
    re.IGNORECASE,
)

Key = TypeVar("Key")
TitleTest = Callable[[str], bool]  # whether a reader recognises a title, to read or to refuse its column
Quantity = tuple[str, str, str]  # meaning, stated unit or "", and dimension: "{}^2/s", where {} is a unit of length


@dataclass(frozen=True)
class Table:
    """The numbers of a file, with one row for each entry, and the text around them. Columns count from 0."""

    path: Path
    values: Array  # entries x columns, real or complex, in the units of the file
    titles: tuple[str, ...] = ()  # one for each column, or none at all
    caption: str = ""  # in a file without titles: the text above the numbers, or the name of the matrix
    is_ordered: bool = True  # false for the variables of a .mat file, whose order has no meaning
    left_out: tuple[str, ...] = ()  # the titles of empty columns, and the names of variables of another size
    empty: tuple[str, ...] = ()  # the titles of empty columns
    lines: tuple[int, ...] = ()  # in a text file: the line number of each row
    texts: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the columns without numbers, by title
    remarks: str = ""  # the text above the numbers, without the header and its units
    row_labels: tuple[str, ...] = ()  # in a text file: the cell before the first number of each row
    has_text_cells: bool = False  # in a text file: whether any row has cells besides its numbers
    skipped_lines: tuple[int, ...] = ()  # lines between the header and the numbers that hold neither comments nor units
    is_transposed: bool = False  # whether the file holds each entry in a column

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def units_in_rows(self) -> set[str]:
        """The units that are listed in a column of text with the title "unit"."""
        unit_columns = [cells for title, cells in self.texts.items() if has_word(title, "units?")]
        return {cell for cells in unit_columns for cell in cells if cell}

    def error(self, message: str) -> SpeckleError:
        return SpeckleError(f"{self.path}: {message}")

    def column(self, number: int) -> Array:
        """The values of a column, which must be finite. They are complex only if an imaginary part is not 0."""
        values = self.values[:, number]
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            where = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
            raise self.error(f"{where}: {self.column_name(number)} is missing, NaN or infinite. Give a finite number.")
        return values if values.imag.any() else values.real

    def real_column(self, column: int) -> Array:
        """The values of a column, which must be finite and real."""
        values = self.column(column)
        if np.iscomplexobj(values):
            raise self.error(f"{self.column_name(column)} holds complex numbers. Give real ones.")
        return values

    def rows(self, kept: Array) -> Table:
        """A table of the rows where ``kept`` is true."""
        return replace(
            self,
            values=self.values[kept],
            lines=tuple(compress(self.lines, kept)),
            texts={title: tuple(compress(cells, kept)) for title, cells in self.texts.items()},
        )

    def in_scene_units(
        self, quantities: dict[int, Quantity], scene: Callable[[], SceneUnit], *notes: str
    ) -> dict[str, Array]:
        """The real columns that ``quantities`` lists, by meaning, converted to scene units.

        ``scene`` returns the scene's unit. ``notes`` are added to the report for ``mi-speckle check``.
        """
        stated = {column: unit for column, (_, unit, _) in quantities.items() if unit}
        if unread := self.units_in_rows - set(stated.values()):
            raise self.error(f"its column of units holds {listed(sorted(unread))}. Put the units into the titles.")
        for column in stated:  # an unknown unit is refused first
            self._factor(column, quantities[column], "mm")
        target = scene().target(str(self.path), stated.values()) if stated else ""
        if not stated:
            self._warn_of_remarked_unit(scene)
        others = [column for column, unit in stated.items() if units_named(unit)[0] - {target}]
        bare = [column for column, (_, unit, dimension) in quantities.items() if "{}" in dimension and not unit]
        if others and bare and not scene().is_pending:
            raise self.error(
                f"{self.column_name(others[0])} is not in the scene's {target}, and {self.column_name(bare[0])} states "
                "no unit, so it could be in either. Put a unit into its title too."
            )
        converted, meanings = {}, {}
        for column, (meaning, unit, dimension) in quantities.items():
            scale = self._factor(column, quantities[column], target) if unit else 1
            converted[meaning] = self.real_column(column) * scale
            meanings[column] = f"{meaning}, in {unit or 'scene units'}" if dimension else meaning
            if scale != 1:
                meanings[column] += f", multiplied by {scale:g} to be in {dimension.format(target)}"
        self.report(meanings, *notes)
        return converted

    def report(self, meanings: dict[int, str], *notes: str) -> None:
        """Report the meaning of each column to ``mi-speckle check``."""
        lines = f", from lines {self.lines[0]} to {self.lines[-1]}" if self.lines else ""
        unused = [self.column_name(column) for column in range(self.width) if column not in meanings]
        unused += map(repr, self.left_out)
        note_reading(
            f"table {self.path}: {len(self.values)} {'column(s)' if self.is_transposed else 'row(s)'}{lines}",
            *(f"{self.column_name(column)}: {meanings[column]}" for column in sorted(meanings)),
            f"not used: {', '.join(unused)}" if unused else "",
            *notes,
        )

    def has_row_numbers(self, column: int) -> bool:
        """Whether a column is the first, holds whole numbers and has a title such as "index"."""
        values = self.values[:, column].real
        is_titled_so = bool(self.titles) and " ".join(words_of(self.titles[column])) in _ROW_NUMBER_TITLES
        return is_titled_so and column == 0 and bool((values == np.round(values)).all())

    def without_first_column(self) -> Table:
        return replace(self, values=self.values[:, 1:], titles=self.titles[1:])

    def warn_of_unused(self, used: set[int], remedy: str) -> None:
        """Warn of the columns and variables that are not in ``used``, except a column of row numbers."""
        unused = [title for n, title in enumerate(self.titles) if n not in used and not self.has_row_numbers(n)]
        if names := [*unused, *self.left_out]:
            warn(f"{self.path}: the numbers under {listed(names)} are not used. {remedy}")

    def column_name(self, column: int) -> str:
        """A column's name for messages: its quoted title, or else its position in the file."""
        has_title = self.titles and self.titles[column]
        return repr(self.titles[column]) if has_title else f"{'row' if self.is_transposed else 'column'} {column + 1}"

    def _factor(self, column: int, quantity: Quantity, length_unit: str) -> float:
        """The factor from a column's stated unit to ``length_unit`` and seconds."""
        meaning, unit, dimension = quantity
        if not dimension:
            raise self.error(f"{self.column_name(column)} is read as {meaning}, which has no unit. Take {unit!r} out.")
        context = f"{self.path}: {self.column_name(column)} is read as {meaning}, but "
        return factor(unit, dimension.format(length_unit), context)

    def _warn_of_remarked_unit(self, scene: Callable[[], SceneUnit]) -> None:
        """Warn if the text above the numbers names a unit of length that is not the scene's."""
        if remark := _REMARK_ON_UNIT.search(self.remarks):
            unit = scene()
            if not unit.is_pending and factor(remark[1] or remark[2], unit.given or unit.implied or "mm") != 1:
                warn(
                    f"{self.path} says {remark[0]!r} above its numbers, but they are read in scene units. "
                    "To have them converted, put the unit into the title of each column, and set length_unit."
                )


def listed(titles: tuple[str, ...] | list[str]) -> str:
    """The titles in quotation marks, separated by commas."""
    return ", ".join(map(repr, titles))


def words_of(title: str) -> list[str]:
    """The words of a title, in lower case and without accents. ``ReS1(θ)`` gives re, s1, theta."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title.replace("dB", " db"))
    plain = unicodedata.normalize("NFKD", spaced).lower()
    spelt = "".join(f" {_SYMBOLS[c]} " if c in _SYMBOLS else c for c in plain if not unicodedata.combining(c))
    return re.findall(r"[a-z]+\d*|\d+", spelt)


def matching_keys(patterns: Mapping[Key, str], title: str) -> list[Key]:
    """The keys whose regular expression matches a whole word of a title, or a symbol in it such as τ."""
    words = [*words_of(title), *re.findall(r"[^\x00-\x7f]", title)]
    return [key for key, pattern in patterns.items() if any(re.fullmatch(pattern, word) for word in words)]


def has_word(title: str, pattern: str) -> bool:
    """Whether a regular expression matches a whole word of a title, or a symbol in it."""
    return bool(matching_keys({pattern: pattern}, title))


def parse_numbers(text: str, owner: str) -> Array:
    """The numbers in a string, separated by commas, semicolons or white space. Errors name ``owner``."""
    try:
        return np.array([float(word) for word in re.findall(r"[^,;\s]+", text)])
    except ValueError as error:
        raise SpeckleError(f"{owner}: {error}. Give numbers separated by commas or spaces.") from None
