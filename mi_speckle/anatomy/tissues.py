"""The optical properties of each tissue, from the lists of a plugin and from a table in a file."""

from __future__ import annotations

import json
import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.files import mat_variables
from mi_speckle.inputs.properties import Reader
from mi_speckle.inputs.table_files import read_table
from mi_speckle.inputs.tables import Table, listed, words_of
from mi_speckle.inputs.units import split_title, stated_unit

_LISTS = ("mu_a", "mu_s", "mu_s_reduced", "g", "diffusion")
_MCX = ("mu_a", "mu_s", "g", "n")
_MCML = ["n", "mu_a", "mu_s", "g", "diffusion"]  # how MCML's titles are read; its last column is a thickness
_DIMENSIONS = {"mu_a": "1/{}", "mu_s": "1/{}", "mu_s_reduced": "1/{}", "diffusion": "{}^2/s"}
# A column with one of these titles may hold labels, row numbers or names.
_INDEX_TITLES = ("", "index", "idx", "i", "nr", "row", "unnamed 0", "tissue", "medium", "class", "type", "value")
_ADD_LABELS = 'Give the table titles and a column "label", with 0 for the outside.'
# For each meaning, a pattern for the title without its unit, spaces and punctuation. A prime is written as p.
TITLES = {
    "label": r"(tissue|medium|class)?(labels?|id|tag|number|no)|label(id|value|number)",
    "mu_a": r"(mu|u|sigma)a|absorption(coeff(icient)?)?",
    "mu_s": r"(mu|u|sigma)s|scattering(coeff(icient)?)?",
    "mu_s_reduced": r"(mu|u|sigma)(s(p+|prime|p?red(uced)?)|ps)|reduced((mu|u|sigma)sp?|scattering(coeff(icient)?)?)"
    r"|scatteringreduced",
    "g": r"g|anisotropy(factor)?",
    "n": r"n|ior|ri|refractiveindex|indexofrefraction",
    "diffusion": r"diffusion(coeff(icient)?)?|db?|bfi|(alpha|a)db|(blood)?flowindex",
}
# Primes are replaced before Unicode is normalised, because that would turn an acute accent into a space.
_PRIMES = re.compile(r"['`\u00b4\u02b9\u02bc\u02ca\u2018\u2019\u2032]|\\prime|(?<=[sS^{])\*")
_ONE_MINUS_G = re.compile(r"[*x\u00d7\u00b7]?\s*\(\s*1\s*[-\u2013]\s*g\s*\)\s*[*\u00d7\u00b7]?", re.IGNORECASE)
# A bare number is a wavelength only at the end of the name, and if it could not be a factor such as 1000.
_WAVELENGTH = re.compile(
    r"(?:@|\bat |λ ?= ?)? ?(?<![\d^.e-])(?:\d{3,4}(?:\.\d+)? ?nm|(?<![*x\u00d7/])(?!10+\b)\d{3,4}(?= *(?:[(\[)\]]|$)))",
    re.IGNORECASE,
)
_GREEK = str.maketrans({"\u03bc": "mu", "\u03c3": "sigma", "\u03c2": "sigma", "\u03b1": "alpha"})


@dataclass(frozen=True)
class Tissue:
    """The optical properties of the voxels with one label."""

    mu_a: float  # the absorption coefficient, per scene unit
    mu_s: float  # the scattering coefficient, per scene unit
    g: float  # the anisotropy
    diffusion: float  # the Brownian coefficient, in scene units squared per unit of time
    index: float | None  # the refractive index, if the table states one


def read_tissues(reader: Reader, present: list[int]) -> dict[int, Tissue]:
    """The tissues by label. Each label in ``present`` occurs in the volume and must have a tissue."""
    columns = read_tissue_table(reader, max(present)) if "tissues" in reader else {}
    for key in (key for key in _LISTS if key in reader):
        if key in columns:
            raise reader.error(f"{key} is given both as a list and in the table of tissues. Keep one of them.")
        columns[key] = reader.numbers(key).ravel()
    if "mu_a" not in columns or ("mu_s" in columns) == ("mu_s_reduced" in columns):
        raise reader.error("each tissue needs mu_a, and one of mu_s and mu_s_reduced. Give lists, or tissues.")
    if "mu_s" in columns and "g" not in columns:
        raise reader.error("mu_s means little without g. Give that too, or give mu_s_reduced.")
    count = max(map(len, columns.values()))
    if "label" in columns:
        count = len(columns["label"])
    elif count == 1:  # one number for all
        columns["label"], count = np.array(present), len(present)
    for key, values in columns.items():
        if len(values) not in (1, count):
            raise reader.error(f"{key} has {len(values)} entries for {count} tissues. Give one for all, or for each.")
    columns = {"label": np.arange(1, count + 1), "g": np.zeros(1), "diffusion": np.zeros(1)} | columns
    columns = {key: np.broadcast_to(values, count) for key, values in columns.items()}
    for key, values in columns.items():
        if key not in ("g", "label") and (values < 0).any():
            raise reader.error(f"{key} holds {values.tolist()}. Give 0 or more.")
    # MCX writes a clear tissue with g = 1, because scattering exactly forwards changes nothing.
    is_clear = (columns["mu_s"] == 0) | (columns["g"] == 1) if "mu_s" in columns else columns["mu_s_reduced"] == 0
    is_valid = np.abs(columns["g"]) < 1
    if not (is_valid | is_clear).all():
        raise reader.error(f"g holds {columns['g'].tolist()}. Give -1 < g < 1; with mu_s, 1 makes a tissue clear.")
    labels, g = columns["label"], np.where(is_valid, columns["g"], 0)
    if len(set(labels)) < count or (labels % 1).any():
        raise reader.error(f"its tissues have the labels {labels.tolist()}. Give each a whole number of its own.")
    if missing := sorted(set(present) - set(labels)):
        raise reader.error(f"its volume has the labels {missing}, which are none of its tissues. Add them.")
    mu_s = np.where(is_clear, 0, columns["mu_s"] if "mu_s" in columns else columns["mu_s_reduced"] / (1 - g))
    parts = (columns["mu_a"], mu_s, g, columns["diffusion"], columns.get("n", np.full(count, None)))
    return {int(label): Tissue(*row) for label, *row in zip(labels, *(part.tolist() for part in parts), strict=True)}


def read_tissue_table(reader: Reader, highest: int) -> dict[str, Array]:
    """The columns of the file ``tissues`` by meaning, in scene units, and always a column ``label``.

    ``highest`` is the highest label in the volume.
    """
    path = reader.path("tissues")
    table = _from_mcx_input(path) or read_table(path, lambda title: read_title(title)[0] is not None, (4,), "rows")
    meanings, units = _meanings(table, reader)
    columns = {name: column for column, name in enumerate(meanings) if name is not None}
    if len(columns) < sum(name is not None for name in meanings):
        raise table.error(f"two of its titles {listed(table.titles)} mean the same. Keep one column of each.")
    given = {*columns, *(key for key in ("mu_a", "mu_s", "mu_s_reduced") if key in reader)}
    if "mu_a" not in given or not given & {"mu_s", "mu_s_reduced"}:
        raise table.error(f"its columns of numbers are {listed(table.titles)}. Give it mu_a, and mu_s or mu_s'.")
    labels, source = _labels(table, columns, highest)
    used = {*columns.values(), *_index_columns(table)}
    table.warn_of_unused(used, f"The known titles are {listed(list(TITLES))}.")
    if not labels.any():
        raise table.error("it describes only the outside. Add a row for each tissue.")
    quantities = {column: (name, units[column], _DIMENSIONS.get(name, "")) for name, column in columns.items()}
    note = f"labels {', '.join(f'{label:g}' for label in labels[labels != 0])}, {source}"
    outside = "" if labels.all() else "one more row is the outside, label 0, and is not used"
    converted = table.rows(labels != 0).in_scene_units(quantities, lambda: reader.scene_unit().or_mm, note, outside)
    return converted | {"label": labels[labels != 0]}


def _meanings(table: Table, reader: Reader) -> tuple[list[str | None], list[str]]:
    """The meaning and the stated unit of each column.

    A table without titles is read as MCX's or MMC's, whose coefficients are per millimetre for any unitinmm.
    """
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


def _labels(table: Table, columns: dict[str, int], highest: int) -> tuple[Array, str]:
    """The label of each row, and a phrase that says where the labels come from."""
    if "label" in columns:
        return table.real_column(columns["label"]), "from the column of labels"
    count = len(table.values)
    first = {name: table.values[0, column].real for name, column in columns.items()}
    scattering = first.get("mu_s", first.get("mu_s_reduced", 1))
    is_void = not first.get("mu_a", 1) > 0 and (not scattering > 0 or first.get("g") == 1)  # n/a counts as 0
    for column in _index_columns(table):
        index = table.real_column(column)
        # pandas counts its rows from 0, whatever they hold.
        if not np.array_equal(index, np.arange(count)) or (is_void and count > highest):
            columns["label"] = column
            return index, "from the index column"
        if count > highest:
            raise table.error(
                f"its column {table.titles[column]!r} runs from 0, so it could hold labels or row numbers. Title it "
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


def _index_columns(table: Table) -> list[int]:
    """The columns of whole numbers with a title such as "index", from the last column to the first."""
    names = [" ".join(words_of(title)) for title in table.titles]
    columns = [n for n, name in enumerate(names) if name in _INDEX_TITLES and (name or n == 0)]
    return [n for n in columns[::-1] if (table.values[:, n].real % 1 == 0).all()]


def _from_mcx_input(path: Path) -> Table | None:
    """The tissues in MCX's JSON input or in MCXLAB's ``cfg.prop``; None for other files. Row 0 is the outside."""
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


def read_title(title: str) -> tuple[str | None, str]:
    """The meaning of a title, which is a key of TITLES or None, and its unit, which is empty if it states none."""
    text, reductions = _ONE_MINUS_G.subn(" ", _WAVELENGTH.sub(" ", title))
    names, units = ["reduced"] * reductions, list[str]()
    # Brackets hold a unit, a second name as in "absorption (mu_a)", or a part of the name as in "mu_s (reduced)".
    while (parts := split_title(text))[0] != text.strip():
        bracketed = (parts[1] or "").strip(" ,;")
        is_name = _named(bracketed) and not re.search(r"[/\d]", bracketed)
        if is_name or _normalised(bracketed) in ("reduced", "prime", "p"):
            names.append(bracketed)
        elif bracketed and stated_unit(text):
            units.insert(0, bracketed)
        text = parts[0]
    meanings = {_named(text), *(_named(name) or "mu_s_reduced" for name in names)}
    if meanings == {"mu_s", "mu_s_reduced"}:
        meanings = {"mu_s_reduced"}
    if None in meanings:
        return None, ""
    # A second name that contradicts the first is returned as the unit, which the caller then refuses.
    return (meanings.pop(), " ".join(units)) if len(meanings) == 1 else (_named(text), " ".join([*names, *units]))


def _named(name: str) -> str | None:
    """The key of TITLES that a name without a unit matches, or None."""
    plain = _normalised(name)
    return next((meaning for meaning, pattern in TITLES.items() if re.fullmatch(pattern, plain)), None)


def _normalised(name: str) -> str:
    """A name in lower case, without the marks that cannot change its meaning. Other marks keep the name unknown."""
    spelt = unicodedata.normalize("NFKC", _PRIMES.sub("p", name.strip())).lower().translate(_GREEK)
    return re.sub(r'[\s_.,:#{}$\\"*\u00b7\u00d7\u200b\ufeff-]|\^(?=\{?p)', "", spelt)
