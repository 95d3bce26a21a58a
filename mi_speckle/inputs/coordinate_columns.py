"""Points and directions from a table, by the titles of its columns."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.tables import Table, listed, read_table, words_of

_AXIS = re.compile(r"(?:[dknpruvw]|dir|pos|cos)?([xyz])\d*")
_CURVILINEAR = re.compile(
    r"r|rho|radius|theta|phi|angles?|polar|zenith|az(imuth)?|el(evation)?|lat(itude)?|lon(gitude)?"
)
_LENGTH_UNIT = re.compile(r"[(\[_ ]\s*([nuµμcm]?m)[)\]]?$")


def read_coordinates(path: Path, layout: str) -> Array:
    """Rows of x, y, z."""
    table = read_table(path, _knows, (3,), layout)
    places = _named_places(table)
    if places is None:
        table = table.without_first_column() if table.numbers_rows(0) and table.width == 4 else table
        _check_order(table)
        places = [0, 1, 2]
    titles = [table.titles[place] for place in places] if table.titles else []
    if (
        len({unit[1].replace("µ", "u").replace("μ", "u") for title in titles if (unit := _LENGTH_UNIT.search(title))})
        > 1
    ):
        raise table.error(f"{listed(titles)} differ in their units. Give all three in scene units.")
    coordinates = np.column_stack([table.column(place) for place in places])
    if coordinates.dtype.kind == "c":
        raise table.error("it holds complex numbers. Give real coordinates.")
    table.warn_of_unused(set(places), "Keep only x, y and z.")
    return coordinates


def _axis(title: str) -> str:
    axes = {match[1] for word in words_of(title) if (match := _AXIS.fullmatch(word))}
    return axes.pop() if len(axes) == 1 else ""


def _is_curvilinear(title: str) -> bool:
    words = words_of(title)
    names_angle = any(_CURVILINEAR.fullmatch(word) or word in ("deg", "rad") for word in words)
    return names_angle and not {"sin", "cos"} & set(words)


def _knows(title: str) -> bool:
    return bool(_axis(title)) or _is_curvilinear(title)


def _named_places(table: Table) -> list[int] | None:
    places = []
    for axis in "xyz":
        named = [n for n, title in enumerate(table.titles) if _axis(title) == axis]
        plain = [n for n in named if words_of(table.titles[n])[0] == axis]
        exact = [n for n in plain if table.titles[n].lower() == axis]
        if len(found := exact or plain or named) != 1:
            return None
        places += found
    return places


def _check_order(table: Table) -> None:
    """Columns that are not all named are x, y, z in turn, unless a title speaks against it."""
    titles = table.titles
    if any(_is_curvilinear(title) and not _axis(title) for title in titles):
        raise table.error(f"{listed(titles)} are not Cartesian coordinates. Convert them, and title them x, y, z.")
    axes = [_axis(title) for title in titles]
    axes = [] if len(set(axes)) == 1 else axes  # x1, x2, x3
    is_in_turn = all(axis in ("", wanted) for axis, wanted in zip(axes, "xyz", strict=False))
    if not table.is_ordered:
        raise table.error(f"it holds {listed(titles + table.left_out)}. Save one matrix, or x, y, z of one length.")
    if titles and (table.width > 3 or not is_in_turn or (table.numbers_rows(0) and any(axes))):
        raise table.error(f"its columns are {listed(titles)}. Give one each with the titles x, y and z.")
    if table.width != 3:
        raise SpeckleError(f"{table.path} is {len(table.values)} x {table.width}. Give 3 numbers an entry: x, y, z.")
    if any(axes):
        warn(f"{table.path}: {listed(titles)} are read as x, y, z. Give them these titles if that is right.")
    elif {"theta", "phi", "azimuth", "elevation"} & set(words_of(table.caption)):
        warn(f"{table.path} speaks of angles, but is read as x, y, z. Give it that header if that is right.")
