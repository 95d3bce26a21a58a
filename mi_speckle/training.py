"""Pairs of objects and their speckle through one medium, streamed into a Zarr store."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from mi_speckle.analysis import transmission_matrix
from mi_speckle.arrays import Array, power
from mi_speckle.errors import SpeckleError
from mi_speckle.io.files import check_writable
from mi_speckle.io.stores import make_room, require_zarr, write
from mi_speckle.progress import progress_bar

_VALUES_A_CHUNK = 2**21


def training_set(
    path: str | os.PathLike[str], result: xr.Dataset, objects: Any, *, progress: bool | None = None
) -> xr.Dataset:
    """Send many objects through one medium, and store each object with its speckle in a Zarr store.

    Args:
        path: The store. A second call with the same result and objects resumes an incomplete store.
        result: The medium's transmission matrix: the field of a ``wavefront`` without an image, one source per pixel.
        objects: Complex amplitudes, as samples x rows x columns. They are read in chunks, so a memory map works.
        progress: Whether to show a progress bar, as for ``render``.

    Returns:
        The store, opened lazily, with ``object``, ``field``, ``intensity`` and ``done`` along ``sample``.
    """
    require_zarr("A training set")
    store, matrix = Path(path), transmission_matrix(result)
    if "source_row" not in matrix.coords:
        raise SpeckleError("training_set needs the result of a wavefront without an image. Give that width and height.")
    rows, columns = (matrix[name].values for name in ("source_row", "source_column"))
    objects = objects if hasattr(objects, "shape") else np.asarray(objects)
    shape = int(rows.max()) + 1, int(columns.max()) + 1
    if tuple(objects.shape[1:]) != shape or not len(objects) or objects.dtype.kind not in "biufc":
        raise SpeckleError(
            f"The objects are {objects.shape} of {objects.dtype}. Give numbers, as samples x {shape[0]} x {shape[1]}."
        )
    image = result["views"].isel(xyz=0, drop=True)
    step = max(1, _VALUES_A_CHUNK // max(image.size, shape[0] * shape[1]))
    parts = [slice(start, min(start + step, len(objects))) for start in range(0, len(objects), step)]
    digest = hashlib.sha256(np.ascontiguousarray(matrix.values).data)
    for part in parts:
        if not np.isfinite(values := np.ascontiguousarray(objects[part])).all():
            raise SpeckleError(f"An object from {part.start} on holds NaN or infinity. Give finite numbers.")
        digest.update(values.data)

    def entries(values: Array) -> xr.Dataset:
        field = (values[:, rows, columns].astype(np.complex64) @ matrix.values.T).reshape(-1, *image.shape)
        seen = {"field": field, "intensity": power(field)}
        variables = {name: (("sample", *image.dims), part) for name, part in seen.items()}
        inputs = {"object": (("sample", "row", "column"), values), "done": ("sample", np.ones(len(values), bool))}
        return xr.Dataset(variables | inputs)

    if not store.exists():
        check_writable(store)
        first = entries(np.asarray(objects[:1])).isel(sample=0).assign_coords(image.coords)
        shared = ("format_version", "package_version", "wavelength", "length_unit")
        attributes = {name: result.attrs[name] for name in shared if name in result.attrs}
        attributes["training_set"] = digest.hexdigest()
        make_room(store, first, {"sample": list(range(len(objects)))}, attributes, step)
    done = _progress_of(store, digest.hexdigest())
    for part in progress_bar(progress, parts, unit=" chunks"):
        if not done[part].all():
            write(store, entries(np.asarray(objects[part])), {"sample": part})
    return xr.open_zarr(store, consolidated=False)


def _progress_of(store: Path, digest: str) -> Array:
    """A flag for each sample that the store already holds. A store with another ``digest`` is refused."""
    try:
        existing = xr.open_zarr(store, consolidated=False)
    except (OSError, ValueError, KeyError):
        existing = xr.Dataset()
    if existing.attrs.get("training_set") != digest:
        raise SpeckleError(
            f"{store} exists, and is no training set of this medium and these objects. Give another path."
        )
    return existing["done"].values.astype(bool)
