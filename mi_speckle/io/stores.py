"""Zarr stores that fill entry by entry, and can be resumed. The variable ``done`` marks the whole entries."""

from __future__ import annotations

import shutil
import tempfile
from pathlib import Path
from typing import Any

import xarray as xr

from mi_speckle.errors import SpeckleError


def require_zarr(user: str) -> None:
    try:
        import dask  # noqa: F401
        import zarr  # noqa: F401
    except ImportError:
        raise SpeckleError(f'{user} needs the "cluster" extra. Run `pip install "dask[distributed]" zarr`.') from None


def make_room(
    store: Path, entry: xr.Dataset, axes: dict[str, list[Any]], attributes: dict[str, str], chunk: int = 1
) -> None:
    """Create the store, whole or not at all, or add the variables that earlier entries did not have."""
    import dask.array

    existing = xr.open_zarr(store, consolidated=False) if store.exists() else xr.Dataset()
    shape, blank = [len(values) for values in axes.values()], {}
    for name, v in entry.items():
        if name not in existing:
            zeros = dask.array.zeros((*shape, *v.shape), dtype=v.dtype, chunks=(chunk,) * len(shape) + v.shape)
            blank[name] = xr.Variable((*axes, *v.dims), zeros, v.attrs)
    if store.exists():
        if blank:
            xr.Dataset(blank, attrs=existing.attrs).to_zarr(store, mode="a", consolidated=False)
        return
    folder = Path(tempfile.mkdtemp(dir=store.parent, prefix=".partial"))
    try:
        # Under zarr 2 a chunk that was never written holds anything, so the flags are written at once.
        blank["done"] = blank["done"].compute()
        encoding = {"done": {"chunks": (chunk,) * len(shape)}}
        whole = xr.Dataset(blank, {**entry.coords, **axes}, entry.attrs | attributes)
        whole.to_zarr(folder / "store", compute=False, consolidated=False, encoding=encoding)
        (folder / "store").rename(store)
    finally:
        shutil.rmtree(folder)


def write(store: Path, entries: xr.Dataset, region: dict[str, slice]) -> None:
    """Writes entries to a store. ``done`` is written last, so an entry that was cut off is computed again."""
    for part in (entries.drop_vars("done"), entries[["done"]]):
        part.to_zarr(store, region=region, consolidated=False)
