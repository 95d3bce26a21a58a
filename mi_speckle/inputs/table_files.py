"""Reading a table from a .npy, .mat or text file."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

import numpy as np
import scipy.io

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.files import npy_header, refusing_unreadable
from mi_speckle.inputs.tables import Table, TitleTest, listed, matching_keys
from mi_speckle.inputs.text_tables import read_text
from mi_speckle.inputs.units import SceneUnit, stated_unit
from mi_speckle.memory import refuse_beyond_memory

_COPIES_OF_ARRAY = 4  # in double precision, while the array is checked and its columns are taken


def read_table(path: Path, is_known: TitleTest, widths: tuple[int, ...], layout: str) -> Table:
    """The table in a .npy, .mat or text file. Pickled objects are refused.

    ``layout`` says whether the file's entries are its "rows" or its "columns". With "auto", the titles that
    ``is_known`` accepts decide. Without such titles, ``widths`` decides: the numbers of columns that the caller
    expects.
    """
    with refusing_unreadable(path, "Give a .csv, .npy or .mat (-v7) file of numbers."):
        if path.suffix.lower() == ".npy":
            table = _read_npy(path)
        elif path.suffix.lower() == ".mat":
            table = _read_mat(path, is_known)
        else:
            table = read_text(path, widths, is_known)
    values = table.values
    if values.ndim != 2 or values.dtype.kind not in "fiuc" or not values.size:
        raise SpeckleError(f"{path} holds a {values.shape} array of {values.dtype}. Give a table of numbers.")
    table = replace(table, values=values.astype(np.result_type(values, float)))
    if _layout(table, is_known, widths, layout) == "columns":
        return replace(table, values=table.values.T, titles=table.row_labels, lines=(), texts={}, is_transposed=True)
    return table


def read_columns(
    path: Path, wanted: dict[str, tuple[str, str]], layout: str, scene: Callable[[], SceneUnit]
) -> list[Array]:
    """The real columns of a file that ``wanted`` names, in scene units and in the order of ``wanted``.

    ``wanted`` maps each name to a regular expression for a word of the title, and a dimension. A file without titles
    must have its columns in the order of ``wanted``.
    """

    def meaning(title: str) -> str | None:
        # If several patterns match, as in "MSD at lag t", the last pattern decides.
        fitting = matching_keys({name: pattern for name, (pattern, _) in wanted.items()}, title)
        return fitting[-1] if fitting else None

    table = read_table(path, lambda title: meaning(title) is not None, (len(wanted),), layout)
    meanings = [meaning(title) for title in table.titles] or [*wanted, *[None] * (table.width - len(wanted))]
    if any(meanings.count(name) != 1 for name in wanted) or (not table.titles and table.width != len(wanted)):
        found = f"the titles {listed(table.titles)}" if table.titles else f"{table.width} columns without titles"
        raise table.error(f"it has {found}. Give one column each for {listed(list(wanted))}, titled so.")
    columns = {meanings.index(name): name for name in wanted}
    table.warn_of_unused(set(columns), "Remove them.")
    units = [stated_unit(title) for title in table.titles] or [""] * table.width
    quantities = {column: (name, units[column], wanted[name][1]) for column, name in columns.items()}
    return list(table.in_scene_units(quantities, scene).values())


def _refuse_too_large(path: Path, size: int) -> None:
    refuse_beyond_memory(f"{path}: a table of {size:,} numbers", 8 * _COPIES_OF_ARRAY * size, "Give fewer rows.")


def _layout(table: Table, is_known: TitleTest, widths: tuple[int, ...], layout: str) -> str:
    """Whether the entries of a table are its "rows" or its "columns"."""
    values, labels = table.values, table.row_labels
    # Titles that differ only in a number, such as x1, x2, x3, x4, name entries and not coordinates.
    stems = {re.sub(r"[-\d.]", "", title) for title in table.titles if is_known(title)}
    by_rows = len(stems) > 1 or not table.is_ordered
    by_columns = sum(map(is_known, labels)) > 1 and len(set(labels)) == len(labels)
    if by_rows or by_columns:
        titled = "rows" if by_rows else "columns"
        if layout not in ("auto", titled):
            raise table.error(f"its titles say that its entries are {titled}, but layout is {layout}. Remove layout.")
        return titled
    if layout != "auto":
        return layout
    numbered = table.has_row_numbers(0) and table.width - 1 in widths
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


def _read_npy(path: Path) -> Table:
    """The array of a .npy file. The field names of a structured array are the titles."""
    _refuse_too_large(path, math.prod(npy_header(path)[0]))
    array = np.load(path, allow_pickle=False)
    if names := array.dtype.names:
        return Table(path, np.column_stack([array[name].ravel() for name in names]), names)
    return Table(path, np.atleast_2d(array))


def _read_mat(path: Path, is_known: TitleTest) -> Table:
    """The only matrix of a .mat file, or else its vectors of one length as columns with their names as titles."""
    _refuse_too_large(path, sum(math.prod(shape) for _, shape, _ in scipy.io.whosmat(str(path))))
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
    sizes = Counter(value.size for name, value in arrays.items() if is_known(name))
    size = (sizes or Counter(value.size for value in arrays.values())).most_common(1)[0][0]
    names = tuple(name for name, value in arrays.items() if value.size == size)
    values = np.column_stack([arrays[name].ravel() for name in names])
    return Table(path, values, names, is_ordered=False, left_out=tuple(name for name in arrays if name not in names))
