"""What each tissue is, from lists and from a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mi_speckle.anatomy.tissue_tables import read_tissue_table
from mi_speckle.inputs.properties import Reader

_LISTS = ("mu_a", "mu_s", "mu_s_reduced", "g", "diffusion")


@dataclass(frozen=True)
class Tissue:
    mu_a: float
    mu_s: float
    g: float
    diffusion: float
    index: float | None


def read_tissues(reader: Reader, present: list[int]) -> dict[int, Tissue]:
    """By label, for a volume in which the labels ``present`` occur."""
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
    # MCX writes a clear tissue with g = 1: what is scattered straight on is not scattered.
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
