"""Stacks of images, from a plugin's arrays or from files."""

from __future__ import annotations

from pathlib import Path

import mitsuba as mi
import numpy as np
import scipy.io

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.inputs.properties import Reader


def read_images(reader: Reader, key: str, file_key: str, is_phase: bool) -> Array | None:
    """Images x rows x columns."""
    given = reader.one_of(key, file_key)
    if given is None:
        return None
    values = reader.numbers(key) if given == key else _from_file(reader.path(file_key), is_phase)
    if "width" in reader and given == key:
        width = reader.integer("width", least=1)
        shape = reader.integer("height", width, least=1), width
        if values.size % np.prod(shape) or (values.ndim > 1 and values.shape[-2:] != shape):
            raise reader.error(
                f"{key} holds {values.shape} numbers, which are no images of {shape}. Mend width and height."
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


def _from_file(path: Path, is_phase: bool) -> Array:
    suffix = path.suffix.lower()
    try:
        if suffix == ".npy":
            return np.load(path, allow_pickle=False)
        if suffix == ".mat":
            (values,) = (value for name, value in scipy.io.loadmat(str(path)).items() if not name.startswith("__"))
            return np.moveaxis(values, 2, 0) if values.ndim == 3 else values  # MATLAB stacks along the last axis
        values = _picture(path)
    except SpeckleError:
        raise
    except (OSError, ValueError, RuntimeError, EOFError, NotImplementedError, scipy.io.matlab.MatReadError) as error:
        raise SpeckleError(f"Cannot read {path}: {error}. Give a picture, a .npy, or a .mat of one variable.") from None
    if values.dtype.kind not in "biu":
        return values
    # A modulator's highest level is one short of a whole turn.
    top = 1 if values.dtype == bool else int(np.iinfo(values.dtype).max)
    return values * (2 * np.pi / (top + 1) if is_phase else 1 / top)


def _picture(path: Path) -> Array:
    """Its levels as they are stored, with no gamma undone."""
    if path.suffix.lower() in (".tif", ".tiff"):
        import tifffile  # slow to import

        with tifffile.TiffFile(path) as file:
            values, axes = file.series[0].asarray(), file.series[0].axes
        values = np.moveaxis(values, axes.index("S"), -1) if "S" in axes else values[..., None]
    else:
        values = np.atleast_3d(np.array(mi.Bitmap(str(path))))
    colours = values[..., :3] if values.shape[-1] > 2 else values[..., :1]
    if (colours != colours[..., :1]).any() or (values.shape[-1] in (2, 4) and np.ptp(values[..., -1])):
        raise SpeckleError(
            f"{path} has colours or transparency, but a wavefront has one value a pixel. Save it in grey."
        )
    return values[..., 0]
