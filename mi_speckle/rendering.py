"""The entry points that render a scene."""

from __future__ import annotations

import os
from dataclasses import replace
from numbers import Integral, Real
from pathlib import Path
from time import monotonic
from typing import Any

import mitsuba as mi
import xarray as xr

from mi_speckle.calibration.selection import refuse_without_legs
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.introspection import describe
from mi_speckle.io.result import assemble
from mi_speckle.mean import mean_field
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings
from mi_speckle.reading import read_problem
from mi_speckle.run.runner import run


def render(
    scene: mi.Scene,
    *,
    samples: int | None = None,
    seed: int = 0,
    target_error: float | None = None,
    time_limit: float | None = None,
    sensor: int | mi.Sensor | None = None,
    integrator: mi.Integrator | None = None,
    progress: bool | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    client: Any = None,
) -> xr.Dataset:
    """Render a scene's speckle covariance or speckle fields.

    Args:
        scene: A loaded Mitsuba scene.
        samples: Walks (for fields, in each realization). Default: the integrator's ``samples``.
        seed: The same seed gives the same result; different seeds give independent ones.
        target_error: Stop at this relative error. Default: the integrator's.
        time_limit: Stop after about this many seconds. Default: the integrator's.
        sensor: One of this package's sensors, or its number in the scene. Default: the first.
        integrator: A ``speckle_cov`` or ``speckle_field``. Default: the scene's.
        progress: Whether to draw a progress bar. Default: on a terminal or in a notebook.
        checkpoint: A file in which progress is saved every few seconds, and from which the render resumes.
        client: A ``distributed.Client`` whose workers run the batches. Default: this process does.

    Returns:
        The variables and axes of docs/results.md. The sensor's film holds them too.

    Raises:
        SpeckleError: The scene is bad or unsupported; this is found before any long work.
        Interrupted: On Ctrl-C, with the result so far.
    """
    began = monotonic()
    problem, chosen = prepare(scene, sensor, integrator, samples, target_error, time_limit)
    path = None if checkpoint is None else Path(checkpoint)
    result = run(problem, whole_number("seed", seed, least=0), progress, path, client, began)
    chosen.film().result = result
    return result


def single_scattering(
    scene: mi.Scene, *, sensor: int | mi.Sensor | None = None, tolerance: float = 0.005
) -> xr.Dataset:
    """The single-scattering covariance of a ``speckle_cov`` scene by deterministic quadrature.

    The result has the layout of ``render``'s, with the quadrature's errors as the standard errors. It warns if
    an entry may be off by more than ``tolerance``, relative to its two variances.
    """
    problem, _ = prepare(scene, sensor)
    if problem.settings.is_field or not 0 < tolerance < 1:
        raise SpeckleError("single_scattering needs the integrator speckle_cov, and a tolerance between 0 and 1.")
    if problem.settings.exposures:
        raise SpeckleError("single_scattering takes no exposures. Give it times, and use analysis.exposure_contrast.")
    refuse_without_legs(problem, "single_scattering needs them; render with max_depth=1 instead.")
    problem = replace(problem, settings=replace(problem.settings, min_depth=1, max_depth=1))
    from mi_speckle.run.single_scattering import single_scattering_estimates  # SciPy's statistics are slow to import

    estimates, nodes = single_scattering_estimates(problem, tolerance)
    return assemble(problem, estimates | {"mean": mean_field(problem)}, {"samples": nodes, "method": "quadrature"})


def prepare(
    scene: mi.Scene,
    sensor: int | mi.Sensor | None = None,
    integrator: mi.Integrator | None = None,
    samples: int | None = None,
    target_error: float | None = None,
    time_limit: float | None = None,
) -> tuple[Problem, mi.Sensor]:
    settings = settings_of(scene, integrator)
    if samples is not None:
        settings = replace(settings, samples=whole_number("samples", samples, least=1))
    if target_error is not None or time_limit is not None:
        if not (target_error is None or 0 < target_error < 1) or not (time_limit is None or 0 < time_limit < 1e12):
            raise SpeckleError(
                "Give a target_error between 0 and 1, such as 0.01, and a time_limit in seconds, above 0."
            )
        # These take the place of the scene's number of walks, unless one is given with them.
        settings = replace(
            settings,
            samples=None if samples is None else settings.samples,
            target_error=target_error or settings.target_error,
            time_limit=time_limit or settings.time_limit,
        )
    chosen = choose_sensor(scene, sensor)
    return read_problem(scene, chosen, settings), chosen


def settings_of(scene: mi.Scene, integrator: mi.Integrator | None) -> Settings:
    if not hasattr(scene, "sensors"):
        raise SpeckleError(
            f"Expected a scene, not a {type(scene).__name__}. Load one with mi.load_file or mi.load_dict."
        )
    integrator = integrator or scene.integrator()
    if not hasattr(integrator, "settings"):
        found = "no integrator" if integrator is None else describe(integrator, "the integrator")
        raise SpeckleError(f"The scene has {found}. Give it speckle_cov or speckle_field.")
    return integrator.settings


def whole_number(name: str, value: Any, least: int) -> int:
    is_whole = isinstance(value, Integral) or (isinstance(value, Real) and float(value).is_integer())
    if not is_whole or not least <= value < 2**63:
        raise SpeckleError(f"{name} is {value!r}. Give a whole number from {least} up to 2^63.")
    return int(value)


def choose_sensor(scene: mi.Scene, sensor: int | mi.Sensor | None) -> mi.Sensor:
    chosen = _numbered_sensor(scene, sensor)
    if not hasattr(chosen, "views"):
        raise SpeckleError(
            f"{describe(chosen, 'sensor')} cannot record a field. Use farfield, nearfield, camera or fiber."
        )
    return chosen


def _numbered_sensor(scene: mi.Scene, sensor: int | mi.Sensor | None) -> mi.Sensor:
    if sensor is not None and not isinstance(sensor, Integral):
        return sensor
    sensors = scene.sensors()
    if not sensors:
        raise SpeckleError('The scene has no sensor. Add <sensor type="farfield">, nearfield or camera.')
    if sensor is None and len(sensors) > 1:
        warn(f"The scene has {len(sensors)} sensors and only the first is rendered. Choose one with `sensor`.")
    number = int(sensor or 0)
    if not 0 <= number < len(sensors):
        raise SpeckleError(f"The scene has no sensor {number}. Choose one from 0 to {len(sensors) - 1}.")
    return sensors[number]
