"""What all readers of files share: array sizes before loading, read errors, and the report for ``check``."""

from __future__ import annotations

import csv
import math
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import scipy.io
from numpy.lib import format as npy

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError

# The decoders raise errors of many different classes.
_DECODER_ERRORS = (struct.error, zlib.error, csv.Error, scipy.io.matlab.MatReadError)
_UNREADABLE = (OSError, ValueError, RuntimeError, EOFError, SyntaxError, LookupError, *_DECODER_ERRORS)
# This is a global list and not a context variable, because Mitsuba loads plugins on several threads.
_listeners: list[set[str]] = []


@contextmanager
def refusing_unreadable(path: Path, remedy: str) -> Iterator[None]:
    """Turn a failure to open or decode a file into a SpeckleError that names the file and ends in ``remedy``."""
    try:
        yield
    except SpeckleError:
        raise
    except _UNREADABLE as error:
        raise SpeckleError(f"Cannot read {path}: {error}. {remedy}") from None


def npy_header(path: Path | zipfile.Path) -> tuple[tuple[int, ...], int]:
    """The shape of the array in a .npy file, and the bytes of one element. The numbers are not read."""
    with path.open("rb") as file:
        read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read(file)
    return shape, dtype.itemsize


def npz_bytes(path: Path) -> int:
    """The bytes that all arrays of a .npz file take once they are unpacked."""
    with zipfile.ZipFile(path) as archive:
        headers = [npy_header(zipfile.Path(archive, name)) for name in archive.namelist() if name.endswith(".npy")]
    return sum(math.prod(shape) * itemsize for shape, itemsize in headers)


def mat_variables(path: Path) -> dict[str, tuple[tuple[int, ...], Callable[[], Array]]]:
    """The arrays of a .mat file by name, each as its shape and a function that loads the array.

    A field of a struct has a name with a dot, such as MCXLAB's ``cfg.vol``.
    """
    import h5py  # slow to import

    found: dict[str, tuple[tuple[int, ...], Callable[[], Array]]] = {}

    def from_hdf5(key: str) -> Array:
        with h5py.File(path) as file:
            return np.asarray(file[key][()]).T  # MATLAB's -v7.3 has the axes in reverse

    def from_v7(key: str) -> Array:
        return scipy.io.loadmat(str(path), simplify_cells=True, variable_names=[key])[key]

    def add_dataset(key: str, item: object) -> None:
        if isinstance(item, h5py.Dataset):
            found[key.replace("/", ".")] = item.shape[::-1], partial(from_hdf5, key)

    with refusing_unreadable(path, "Save the file again."):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                file.visititems(add_dataset)
            return found
        for key, shape, kind in scipy.io.whosmat(str(path)):
            if kind != "struct":
                found[key] = tuple(size for size in shape if size != 1), partial(from_v7, key)
            elif isinstance(fields := from_v7(key), dict):  # the file does not list the sizes of fields
                parts = {name: part for name, part in fields.items() if isinstance(part, np.ndarray | int | float)}
                found |= {f"{key}.{name}": (np.shape(part), partial(np.asarray, part)) for name, part in parts.items()}
    return found


@contextmanager
def noting_readings() -> Iterator[set[str]]:
    """Collect a paragraph for each file that is read inside the ``with`` block, for ``mi-speckle check``."""
    readings: set[str] = set()
    _listeners.append(readings)
    try:
        yield readings
    finally:
        _listeners.pop()


def note_reading(heading: str, *lines: str) -> None:
    """Report how a file was read to every open ``noting_readings`` block. Empty lines are left out."""
    for readings in _listeners:
        readings.add("\n  ".join([heading, *filter(None, lines)]))
