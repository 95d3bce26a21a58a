"""Results on disk. The extension chooses the format."""

from __future__ import annotations

import json
import math
import os
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
import scipy.io
import xarray as xr
from numpy.typing import ArrayLike

from mi_speckle.arrays import Array
from mi_speckle.backend import worker_threads
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.files import npz_bytes
from mi_speckle.io.result import FORMAT_VERSION, as_image
from mi_speckle.memory import refuse_beyond_memory

MAT_LIMIT = 2**31  # bytes in one variable
_LAYOUT = "layout"
_COMPLEX_AXIS = "complex"


def save(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    """Write a result as .npz, .nc or .mat (whole), .exr (its main quantity) or .png (a labelled picture).

    The file appears complete or not at all.
    """
    target = Path(path)
    check_output(target, max(variable.nbytes for variable in result.data_vars.values()), "value" not in result)
    with replacing(target) as temporary:
        _WRITERS[target.suffix.lower()](result, temporary)


def save_stack(frames: ArrayLike, path: str | os.PathLike[str]) -> None:
    """Write the counts of ``analysis.record`` as a TIFF stack in ImageJ's layout, whole or not at all.

    The stack keeps the size of a pixel, in the scene's ``length_unit``, and the time from frame to frame, in seconds.
    """
    import tifffile  # slow to import

    counts, target = np.asarray(frames), Path(path)
    if counts.ndim != 3 or counts.dtype != np.uint16 or target.suffix.lower() not in (".tif", ".tiff"):
        raise SpeckleError(f"save_stack needs frames from analysis.record, and a name that ends in .tif, not {target}.")
    check_writable(target)
    metadata: dict[str, Any] = {"axes": "TYX"}
    resolution = None
    if isinstance(frames, xr.DataArray):
        if interval := _spacing(frames, "time", "period"):
            metadata["finterval"] = interval
        height, width = (_spacing(frames, str(axis), "pixel_size") for axis in frames.dims[1:])
        if height and width:
            resolution = 1 / width, 1 / height
            metadata["unit"] = frames[frames.dims[2]].attrs.get("units", "scene units")
    with replacing(target) as temporary:
        tifffile.imwrite(temporary, counts, imagej=True, resolution=resolution, metadata=metadata)


def _spacing(frames: xr.DataArray, name: str, attribute: str) -> float | None:
    """The step of the coordinate ``name``, or None if there is no uniform step.

    It is read from the coordinate's values, so it stays right if only some frames or pixels were selected.
    """
    if name not in frames.coords:
        return None
    steps = np.abs(np.diff(frames[name].values.ravel()))
    if not len(steps):
        return frames[name].attrs.get(attribute)
    if np.ptp(steps) > 0.01 * steps.mean():
        warn(
            f"save_stack: the steps in {name} are from {steps.min():.3g} to {steps.max():.3g}, so the stack states "
            "none. Save evenly spaced frames and pixels."
        )
        return None
    return float(f"{steps.mean():.12g}")


def load(path: str | os.PathLike[str]) -> xr.Dataset:
    """Read a result back from .npz, .nc or .mat. Nothing is unpickled."""
    source = Path(path)
    reader = _READERS.get(source.suffix.lower())
    if reader is None:
        raise SpeckleError(f"{source} does not hold a whole result. Load one of: {', '.join(_READERS)}.")
    try:
        result = reader(source)
        version = result.attrs["format_version"]
    except SpeckleError:
        raise
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile, scipy.io.matlab.MatReadError) as error:
        raise SpeckleError(f"Cannot read {source} as a result of mi-speckle: {error}") from None
    if version > FORMAT_VERSION:
        raise SpeckleError(f"{source} has format version {version}, from a later release. Upgrade mi-speckle.")
    return result


def check_output(path: Path, largest_variable: int = 0, holds_image: bool = True) -> None:
    """Refuse a file that could not be written, so that no work is spent on it."""
    if path.suffix.lower() not in _WRITERS:
        raise SpeckleError(f"Cannot tell the format of {path}. End its name in one of: {', '.join(_WRITERS)}.")
    if path.suffix.lower() == ".exr" and not holds_image:
        raise SpeckleError(f"{path}: only a render can be saved as .exr. Use .npz, .nc, .mat or .png.")
    if path.suffix.lower() == ".mat" and largest_variable >= MAT_LIMIT:
        raise SpeckleError(f"{path}: a .mat variable holds under 2 GiB. Write .nc, which MATLAB reads too.")
    check_writable(path)


def check_writable(path: Path) -> None:
    if path.is_dir():
        raise SpeckleError(f"Cannot write {path}: it is a folder. Give a file's name.")
    probe = _beside(path)
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise SpeckleError(
            f"Cannot write {path}: {error.strerror}. Choose a folder that exists and that you may write to."
        ) from None


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yields a temporary path, which replaces ``target`` once it has been written in full."""
    temporary = _beside(target)
    try:
        yield temporary
        with temporary.open("r+b") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def to_bitmap(result: xr.Dataset) -> mi.Bitmap:
    return mi.Bitmap(as_image(result), mi.Bitmap.PixelFormat.MultiChannel, ["real", "imag"])


def _beside(path: Path) -> Path:
    return path.with_name(f".{uuid.uuid4().hex}.partial{path.suffix.lower()}")


def _flatten(result: xr.Dataset) -> dict[str, Any]:
    """A result as plain arrays by name. The axes' names, the types and the attributes go into one JSON string."""
    layout = {
        "attrs": result.attrs,
        "variables": {
            name: {
                "dims": variable.dims,
                "shape": variable.shape,
                "dtype": variable.dtype.str,
                "attrs": variable.attrs,
                "is_coordinate": name in result.coords,
            }
            for name, variable in result.variables.items()
        },
    }
    scalars = {name: value for name, value in result.attrs.items() if isinstance(value, str | int | float)}
    arrays = {str(name): variable.values for name, variable in result.variables.items()}
    return scalars | arrays | {_LAYOUT: json.dumps(layout, default=lambda value: value.tolist())}


def _unflatten(arrays: Any) -> xr.Dataset:
    layout = json.loads(arrays[_LAYOUT].item())
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for name, entry in layout["variables"].items():
        values: Array = arrays[name].reshape(entry["shape"]).astype(entry["dtype"], copy=False)
        values = np.char.rstrip(values) if values.dtype.kind == "U" else values  # MATLAB pads names
        (coordinates if entry["is_coordinate"] else variables)[name] = (entry["dims"], values, entry["attrs"])
    return xr.Dataset(variables, coordinates, layout["attrs"])


def _refuse_too_large(path: Path, needed: int) -> None:
    remedy = "Load it where there is more memory, or read a part of it with numpy.load or xarray.open_dataset."
    refuse_beyond_memory(f"The result {path}", needed, remedy)


def _read_matlab(path: Path) -> xr.Dataset:
    # The headers do not say which variables are complex. SciPy holds the parts of those beside the whole.
    variables = scipy.io.whosmat(str(path))
    _refuse_too_large(path, sum(math.prod(shape) * (16 if kind == "single" else 32) for _, shape, kind in variables))
    return _unflatten(scipy.io.loadmat(str(path)))


def _read_npz(path: Path) -> xr.Dataset:
    _refuse_too_large(path, npz_bytes(path))
    with np.load(path, allow_pickle=False) as arrays:
        return _unflatten(arrays)


def _write_netcdf(result: xr.Dataset, path: Path) -> None:
    """Writes a NetCDF file. It has no complex type, so a complex variable gets a last axis (real, imaginary)."""
    split = {
        name: ((*v.dims, _COMPLEX_AXIS), np.stack([v.values.real, v.values.imag], axis=-1), v.attrs)
        for name, v in result.data_vars.items()
        if v.dtype.kind == "c"
    }
    result.assign(split).to_netcdf(path, engine="h5netcdf")


def _read_netcdf(path: Path) -> xr.Dataset:
    with xr.open_dataset(path, engine="h5netcdf") as result:
        needed = sum(v.nbytes * (3 if _COMPLEX_AXIS in v.dims else 1) for v in result.variables.values())
        _refuse_too_large(path, needed)
        result.load()
    joined = {
        name: (v.dims[:-1], v.values[..., 0] + 1j * v.values[..., 1], v.attrs)
        for name, v in result.data_vars.items()
        if _COMPLEX_AXIS in v.dims
    }
    result.attrs = {k: v.item() if isinstance(v, np.generic) else v for k, v in result.attrs.items()}
    texts = {name: v.astype(str) for name, v in result.coords.items() if v.dtype.kind == "O"}
    return result.assign(joined).assign_coords(texts)


def _write_exr(result: xr.Dataset, path: Path) -> None:
    with worker_threads():
        to_bitmap(result).write(str(path))


def _write_picture(result: xr.Dataset, path: Path) -> None:
    from mi_speckle.plots import plot  # Matplotlib is slow to import

    plot(result).savefig(path, dpi=130)


_WRITERS: dict[str, Callable[[xr.Dataset, Path], None]] = {
    ".npz": lambda result, path: np.savez(path, **_flatten(result)),
    ".nc": _write_netcdf,
    ".mat": lambda result, path: scipy.io.savemat(path, _flatten(result), oned_as="column"),
    ".exr": _write_exr,
    ".png": _write_picture,
}
_READERS: dict[str, Callable[[Path], xr.Dataset]] = {".npz": _read_npz, ".nc": _read_netcdf, ".mat": _read_matlab}
