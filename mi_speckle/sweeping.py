"""Many renders streamed into one Zarr store."""

from __future__ import annotations

import itertools
import os
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from .errors import SpeckleError
from .files import check_writable
from .rendering import prepare, whole_number
from .runner import run

_VARYING_ATTRIBUTES = ("samples", "seed", "wavelength", "cut_walks", "legs_checked", "legs_missed")
_SHARED_ATTRIBUTES = ("format_version", "package_version", "integrator", "sensor")


def sweep(
    path: str | os.PathLike[str],
    make_scene: Callable[..., mi.Scene],
    parameters: Mapping[str, Sequence[Any]] | None = None,
    *,
    repeats: int = 1,
    samples: int | None = None,
    seed: int = 0,
    client: Any = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Render ``make_scene(**values)`` for every combination of ``parameters``, each ``repeats`` times.

    Only one result is in memory at a time. Called again, it goes on where the store stops. Render number n
    has the seed ``seed + n``. Returns the store, opened lazily, with an axis for each parameter and ``repeat``.
    """
    try:
        import dask.array
        import zarr  # noqa: F401
    except ImportError:
        raise SpeckleError('A sweep needs the "cluster" extra. Run `pip install "dask[distributed]" zarr`.') from None
    store, seed = Path(path), whole_number("seed", seed, least=0)
    swept = {name: np.asarray(values).tolist() for name, values in (parameters or {}).items()}
    axes = swept | {"repeat": list(range(whole_number("repeats", repeats, least=1)))}
    if "repeat" in swept or not all(isinstance(values, list) and values for values in swept.values()):
        raise SpeckleError("Give each swept parameter a list of values, and call none of them repeat.")
    shape = [len(values) for values in axes.values()]

    # Every scene is read first, so that a bad one is refused before any long work.
    combinations = [dict(zip(swept, values, strict=True)) for values in itertools.product(*swept.values())]
    identity, layout = [], None
    for values in combinations:
        problem, _ = prepare(make_scene(**values), samples=samples)
        settings, grid = problem.settings, problem.views.grid
        identity.append(f"{problem.fingerprint} {settings.samples} {settings.realizations}")
        own = (
            settings.integrator,
            settings.entries,
            settings.paired,
            settings.realizations,
            len(problem.sources),
            len(problem.views),
            grid and grid.shape,
            settings.frame_axes,
        )
        if own != (layout := layout or own):
            raise SpeckleError(
                f"The result for {values} has other axes than the first. Sweep it into a store of its own."
            )
    record = repr([axes, seed, identity])
    done = _progress_of(store, record) if store.exists() else np.zeros(shape, bool)
    if not store.exists():
        check_writable(store)

    places = tqdm(
        list(enumerate(np.ndindex(*shape))), unit=" renders", disable=None if progress is None else not progress
    )
    for number, place in places:
        if done[place]:
            continue
        problem, _ = prepare(make_scene(**combinations[number // repeats]), samples=samples)
        result = _as_entry(run(problem, seed + number, progress, client=client), swept)
        if not store.exists():
            blank = {
                name: (
                    (*axes, *v.dims),
                    dask.array.zeros((*shape, *v.shape), dtype=v.dtype, chunks=(1,) * len(shape) + v.shape),
                    v.attrs,
                )
                for name, v in result.items()
            }
            _create(store, xr.Dataset(blank, axes, result.attrs | {"sweep": record}))
        region = {name: slice(index, index + 1) for name, index in zip(axes, place, strict=True)}
        entry = result.expand_dims(list(axes))
        # The flag goes last, so that a render cut off in mid-write is done again.
        for part in (entry.drop_vars("done"), entry[["done"]]):
            part.to_zarr(store, region=region, consolidated=False)
    return xr.open_zarr(store, consolidated=False)


def _as_entry(result: xr.Dataset, swept: dict[str, list[Any]]) -> xr.Dataset:
    """Whatever may differ from render to render becomes a variable: coordinates, and some attributes."""
    entry = result.reset_coords().drop_vars(list(result.indexes))
    entry = entry.assign({f"{name}_position": result[name].variable.to_base_variable() for name in result.indexes})
    entry = entry.assign(
        {name: result.attrs[name] for name in _VARYING_ATTRIBUTES if name not in (*swept, *result.dims)}
        | {"done": True}
    )
    for name in set(swept) & (set(entry.variables) | set(entry.dims)):
        raise SpeckleError(f"The swept parameter {name} has the name of a part of the result. Rename it.")
    entry.attrs = {name: result.attrs[name] for name in _SHARED_ATTRIBUTES}
    return entry


def _create(store: Path, blank: xr.Dataset) -> None:
    """Whole or not at all."""
    folder = Path(tempfile.mkdtemp(dir=store.parent, prefix=".partial"))
    try:
        blank.to_zarr(folder / "store", compute=False, consolidated=False)
        (folder / "store").rename(store)
    finally:
        shutil.rmtree(folder)


def _progress_of(store: Path, record: str) -> np.ndarray:
    try:
        existing = xr.open_zarr(store, consolidated=False)
    except (OSError, ValueError, KeyError):
        raise SpeckleError(f"{store} exists and is not a sweep. Give another path.") from None
    if existing.attrs.get("sweep") != record:
        raise SpeckleError(f"{store} holds a sweep of other scenes, values or seeds. Give another path.")
    return existing["done"].values
