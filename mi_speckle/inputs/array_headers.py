"""What a file of NumPy says of its size, without reading the numbers."""

from __future__ import annotations

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy


def npy_header(file: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The array's shape and type."""
    read = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, kind = read(file)
    return shape, kind


def npz_bytes(path: Path) -> int:
    """Of all its arrays, once they are unpacked."""
    total = 0
    with zipfile.ZipFile(path) as archive:
        for name in (name for name in archive.namelist() if name.endswith(".npy")):
            with archive.open(name) as file:
                shape, kind = npy_header(file)
            total += math.prod(shape) * kind.itemsize
    return total
