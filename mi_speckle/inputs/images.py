"""Stacks of images, from a plugin's arrays or from files."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import scipy.io
import scipy.sparse

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.files import npy_header, refusing_unreadable
from mi_speckle.inputs.pictures import SizeCheck, read_pages
from mi_speckle.inputs.properties import Reader
from mi_speckle.memory import refuse_beyond_memory

_MOST_PIXELS = 2**16
_BYTES_PER_VALUE = 160  # while a value is read, made complex, and put into the matrix that mixes the beamlets


def read_images(reader: Reader, key: str, file_key: str, is_phase: bool) -> Array | None:
    """The images x rows x columns that the parameter ``key`` holds or ``file_key`` names; None without either.

    A picture's grey levels become phases in radians if ``is_phase``, and else amplitudes from 0 to 1.
    """
    given = reader.one_of(key, file_key)
    if given is None:
        return None
    values = reader.numbers(key) if given == key else _from_file(reader, reader.path(file_key), is_phase)
    if "width" in reader and given == key:
        width = reader.integer("width", least=1)
        shape = reader.integer("height", width, least=1), width
        if values.size % np.prod(shape) or (values.ndim > 1 and values.shape[-2:] != shape):
            raise reader.error(
                f"{key} holds {values.shape} numbers, which are no images of {shape}. Fix width and height."
            )
        values = values.reshape(-1, *shape)
    if values.ndim not in (2, 3) or values.dtype.kind not in ("biuf" if is_phase else "biufc") or not values.size:
        raise reader.error(
            f"{given} holds a {values.shape} array of {values.dtype}. Give rows x columns, or a stack of those; for a "
            "list, give width and height."
        )
    if not np.isfinite(values).all():
        raise reader.error(f"{given} holds NaN or infinity. Give finite numbers.")
    return values.reshape(-1, *values.shape[-2:])


def refuse_too_large(owner: str, shape: tuple[int, ...]) -> None:
    """Refuse a stack with too many pixels or too little memory. ``shape`` begins with the number of images."""
    count, pixels = shape[0], math.prod(shape[1:])
    if pixels > _MOST_PIXELS:
        size = " x ".join(f"{side:,}" for side in shape[1:])
        raise SpeckleError(f"{owner} has {size} pixels, and {_MOST_PIXELS:,} is the limit. Join them into fewer.")
    refuse_beyond_memory(
        f"{owner}, with {count:,} images of {pixels:,} pixels,",
        count * pixels * _BYTES_PER_VALUE,
        "Give fewer images at a time, or use training_set.",
    )


def _from_file(reader: Reader, path: Path, is_phase: bool) -> Array:
    def check_size(shape: tuple[int, ...]) -> None:
        refuse_too_large(f"{reader.name}: {path}", shape)

    with refusing_unreadable(path, "Give a picture, a .npy, or a .mat of one variable."):
        if path.suffix.lower() == ".npy":
            shape, _ = npy_header(path)
            check_size((math.prod(shape[:-2]), *shape[-2:]))
            return np.load(path, allow_pickle=False)
        if path.suffix.lower() == ".mat":
            return _from_matlab(path, check_size)
        pages = read_pages(path, check_size)
    if len({page.white is None for page in pages}) > 1:
        raise SpeckleError(f"{path} has pages of whole numbers and pages of floating point. Give all one type.")
    return np.stack([page.greys * _value_of_level(page.white, is_phase) for page in pages])


def _value_of_level(white: int | None, is_phase: bool) -> float:
    """The phase or amplitude of one grey level. A modulator's highest level is one level less than 2 pi."""
    if white is None:
        return 1
    return 2 * np.pi / (white + 1) if is_phase else 1 / white


def _from_matlab(path: Path, check_size: SizeCheck) -> Array:
    """The only variable of a .mat file, with MATLAB's last axis of a stack moved to the front."""
    shapes = {name: shape for name, shape, _ in scipy.io.whosmat(str(path))}
    if len(shapes) != 1:
        raise ValueError(f"it holds {len(shapes)} variables ({', '.join(shapes)})")
    ((name, shape),) = shapes.items()
    check_size((math.prod(shape[2:]), *shape[:2]))
    values = scipy.io.loadmat(str(path))[name]
    values = values.toarray() if scipy.sparse.issparse(values) else values
    return np.moveaxis(values, 2, 0) if values.ndim == 3 else values
