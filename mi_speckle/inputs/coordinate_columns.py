"""Points and directions from a table, by the titles of its columns."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.table_files import read_table
from mi_speckle.inputs.tables import Table, has_word, listed, words_of
from mi_speckle.inputs.units import SceneUnit, converts, looks_like_unit, split_title, stated_unit

_AXIS = re.compile(r"(?:[dknpruvw]|dir|pos|cos)?([xyz])\d*")
_CURVILINEAR = r"r|rho|radius|theta|phi|angles?|polar|zenith|az(imuth)?|el(evation)?|lat(itude)?|lon(gitude)?|deg|rad"
_OPTODE_TYPES = ("source", "detector")  # the words of the BIDS standard


def read_directions(path: Path, layout: str) -> Array:
    """The directions in a file, as n x 3. Their length is not used, so any common unit is accepted."""
    table, columns = _find_columns(read_table(path, _is_known, (3,), layout))
    if len({unit for unit in _units(table, columns).values() if unit}) > 1:
        raise table.error(f"{listed([table.titles[n] for n in columns])} differ in their units. Give all three in one.")
    table.report({column: f"the direction's {axis}" for column, axis in zip(columns, "xyz", strict=True)})
    return np.column_stack([table.real_column(column) for column in columns])


def read_points(path: Path, layout: str, scene: Callable[[], SceneUnit], scale: float, optode: str = "") -> Array:
    """The points in a file, as n x 3 in scene units, before a to_world that multiplies lengths by ``scale``.

    For the tips of fibres, ``optode`` is "source" or "detector". It selects the rows of a file that holds both kinds.
    """
    table, choice = read_table(path, _is_known, (3,), layout), ""
    if optode:
        _check_is_no_detpos(table, layout)
        table, choice = _of_type(table, optode)
    table, columns = _find_columns(table)
    units = _units(table, columns)
    stated = {unit for unit in units.values() if unit} or table.units_in_rows or _bids_unit(path)
    if len(stated) == 1:  # as in "x, y, z (mm)"
        units = dict.fromkeys(columns, unit := stated.pop())
        if converts(unit, "mm") and scene().is_converted_by(scale, unit):
            table, units = replace(table, texts={}), dict.fromkeys(columns, "")
    quantities = {column: (axis, units[column], "{}") for column, axis in zip(columns, "xyz", strict=True)}
    return np.column_stack(list(table.in_scene_units(quantities, scene, choice).values()))


def _find_columns(table: Table) -> tuple[Table, list[int]]:
    """The table without any row numbers, and the numbers of its columns x, y and z."""
    columns = _titled_columns(table)
    if columns is None:
        table = table.without_first_column() if table.has_row_numbers(0) and table.width == 4 else table
        _check_order(table)
        columns = [0, 1, 2]
    elif any(title.lower() in ("x", "y", "z") for title in table.empty):
        titles = listed([table.titles[column] for column in columns])
        warn(f"{table.path}: {titles} are read as x, y, z, since {listed(table.empty)} hold no numbers.")
    table = replace(table, left_out=tuple(title for title in table.left_out if title not in table.empty))
    table.warn_of_unused(set(columns), "Keep only x, y and z.")
    return table, columns


def _units(table: Table, columns: list[int]) -> dict[int, str]:
    """The unit in the title of each column; empty if the title states none."""
    return {column: stated_unit(table.titles[column]) if table.titles else "" for column in columns}


def _of_type(table: Table, optode: str) -> tuple[Table, str]:
    """The rows of one type of optode, if a column of text marks the types, and a phrase for the report."""
    for title, cells in table.texts.items():
        types = np.char.lower(cells)
        if len(set(types)) > 1 and len(set(types) & set(_OPTODE_TYPES)) > (title.lower() != "type"):
            if others := sorted(set(types.tolist()) - set(_OPTODE_TYPES)):
                raise table.error(f"its column {title!r} holds {listed(others)}. Mark each row as source or detector.")
            return table.rows(types == optode), f"only the rows whose {title!r} is {optode}"
    return table, ""


def _bids_unit(path: Path) -> set[str]:
    """The unit of a BIDS file such as sub-01_optodes.tsv, as a set of one unit or none.

    BIDS states the unit in sub-01_coordsystem.json, whose name may leave out parts of the table's name.
    """
    if not path.stem.endswith("optodes"):
        return set()
    parts, units = set(path.stem.split("_")), set()
    for sidecar in path.parent.glob("*coordsystem.json"):
        if set(sidecar.stem.split("_")[:-1]) <= parts:
            try:
                units.add(str(json.loads(sidecar.read_bytes()).get("NIRSCoordinateUnits", "n/a")))
            except (OSError, ValueError, AttributeError) as error:
                raise SpeckleError(f"Cannot read the unit of {path} in {sidecar}: {error}. Fix that file.") from None
    if len(units := units - {"n/a"}) > 1:
        raise SpeckleError(f"{path}: the coordsystem.json files beside it state {listed(sorted(units))}. Keep one.")
    return units


def _check_is_no_detpos(table: Table, layout: str) -> None:
    """Refuse or warn of a 3 x 4 table, which may be four tips or three rows of MCX's x, y, z and radius."""
    if layout == "auto" and table.is_transposed and not table.titles and table.values.shape == (4, 3):
        radii = table.values[3].real
        doubt = (
            f"{table.path} is 3 x 4, so it could hold four tips in columns, or three rows of MCX's x, y, z and radius. "
            "Set layout to columns, or remove the radius"
        )
        if radii.min() == radii.max() > 0:
            raise SpeckleError(f"{doubt}.")
        if radii.min() > 0:
            warn(f"{doubt}. It is read by columns.")


def _without_unit(title: str) -> str:
    """A title without its unit. The brackets are removed from "x (px)", but not from "position (x)"."""
    name, unit = split_title(title)
    return name if unit and looks_like_unit(unit) else title


def _axis(title: str) -> str:
    """The axis that a title names: "x", "y" or "z". Empty if the title names none or several."""
    axes = {match[1] for word in words_of(_without_unit(title)) if (match := _AXIS.fullmatch(word))}
    return axes.pop() if len(axes) == 1 else ""


def _is_curvilinear(title: str) -> bool:
    """Whether a title names a radius or an angle."""
    return has_word(title, _CURVILINEAR) and not has_word(title, "sin|cos")


def _is_known(title: str) -> bool:
    return bool(_axis(title)) or _is_curvilinear(title)


def _titled_columns(table: Table) -> list[int] | None:
    """The numbers of the columns titled x, y and z, or None unless each axis has exactly one best title."""
    columns = []
    for axis in "xyz":
        named = [n for n, title in enumerate(table.titles) if _axis(title) == axis]
        plain = [n for n in named if words_of(table.titles[n])[0] == axis]
        exact = [n for n in plain if table.titles[n].lower() == axis]
        if len(found := exact or plain or named) != 1:
            return None
        columns += found
    return columns


def _check_order(table: Table) -> None:
    """Refuse a table whose three columns cannot be read in order as x, y, z, and warn if that order is doubtful."""
    titles = table.titles
    if any(_is_curvilinear(title) and not _axis(title) for title in titles):
        raise table.error(f"{listed(titles)} are not Cartesian coordinates. Convert them, and title them x, y, z.")
    axes = [_axis(title) for title in titles]
    axes = [] if len(set(axes)) == 1 else axes  # x1, x2, x3
    is_in_order = all(axis in ("", wanted) for axis, wanted in zip(axes, "xyz", strict=False))
    if not table.is_ordered:
        raise table.error(f"it holds {listed(titles + table.left_out)}. Save one matrix, or x, y, z of one length.")
    if titles and (table.width > 3 or not is_in_order or (table.has_row_numbers(0) and any(axes))):
        raise table.error(f"its columns are {listed(titles)}. Give one each with the titles x, y and z.")
    if table.width < 3 and table.empty:
        raise table.error(f"it has no numbers under {listed(table.empty)}. Give 3 numbers an entry: x, y, z.")
    if table.width != 3:
        raise SpeckleError(f"{table.path} is {len(table.values)} x {table.width}. Give 3 numbers an entry: x, y, z.")
    if any(axes):
        warn(f"{table.path}: {listed(titles)} are read as x, y, z. Give them these titles if that is right.")
    elif has_word(table.caption, "theta|phi|azimuth|elevation"):
        warn(f"{table.path} speaks of angles, but is read as x, y, z. Give it that header if that is right.")
