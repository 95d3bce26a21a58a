"""Numbers from strings, and titled columns from files."""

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
Knows = Callable[[str], bool]  # whether a title names something that the caller can read, or must refuse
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
    row_labels: tuple[str, ...] = ()  # of a text file: the cell in front of each row's numbers
    has_text_cells: bool = False  # some rows of a text file hold cells besides their numbers
    skipped_lines: tuple[int, ...] = ()  # between the header and the numbers, and neither comments nor units
    is_transposed: bool = False  # the file has its entries in columns

    @property
    def width(self) -> int:
        return self.values.shape[1]

    @property
    def units_in_rows(self) -> set[str]:
        """What a column of text titled "unit" holds."""
        columns = [cells for title, cells in self.texts.items() if has_word(title, "units?")]
        return {cell for cells in columns for cell in cells if cell}

    def error(self, message: str) -> SpeckleError:
        return SpeckleError(f"{self.path}: {message}")

    def column(self, place: int) -> Array:
        """Real, unless it holds an imaginary part."""
        values = self.values[:, place]
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            where = f"line {self.lines[row]}" if self.lines else f"row {row + 1}"
            raise self.error(f"{where}: {self.column_name(place)} is missing, NaN or infinite. Give a finite number.")
        return values if values.imag.any() else values.real

    def real_column(self, place: int) -> Array:
        values = self.column(place)
        if np.iscomplexobj(values):
            raise self.error(f"{self.column_name(place)} holds complex numbers. Give real ones.")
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
                f"{self.column_name(others[0])} is not in the scene's {target}, and {self.column_name(bare[0])} states "
                "no unit, so it could be in either. Put a unit into its title too."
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
        unused = [self.column_name(place) for place in range(self.width) if place not in meanings]
        unused += map(repr, self.left_out)
        note_reading(
            f"table {self.path}: {len(self.values)} {'column(s)' if self.is_transposed else 'row(s)'}{lines}",
            *(f"{self.column_name(place)}: {meanings[place]}" for place in sorted(meanings)),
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

    def column_name(self, place: int) -> str:
        has_title = self.titles and self.titles[place]
        return repr(self.titles[place]) if has_title else f"{'row' if self.is_transposed else 'column'} {place + 1}"

    def _factor(self, place: int, quantity: Quantity, length_unit: str) -> float:
        meaning, unit, dimension = quantity
        if not dimension:
            raise self.error(f"{self.column_name(place)} is read as {meaning}, which has no unit. Take {unit!r} out.")
        context = f"{self.path}: {self.column_name(place)} is read as {meaning}, but "
        return factor(unit, dimension.format(length_unit), context)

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


def matching_keys(patterns: Mapping[Key, str], title: str) -> list[Key]:
    """The keys whose regular expression matches a whole word of a title, or a symbol in it such as τ."""
    words = [*words_of(title), *re.findall(r"[^\x00-\x7f]", title)]
    return [key for key, pattern in patterns.items() if any(re.fullmatch(pattern, word) for word in words)]


def has_word(title: str, pattern: str) -> bool:
    """Whether a regular expression matches a whole word of a title, or a symbol in it."""
    return bool(matching_keys({pattern: pattern}, title))


def parse_numbers(text: str, owner: str) -> Array:
    """A flat list, separated by commas, semicolons or white space."""
    try:
        return np.array([float(word) for word in re.findall(r"[^,;\s]+", text)])
    except ValueError as error:
        raise SpeckleError(f"{owner}: {error}. Give numbers separated by commas or spaces.") from None
