"""Numbers from strings and files."""

import re
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import SpeckleError


def parse_numbers(text: str, owner: str) -> Array:
    """A flat list, separated by commas, semicolons or white space."""
    try:
        return np.array([float(word) for word in re.findall(r"[^,;\s]+", text)])
    except ValueError as error:
        raise SpeckleError(f"{owner}: {error}. Give numbers separated by commas or spaces.") from None


def read_table(path: Path, columns: int) -> Array:
    """The rows of a .npy or .csv file."""
    try:
        if path.suffix.lower() == ".npy":
            table = np.load(path, allow_pickle=False)
        else:
            table = np.loadtxt(path, delimiter=",", ndmin=2, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise SpeckleError(f"Cannot read {path}: {error}. Give a .npy or .csv file of numbers.") from None
    if table.ndim != 2 or table.shape[1] != columns or table.dtype.kind not in "fiu" or not len(table):
        raise SpeckleError(f"{path} holds {table.shape} {table.dtype}. Give n rows of {columns} real numbers.")
    if not np.isfinite(table).all():
        raise SpeckleError(f"{path} holds NaN or infinity. Give finite numbers.")
    return table.astype(float)
