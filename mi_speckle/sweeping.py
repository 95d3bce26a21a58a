"""Many renders streamed into one Zarr store."""

from __future__ import annotations

import ast
import itertools
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import mitsuba as mi
import numpy as np
import xarray as xr

from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.errors import SpeckleError
from mi_speckle.io.files import check_writable
from mi_speckle.io.former_releases import answers_to
from mi_speckle.io.stores import make_room, require_zarr, write
from mi_speckle.problem.problem import Problem
from mi_speckle.progress import Forecast, progress_bar, setting_up
from mi_speckle.rendering import prepare, whole_number
from mi_speckle.run.coverage import has_few_walks
from mi_speckle.run.job import Job
from mi_speckle.run.runner import run

_VARYING_ATTRIBUTES = (
    "samples",
    "seed",
    "wavelength",
    "cut_walks",
    "legs_checked",
    "legs_missed",
    "cone_degrees",
    "cone_bias",
    "photons_per_walk",
)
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

    Only one result is in memory at a time. A second call resumes an incomplete store. Render number n has the seed
    ``seed + n``. Returns the store, opened lazily, with an axis for each parameter and an axis ``repeat``.
    """
    require_zarr("A sweep")
    store, seed = Path(path), whole_number("seed", seed, least=0)
    swept = {name: np.asarray(values).tolist() for name, values in (parameters or {}).items()}
    axes = swept | {"repeat": list(range(whole_number("repeats", repeats, least=1)))}
    if "repeat" in swept or not all(isinstance(values, list) and values for values in swept.values()):
        raise SpeckleError("Give each swept parameter a list of values, and call none of them repeat.")
    shape = [len(values) for values in axes.values()]

    # Every scene is read first, so that a bad one is refused before any long work.
    combinations = [dict(zip(swept, values, strict=True)) for values in itertools.product(*swept.values())]
    identity, first_layout = [], None
    for values in combinations:
        problem, _ = prepare(make_scene(**values), samples=samples)
        settings, grid = problem.settings, problem.views.grid
        identity.append(f"{problem.fingerprint} {settings.samples} {settings.realizations}")
        layout = (
            settings.integrator,
            settings.entries,
            settings.paired,
            settings.realizations,
            len(problem.sources),
            len(problem.views),
            grid and grid.shape,
            settings.frame_axes,
        )
        if layout != (first_layout := first_layout or layout):
            raise SpeckleError(
                f"The result for {values} has other axes than the first. Sweep it into a store of its own."
            )

    def problem_of(combination: int) -> Problem:
        return prepare(make_scene(**combinations[combination]), samples=samples)[0]

    record = [axes, seed, identity]
    done = _progress_of(store, record, problem_of) if store.exists() else np.zeros(shape, bool)
    if not store.exists():
        check_writable(store)
    elif not done.all():
        _mark_older_gates(store)

    indices = progress_bar(progress, list(enumerate(np.ndindex(*shape))), unit=" renders")
    job, calibrated = None, None
    forecast = Forecast("the sweep", lambda: "It goes on where it has stopped if you run it again.")
    for number, index in indices:
        if done[index]:
            continue
        if job is None or calibrated != number // repeats:  # the repeats share one plan, and one mean
            calibrated, problem = number // repeats, problem_of(number // repeats)
            with setting_up(progress):
                job = Job(problem, calibrate(problem))
        result = _as_entry(run(job.problem, seed + number, progress, client=client, job=job), swept)
        make_room(store, result, axes, {"sweep": repr(record)})
        region = {name: slice(n, n + 1) for name, n in zip(axes, index, strict=True)}
        write(store, result.expand_dims(list(axes)), region)
        done[index] = True
        if progress is not False:
            forecast.note(1, lambda: int((~done).sum()))
    return xr.open_zarr(store, consolidated=False)


def _as_entry(result: xr.Dataset, swept: dict[str, list[Any]]) -> xr.Dataset:
    """A result as one entry of the store. Coordinates and attributes that may vary between renders become variables."""
    entry = result.reset_coords().drop_vars(list(result.indexes))
    entry = entry.assign({f"{name}_position": result[name].variable.to_base_variable() for name in result.indexes})
    varying = [name for name in _VARYING_ATTRIBUTES if name in result.attrs and name not in (*swept, *result.dims)]
    entry = entry.assign({name: result.attrs[name] for name in varying})
    entry = entry.assign(mean_is_computed="mean_not_computed" not in result.attrs, done=True)
    if taken := [name for name in swept if name in entry.variables or name in entry.dims]:
        raise SpeckleError(f"The swept parameter {taken[0]} has the name of a part of the result. Rename it.")
    entry.attrs = {name: result.attrs[name] for name in _SHARED_ATTRIBUTES}
    return entry


def _mark_older_gates(store: Path) -> None:
    """Add ``gated_undersampled`` to a store of version 0.1.0. Its default of false would hide undersampled gates."""
    existing = xr.open_zarr(store, consolidated=False)
    if "gated_variance" in existing and "gated_undersampled" not in existing:
        values, errors = existing["gated_variance"].variable, existing["gated_variance_stderr"].variable
        marks = xr.Variable(values.dims, has_few_walks(values.data, errors.data))
        xr.Dataset({"gated_undersampled": marks}, attrs=existing.attrs).to_zarr(store, mode="a", consolidated=False)


def _progress_of(store: Path, record: list[Any], problems: Callable[[int], Problem]) -> np.ndarray:
    """A flag for each render that the store already holds. A store whose sweep differs from ``record`` is refused."""
    try:
        existing = xr.open_zarr(store, consolidated=False)
        *stored, identity = ast.literal_eval(existing.attrs["sweep"])
    except (OSError, ValueError, KeyError, SyntaxError):
        raise SpeckleError(f"{store} exists and is not a sweep. Give another path.") from None

    def is_same(number: int) -> bool:
        (old, *old_rest), (new, *new_rest) = identity[number].split(), record[-1][number].split()
        return old_rest == new_rest and (old == new or answers_to(problems(number), old))

    if stored != record[:-1] or not all(map(is_same, range(len(identity)))):
        raise SpeckleError(f"{store} holds a sweep of other scenes, values or seeds. Give another path.")
    done = existing["done"].values.astype(bool)
    if (store / "done" / ".zarray").exists():  # zarr 2, where an earlier release left the flags unwritten
        is_written = [(store / "done" / ".".join(map(str, at))).exists() for at in np.ndindex(done.shape)]
        done &= np.reshape(is_written, done.shape)
    return done
