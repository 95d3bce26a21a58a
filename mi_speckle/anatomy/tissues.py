"""The table of tissues."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.inputs.properties import Reader
from mi_speckle.inputs.tables import Table, listed, read_table

_LISTS = ("mu_a", "mu_s", "mu_s_reduced", "g", "diffusion")
_UNTITLED = ("mu_a", "mu_s", "g", "n")  # as MCX has them
# Of a title without its unit, spaces and signs.
_TITLES = {
    "label": r"labels?|id|tag|number|no",
    "mu_a": r"(mu|u|sigma)a|absorption",
    "mu_s": r"(mu|u|sigma)s|scattering",
    "mu_s_reduced": r"(mu|u|sigma)s(p|prime|reduced)|reducedscattering",
    "g": r"g|anisotropy",
    "n": r"n|ior|refractiveindex",
    "diffusion": r"diffusion|db?|bfi|(alpha|a)db|flowindex",
}


@dataclass(frozen=True)
class Tissue:
    mu_a: float
    mu_s: float
    g: float
    diffusion: float
    index: float | None


def read_tissues(reader: Reader) -> dict[int, Tissue]:
    """By label."""
    columns = _from_table(reader) if "tissues" in reader else {}
    for key in (key for key in _LISTS if key in reader):
        if key in columns:
            raise reader.error(f"{key} is given both as a list and in the table of tissues. Keep one of them.")
        columns[key] = reader.numbers(key).ravel()
    if "mu_a" not in columns or ("mu_s" in columns) == ("mu_s_reduced" in columns):
        raise reader.error("each tissue needs mu_a, and one of mu_s and mu_s_reduced. Give lists, or tissues.")
    if "mu_s" in columns and "g" not in columns:
        raise reader.error("mu_s means little without g. Give that too, or give mu_s_reduced.")
    count = max(map(len, columns.values()))
    for key, values in columns.items():
        if len(values) not in (1, count):
            raise reader.error(f"{key} has {len(values)} entries for {count} tissues. Give one for all, or for each.")
    columns = {"label": np.arange(1, count + 1), "g": np.zeros(1), "diffusion": np.zeros(1)} | columns
    columns = {key: np.broadcast_to(values, count) for key, values in columns.items()}
    for key, values in columns.items():
        if not (np.abs(values) < 1 if key == "g" else values >= 0).all():
            raise reader.error(f"{key} holds {values.tolist()}. Give {'-1 < g < 1' if key == 'g' else '0 or more'}.")
    labels = columns["label"]
    if len(set(labels)) < count or (labels % 1).any():
        raise reader.error(f"its tissues have the labels {labels.tolist()}. Give each a whole number of its own.")
    mu_s = columns["mu_s"] if "mu_s" in columns else columns["mu_s_reduced"] / (1 - columns["g"])
    parts = (columns["mu_a"], mu_s, columns["g"], columns["diffusion"], columns.get("n", np.full(count, None)))
    return {int(label): Tissue(*row) for label, *row in zip(labels, *(part.tolist() for part in parts), strict=True)}


def _from_table(reader: Reader) -> dict[str, Array]:
    table = read_table(reader.path("tissues"), lambda title: _meaning(title) is not None, (len(_UNTITLED),), "rows")
    if not table.titles and table.width != len(_UNTITLED):
        raise table.error(f"it has {table.width} columns without titles. Give titles, or MCX's {listed(_UNTITLED)}.")
    meanings = [_meaning(title) for title in table.titles] or list(_UNTITLED)
    places = {name: place for place, name in enumerate(meanings) if name is not None}
    if len(places) < sum(name is not None for name in meanings):
        raise table.error(f"two of its titles {listed(table.titles)} mean the same. Keep one column of each.")
    table.warn_of_unused(set(places.values()), f"The known titles are {listed(list(_TITLES))}.")
    _refuse_other_units(table)
    columns = {name: table.column(place).real for name, place in places.items()}
    # MCX's first row is the outside.
    scattering = columns.get("mu_s", columns.get("mu_s_reduced", np.ones(1)))
    is_outside = not (columns.get("mu_a", np.ones(1))[0] or scattering[0]) and columns.get("n", np.zeros(1))[0] == 1
    rows = columns["label"] != 0 if "label" in columns else slice(int(is_outside), None)
    return {name: values[rows] for name, values in columns.items()}


def _refuse_other_units(table: Table) -> None:
    """The literature is half in centimetres, and anatomy is in millimetres."""
    for title in table.titles:
        if _meaning(title) is not None and re.search(r"cm", title.lower()):
            raise table.error(
                f"{title!r} is in centimetres, but no unit is converted: all are the scene's. Convert the column if "
                "need be, and take the unit out of its title."
            )


def _meaning(title: str) -> str | None:
    plain = re.sub(r"[(\[].*", "", title.lower())
    for signs, spelling in (("μµ", "mu"), ("σ", "sigma"), ("α", "alpha"), ("'′’", "p")):  # noqa: RUF001
        plain = re.sub(f"[{signs}]", spelling, plain)
    plain = re.sub(r"[^a-z]", "", plain)
    return next((name for name, pattern in _TITLES.items() if re.fullmatch(pattern, plain)), None)
