"""A table of tissues in a file: its columns, and the label of each row."""

from __future__ import annotations

import json
import re
from pathlib import Path

import numpy as np

from mi_speckle.anatomy.mat_files import mat_variables
from mi_speckle.anatomy.tissue_titles import TITLES, read_title
from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.properties import Reader
from mi_speckle.inputs.tables import Table, listed, read_table, words_of

_MCX = ("mu_a", "mu_s", "g", "n")
_MCML = ["n", "mu_a", "mu_s", "g", "diffusion"]  # as its titles would be read; the last is a thickness
_DIMENSIONS = {"mu_a": "1/{}", "mu_s": "1/{}", "mu_s_reduced": "1/{}", "diffusion": "{}^2/s"}
# These head labels, row numbers or names.
_INDEX_TITLES = ("", "index", "idx", "i", "nr", "row", "unnamed 0", "tissue", "medium", "class", "type", "value")
_ADD_LABELS = 'Give the table titles and a column "label", with 0 for the outside.'


def read_tissue_table(reader: Reader, highest: int) -> dict[str, Array]:
    """Columns in scene units by their meanings, ``label`` among them. ``highest`` is the volume's highest label."""
    path = reader.path("tissues")
    table = _from_mcx_input(path) or read_table(path, lambda title: read_title(title)[0] is not None, (4,), "rows")
    meanings, units = _meanings(table, reader)
    places = {name: place for place, name in enumerate(meanings) if name is not None}
    if len(places) < sum(name is not None for name in meanings):
        raise table.error(f"two of its titles {listed(table.titles)} mean the same. Keep one column of each.")
    given = {*places, *(key for key in ("mu_a", "mu_s", "mu_s_reduced") if key in reader)}
    if "mu_a" not in given or not given & {"mu_s", "mu_s_reduced"}:
        raise table.error(f"its columns of numbers are {listed(table.titles)}. Give it mu_a, and mu_s or mu_s'.")
    labels, source = _labels(table, places, highest)
    used = {*places.values(), *_index_places(table)}
    table.warn_of_unused(used, f"The known titles are {listed(list(TITLES))}.")
    if not labels.any():
        raise table.error("it describes only the outside. Add a row for each tissue.")
    quantities = {place: (name, units[place], _DIMENSIONS.get(name, "")) for name, place in places.items()}
    note = f"labels {', '.join(f'{label:g}' for label in labels[labels != 0])}, {source}"
    outside = "" if labels.all() else "one more row is the outside, label 0, and is not used"
    columns = table.rows(labels != 0).in_scene_units(quantities, lambda: reader.scene_unit().or_mm, note, outside)
    return columns | {"label": labels[labels != 0]}


def _meanings(table: Table, reader: Reader) -> tuple[list[str | None], list[str]]:
    """And the stated units. MCX and MMC give coefficients per millimetre, whatever their unitinmm is."""
    if not table.titles:
        is_labelled = table.width == len(_MCX) + 1 and table.caption.split()[-2:] == ["1", str(len(table.values))]
        if table.width != len(_MCX) and not is_labelled:
            raise table.error(f"it has {table.width} columns without titles. Give titles, or MCX's {listed(_MCX)}.")
        meanings: list[str | None] = ["label", *_MCX] if is_labelled else [*_MCX]
        named = [name for word in re.split(r"[\s,;#%\[\]]+", table.caption) if (name := read_title(word)[0])]
        if len(named) > 1 and [name for name in named if name != "label"] != list(_MCX):
            raise table.error(f"it says {table.caption[-120:]!r}, but has no title for each column. Give each one.")
        unit = "1/mm" if reader.scene_unit().given else ""
        return meanings, [unit if name in _DIMENSIONS else "" for name in meanings]
    meanings, units = map(list, zip(*map(read_title, table.titles), strict=True))
    for title in table.titles:
        if title == "d" or (title == "D" and meanings == _MCML):
            raise table.error(
                f"its column {title!r} could be a layer's thickness, as in MCML, or a diffusion coefficient. Remove "
                "it, or title it diffusion. If the table is MCML's, also add (1/cm) to the titles of mua and mus."
            )
    return meanings, units


def _labels(table: Table, places: dict[str, int], highest: int) -> tuple[Array, str]:
    """The label of each row, and what they were taken from."""
    if "label" in places:
        return table.real_column(places["label"]), "from the column of labels"
    count = len(table.values)
    first = {name: table.values[0, place].real for name, place in places.items()}
    scattering = first.get("mu_s", first.get("mu_s_reduced", 1))
    is_void = not first.get("mu_a", 1) > 0 and (not scattering > 0 or first.get("g") == 1)  # n/a counts as 0
    for place in _index_places(table):
        index = table.real_column(place)
        # pandas counts its rows from 0, whatever they hold.
        if not np.array_equal(index, np.arange(count)) or (is_void and count > highest):
            places["label"] = place
            return index, "from the index column"
        if count > highest:
            raise table.error(
                f"its column {table.titles[place]!r} runs from 0, so it could hold labels or row numbers. Title it "
                '"label", or remove it.'
            )
    if is_void and (first.get("n") == 1 or count == highest + 1 or (count > highest and not table.titles)):
        labels = np.arange(count)
    elif count > highest and (is_void or not table.titles):
        raise table.error(
            f"it has {count} rows, and the volume's highest label is {highest}, so its first row could be the outside, "
            f"as in MCX, or label 1. {_ADD_LABELS}"
        )
    else:
        labels = np.arange(1, count + 1)
    if labels[-1] > highest:
        warn(
            f"{table.path} has more rows than the volume has labels. They are read in turn as the labels {labels[0]} "
            f"to {labels[-1]}, but the volume's highest is {highest}. {_ADD_LABELS}"
        )
    return labels.astype(float), "in the order of the rows"


def _index_places(table: Table) -> list[int]:
    """Columns of whole numbers with a title such as BIDS's "index". A first column that has no title comes last."""
    names = [" ".join(words_of(title)) for title in table.titles]
    places = [n for n, name in enumerate(names) if name in _INDEX_TITLES and (name or n == 0)]
    return [n for n in places[::-1] if (table.values[:, n].real % 1 == 0).all()]


def _from_mcx_input(path: Path) -> Table | None:
    """The tissues in MCX's JSON input or in MCXLAB's ``cfg.prop``, whose first row is always the outside."""
    if path.suffix.lower() == ".json":
        try:
            media = json.loads(path.read_bytes())["Domain"]["Media"]
            rows = [[one[key] for key in ("mua", "mus", "g", "n")] if isinstance(one, dict) else one for one in media]
            values = np.array(rows, float)
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise SpeckleError(
                f"Cannot read {path}: {error!r}. Give MCX's input, with mua, mus, g and n under Domain and Media."
            ) from None
    elif path.suffix.lower() == ".mat":
        found = [load for name, (_, load) in mat_variables(path).items() if name.endswith(".prop")]
        if len(found) != 1:
            return None
        values = np.array(found[0](), float)
    else:
        return None
    if values.ndim != 2 or values.shape[1] != len(_MCX):
        raise SpeckleError(f"{path}: its tissues are a {values.shape} array. Give rows of MCX's {listed(_MCX)}.")
    return Table(path, np.column_stack([np.arange(len(values)), values]), caption=f"1 {len(values)}")
