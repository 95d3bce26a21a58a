"""The arrays in a .mat file, whose sizes are known before they are loaded."""

from __future__ import annotations

import zlib
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError

UNREADABLE = (OSError, ValueError, EOFError, zlib.error, scipy.io.matlab.MatReadError)


def mat_variables(path: Path) -> dict[str, tuple[tuple[int, ...], Callable[[], Array]]]:
    """By name, each array's shape and a function that loads it. The fields of structs count, as MCXLAB's cfg.vol."""
    import h5py  # slow to import

    found: dict[str, tuple[tuple[int, ...], Callable[[], Array]]] = {}

    def from_hdf5(key: str) -> Array:
        with h5py.File(path) as file:
            return np.asarray(file[key][()]).T  # MATLAB's -v7.3 has the axes in reverse

    def from_v7(key: str) -> Array:
        return scipy.io.loadmat(str(path), simplify_cells=True, variable_names=[key])[key]

    def note(key: str, item: object) -> None:
        if isinstance(item, h5py.Dataset):
            found[key.replace("/", ".")] = item.shape[::-1], partial(from_hdf5, key)

    try:
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                file.visititems(note)
            return found
        for key, shape, kind in scipy.io.whosmat(str(path)):
            if kind != "struct":
                found[key] = tuple(size for size in shape if size != 1), partial(from_v7, key)
            elif isinstance(struct := from_v7(key), dict):  # the file does not list the sizes of fields
                parts = {name: part for name, part in struct.items() if isinstance(part, np.ndarray | int | float)}
                found |= {f"{key}.{name}": (np.shape(part), partial(np.asarray, part)) for name, part in parts.items()}
    except UNREADABLE as error:
        raise SpeckleError(f"Cannot read {path}: {error}. Save the file again.") from None
    return found
