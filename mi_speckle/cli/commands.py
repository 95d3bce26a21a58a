"""The subcommands. The docstring of each is its help text."""

from __future__ import annotations

import itertools
import re
import time
from argparse import Namespace
from contextlib import AbstractContextManager, nullcontext, suppress
from pathlib import Path
from typing import Any

import mitsuba as mi
import xarray as xr

from mi_speckle import sweeping
from mi_speckle.analysis.statistics import summarise_fit
from mi_speckle.backend import select_variant
from mi_speckle.cli.description import describe_machine, describe_problem
from mi_speckle.errors import Interrupted, SpeckleError
from mi_speckle.fitting.api import Fit
from mi_speckle.fitting.curves import CURVES
from mi_speckle.inputs.files import noting_readings
from mi_speckle.io import merging
from mi_speckle.io.files import check_output, load, replacing, save
from mi_speckle.io.summary import summarise
from mi_speckle.rendering import prepare, whole_number
from mi_speckle.run import cluster
from mi_speckle.run.runner import run
from mi_speckle.scene.loaders import installed_scenes


def render(arguments: Namespace) -> None:
    """Render a scene's speckle covariance or fields."""
    began, path = time.monotonic(), _find_scene(arguments.scene)
    outputs = arguments.output or _unused_names(path.stem, ".npz", ".png")
    seed = whole_number("--seed", arguments.seed, least=0)
    select_variant(arguments.variant)
    scene = _load_scene(path, dict(arguments.define))
    problem, _ = prepare(scene, arguments.sensor, None, arguments.samples, arguments.target_error, arguments.time_limit)
    for output in outputs:
        check_output(output, problem.largest_variable)
        if arguments.checkpoint is not None and output.resolve() == arguments.checkpoint.resolve():
            raise SpeckleError(f"{output} is both an output and the checkpoint. Give them different names.")

    def deliver(result: xr.Dataset) -> None:
        print(summarise(result, time.monotonic() - began))
        _save_all(result.assign_attrs(scene=path.name), outputs)

    with _client(arguments) as client:
        try:
            result = run(problem, seed, None, arguments.checkpoint, client, began)
        except Interrupted as interruption:
            deliver(interruption.result)
            raise
    deliver(result)


def sweep(arguments: Namespace) -> None:
    """Render a scene for many parameter values or seeds, into a Zarr store."""
    path, parameters = _find_scene(arguments.scene), {name: _values(text) for name, text in arguments.sweep}
    select_variant(arguments.variant)

    def make_scene(**values: Any) -> mi.Scene:
        return _load_scene(path, dict(arguments.define) | {name: str(value) for name, value in values.items()})

    with _client(arguments) as client:
        options = {"repeats": arguments.repeats, "samples": arguments.samples, "seed": arguments.seed}
        store = sweeping.sweep(arguments.output, make_scene, parameters, client=client, **options)
    print(f"{arguments.output} holds {store['done'].size} renders")


def fit(arguments: Namespace) -> int:
    """Fit parameters of a scene's media to measured curves."""
    path, parameters = _find_scene(arguments.scene), dict(arguments.parameter)
    if len(parameters) < len(arguments.parameter):
        raise SpeckleError("A parameter is given twice. Keep one -P for each.")
    tables = {kind: getattr(arguments, kind) for kind in CURVES}
    outputs = arguments.output or _unused_names(f"{path.stem}-fit", ".npz", ".png")
    for output in outputs:
        check_output(output, holds_image=False)
        if any(table is not None and table.resolve() == output.resolve() for table in tables.values()):
            raise SpeckleError(f"{output} is both an output and a measurement. Give the output another name.")
    select_variant(arguments.variant)
    scene = _load_scene(path, dict(arguments.define), optimize=False)  # Mitsuba must not merge equal media
    names = ("error", "beta", "channels", "lags", "target_error", "time_limit", "seed", "sensor")
    job = Fit(scene, parameters, tables, **{name: getattr(arguments, name) for name in names})
    for curve in job.curves:
        print(f"{curve.kind} from {tables[curve.kind]}:", *curve.measured.reading, sep="\n  ", flush=True)
    result = job.run(progress=None)
    print(summarise_fit(result))
    _save_all(result.assign_attrs(scene=path.name), outputs)
    return 0 if result.attrs["converged"] else 1


def check(arguments: Namespace) -> None:
    """Describe a scene as the renderer sees it, without rendering."""
    select_variant(arguments.variant)
    with noting_readings() as readings:
        scene = _load_scene(_find_scene(arguments.scene), dict(arguments.define))
    for reading in sorted(readings):  # printed first, because they may explain a refusal
        print(reading, flush=True)
    print(describe_problem(prepare(scene, arguments.sensor, samples=arguments.samples)[0]))


def plot(arguments: Namespace) -> None:
    """Draw the picture that suits a result."""
    _save_all(load(arguments.result), [_picture(arguments.output, arguments.result.stem)])


def merge(arguments: Namespace) -> None:
    """Pool runs of one scene that have different seeds."""
    merged = merging.merge(load(path) for path in arguments.results)
    _save_all(merged, arguments.output or _unused_names("merged", ".npz", ".png"))


def validate(arguments: Namespace) -> int:
    """Compare the renderer with exact wave solvers; about a minute."""
    from mi_speckle.cli import validation

    output = _picture(arguments.output, "validation")
    select_variant(arguments.variant)
    print(f"{'error (limit)':<20}" + "".join(f"{measure:>18}" for measure in validation.MEASURES))
    comparisons = []
    for case in validation.CASES:
        rendered = validation.render_case(case)
        item = validation.compare(case, validation.solve_case(case), rendered)
        cells = "".join(
            f"{f'{error:.1%} ({limit:.1%})':>18}" for error, limit in zip(item.errors, case.limits, strict=True)
        )
        print(f"{case.name:<20}{cells}  {'pass' if item.passes else 'FAIL'}", flush=True)
        comparisons.append(item)
    with replacing(output) as temporary:
        validation.draw(comparisons).savefig(temporary, dpi=100)
    print(f"wrote {output}")
    return 0 if all(item.passes for item in comparisons) else 1


def scenes(arguments: Namespace) -> None:
    """List the installed scenes."""
    for name, path in installed_scenes().items():
        purpose = re.search(r"<!--\s*(.*?\.)\s", path.read_text(encoding="utf-8"), re.DOTALL)
        print(f"{name:<14}{' '.join(purpose[1].split()) if purpose else ''}\n{'':<14}{path}")


def info(arguments: Namespace) -> None:
    """Show versions and the usable variants."""
    print(describe_machine())


def _client(arguments: Namespace) -> AbstractContextManager[Any]:
    """A context that gives the Dask client for --scheduler, or None without that option."""
    return nullcontext() if arguments.scheduler is None else cluster.connect(arguments.scheduler)


def _save_all(result: xr.Dataset, outputs: list[Path]) -> None:
    for output in outputs:
        save(result, output)
        print(f"wrote {output}")


def _picture(given: Path | None, stem: str) -> Path:
    """The checked path of a picture to write: ``given``, or else an unused name that begins with ``stem``."""
    path = given or _unused_names(stem, ".png")[0]
    if path.suffix.lower() != ".png":
        raise SpeckleError(f"{path} is not a picture's name. End it in .png.")
    check_output(path)
    return path


def _values(text: str) -> list[Any]:
    """The values in a list with commas: all integers, all floats, or else strings."""
    for kind in (int, float):
        with suppress(ValueError):
            return [kind(word) for word in text.split(",")]
    return text.split(",")


def _find_scene(name: str) -> Path:
    """The path of a scene, which is a file or the name of an installed scene."""
    if Path(name).is_file():
        return Path(name)
    installed = installed_scenes()
    if name.removesuffix(".xml") not in installed:
        raise SpeckleError(f"There is no file {name}. Give an XML file, or one of: {', '.join(installed)}.")
    return installed[name.removesuffix(".xml")]


def _load_scene(path: Path, defines: dict[str, str], optimize: bool = True) -> mi.Scene:
    try:
        return mi.load_file(str(path), optimize=optimize, **defines)
    except (RuntimeError, TypeError) as error:
        reason = re.sub(r"\u200b|\[\w+\.(cpp|h):\d+\] ", "", str(error)).strip()
        raise SpeckleError(f"{path}: {reason}") from error


def _unused_names(stem: str, *suffixes: str) -> list[Path]:
    """A file name for each suffix, with one common stem, of which none exists in the current folder."""
    stems = itertools.chain([stem], (f"{stem}-{n}" for n in itertools.count(2)))
    candidates = ([Path(name + suffix) for suffix in suffixes] for name in stems)
    return next(paths for paths in candidates if not any(path.exists() for path in paths))
