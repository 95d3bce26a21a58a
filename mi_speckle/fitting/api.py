"""The function ``fit``: its arguments, its result and its warnings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from time import monotonic
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
import xarray as xr

from mi_speckle.differentiation.passes import NO_DERIVATIVES_OF_FIELDS
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.fitting.curves import CURVES, Curve
from mi_speckle.fitting.linearised import UNDETERMINED
from mi_speckle.fitting.measurements import Channels, Lags
from mi_speckle.fitting.search import Outcome, Search
from mi_speckle.fitting.unknowns import Unknown, read_unknowns
from mi_speckle.io.result import FORMAT_VERSION
from mi_speckle.rendering import choose_sensor, settings_of, whole_number
from mi_speckle.version import __version__

_DEGENERATE = 3  # a parameter is degenerate if unknown other parameters multiply its uncertainty by this much


def fit(
    scene: mi.Scene,
    parameters: Mapping[str, Sequence[float] | None] | Sequence[str],
    *,
    memory: Any = None,
    g1: Any = None,
    g2: Any = None,
    contrast: Any = None,
    cone: Any = None,
    intensity: Any = None,
    error: float | None = None,
    beta: float | None = None,
    target_error: float = 0.02,
    time_limit: float = 600,
    seed: int = 0,
    sensor: int | mi.Sensor | None = None,
    progress: bool | None = None,
    channels: Channels | None = None,
    lags: Lags | None = None,
) -> xr.Dataset:
    """Fit parameters of a scene's media to measured curves. The scene itself is not changed.

    Each curve is a table, which sets the lags, exposures or angles that are rendered: a file's name, an array of rows,
    or a dict of columns. ``g2`` may also be a correlator's file. See docs/fitting.md.

    Args:
        scene: A loaded Mitsuba scene with ``speckle_cov``.
        parameters: Names as for ``derivatives``, each with ``(lower, upper)``, ``(lower, start, upper)`` or None. The
            start is otherwise the scene's value.
        memory: The intensity correlation against the tilt, in degrees.
        g1: The field correlation against the lag, with a column for each (source, view) pair, and for each gate.
        g2: The intensity correlation, in the layout of ``g1``, as g2 or as g2 - 1.
        contrast: The contrast against the exposure, in the layout of ``g1``. For a camera, it is the mean over the
            pixels.
        cone: The intensity on any scale, against the angle from backscatter in degrees.
        intensity: The variance in absolute units, against the angle from the source's direction in degrees.
        error: The standard error of every measured value. Default: from the tables, or else from the residuals.
        beta: The coherence factor of ``g2`` and ``contrast``. Default: it is fitted for each column.
        channels: The columns of ``g1`` or ``g2`` to fit, from 0. For each of the scene's curves, give one column or a
            list of columns to average. Default: all columns of a table, or the channels of a correlator's file that
            hold a curve.
        lags: The range of ``g1`` or ``g2`` to fit, as ``(shortest, longest)`` in seconds. Either end may be None.
            Default: all rows of a table. For a correlator's file, from the end of the afterpulses to the end of the
            decay.
        target_error: The relative noise that the renders may leave in the values. More noise is allowed if the
            uncertainty from the data is much larger.
        time_limit: The seconds after which the fit stops with a warning.
        seed: The seed of the random numbers.
        sensor: The sensor to use, as its number or as an object.
        progress: Whether to show a progress bar, as for ``render``.

    Returns:
        ``value``, ``stderr`` and ``correlation`` by ``parameter``, and each curve as measured and as fitted.
    """
    tables = {"memory": memory, "g1": g1, "g2": g2, "contrast": contrast, "cone": cone, "intensity": intensity}
    job = Fit(scene, parameters, tables, error, beta, channels, lags, target_error, time_limit, seed, sensor)
    return job.run(progress)


class Fit:
    """The arguments of ``fit``, read and checked. The time limit counts from the creation of this object."""

    def __init__(
        self,
        scene: mi.Scene,
        parameters: Mapping[str, Sequence[float] | None] | Sequence[str],
        tables: Mapping[str, Any],
        error: float | None,
        beta: float | None,
        channels: Channels | None,
        lags: Lags | None,
        target_error: float,
        time_limit: float,
        seed: int,
        sensor: int | mi.Sensor | None,
    ):
        began, tables = monotonic(), {kind: table for kind, table in tables.items() if table is not None}
        if not tables:
            raise SpeckleError(f"There is nothing to fit to. Give one or more of: {', '.join(CURVES)}.")
        if not (0 < target_error < 1 and time_limit > 0 and (error is None or 0 < error < float("inf"))):
            raise SpeckleError("Give a target_error between 0 and 1, and a time_limit and an error above 0.")
        if beta is not None and not (0 < beta <= 1 and {"g2", "contrast"} & set(tables)):
            raise SpeckleError(f"beta is {beta:g}. Give it above 0 and up to 1, and only with g2 or contrast.")
        choices = dict.fromkeys(("g1", "g2"), (channels, lags))
        if not (choices.keys() & tables.keys() or (channels is None and lags is None)):
            raise SpeckleError(
                "channels and lags choose among the values of g1 or g2. Give one of those, or remove them."
            )
        self._seed, settings = whole_number("seed", seed, least=0), settings_of(scene, None)
        if settings.is_field:
            raise SpeckleError(NO_DERIVATIVES_OF_FIELDS)
        with dr.suspend_grad():
            chosen = choose_sensor(scene, sensor)
            self.curves = curves = [
                CURVES[kind](scene, chosen, settings, table, error, *choices.get(kind, ()))
                for kind, table in tables.items()
            ]
            self._unknowns = read_unknowns(scene, curves[0].problem, parameters)
        with_factors = [curve for curve in curves if curve.has_free_factor(beta)]
        free = len(self._unknowns) + sum(curve.measured.values.shape[1] for curve in with_factors)
        count = sum(curve.measured.values.size for curve in curves)
        if any(curve.measured.errors is None for curve in curves) and count < free + 2:
            raise SpeckleError("The curves have too few values for their residuals to tell their errors. Give error.")
        self._beta, self._target_error, self._deadline = beta, target_error, began + time_limit

    def run(self, progress: bool | None) -> xr.Dataset:
        search = Search(self.curves, self._unknowns, self._beta, self._seed)
        with dr.suspend_grad():
            outcome = search.run(self._target_error, self._deadline, progress)
        return _as_result(outcome, self.curves, self._unknowns, self._beta, self._seed)


def _as_result(
    outcome: Outcome, curves: Sequence[Curve], unknowns: Sequence[Unknown], beta: float | None, seed: int
) -> xr.Dataset:
    """The dataset that ``fit`` returns."""
    step, pairs = outcome.step, list(zip(unknowns, outcome.scaled, strict=True))
    names, values = [u.name for u in unknowns], [unknown.value_at(s) for unknown, s in pairs]
    derivatives = [unknown.derivative_at(s) for unknown, s in pairs]
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for curve, factors, fitted, errors in zip(curves, outcome.factors, step.fitted, step.errors, strict=True):
        if curve.has_free_factor(beta):
            names += [f"{curve.kind}.{curve.factor}{n if len(factors) > 1 else ''}" for n in range(len(factors))]
            values, derivatives = [*values, *factors], [*derivatives, *factors]
        axes = (f"{curve.kind}_{curve.axis}", f"{curve.kind}_curve")
        coordinates[axes[0]] = curve.measured.positions
        for ending, part in (("measured", curve.measured.values), ("error", errors), ("fitted", fitted)):
            variables[f"{curve.kind}_{ending}"] = axes, part
    covariance = step.covariance + step.noise
    spread = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(*[spread * np.sign(derivatives)] * 2)
    is_determined = np.sqrt(step.covariance.diagonal()) < UNDETERMINED
    # A fit succeeds only if it determines a parameter inside its bounds. A factor such as beta does not count.
    has_found = any(
        known and not _is_at_bound(unknown, value)
        for unknown, value, known in zip(unknowns, values, is_determined, strict=False)
    )
    variables |= {
        "value": ("parameter", values),
        "stderr": ("parameter", spread * np.abs(derivatives)),
        "render_stderr": ("parameter", np.sqrt(step.noise.diagonal()) * np.abs(derivatives)),
        "is_determined": ("parameter", is_determined),
        "correlation": (("parameter", "parameter2"), correlation),
    }
    attributes = {"format_version": FORMAT_VERSION, "package_version": __version__, "seed": seed}
    attributes |= {"fitted_curves": " ".join(curve.kind for curve in curves)}
    attributes |= {f"{curve.kind}_reading": "; ".join(curve.measured.reading) for curve in curves}
    attributes |= {"converged": int(has_found and not outcome.obstacle)}
    attributes |= {"steps": outcome.steps, "samples": outcome.walks, "degrees_of_freedom": step.dof}
    if all(curve.measured.errors is not None for curve in curves):
        attributes["chi_squared"] = step.chi_squared
    result = xr.Dataset(variables, coordinates | {"parameter": names, "parameter2": names}, attributes)
    _warn_of_problems(result, outcome, unknowns)
    return result


def _is_at_bound(unknown: Unknown, value: float) -> bool:
    return any(np.isclose(value, bound, rtol=1e-6, atol=0) for bound in unknown.bounds)


def _warn_of_problems(result: xr.Dataset, outcome: Outcome, unknowns: Sequence[Unknown]) -> None:
    """Warn of a fit that has not converged, misses the data, or has undetermined or implausible values."""
    step, names = outcome.step, result["parameter"].values.tolist()
    if outcome.obstacle:
        warn(f"The fit has not converged: {outcome.obstacle}. Start again from its values, with a longer time_limit.")
    elif not result.attrs["converged"]:
        warn(
            "The fit has determined none of its parameters. Check the unit of the lags, the bounds, and that the start "
            "gives a curve like the measured one."
        )
    elif step.is_poor_fit:
        warn(
            f"The model misses the data by {(step.chi_squared / step.dof) ** 0.5:.2g} times their errors. The "
            "uncertainties are widened by as much, but the values may be wrong beyond that. Check the scene."
        )
    degenerate = set()
    for row in np.flatnonzero(~result["is_determined"].values):
        if step.information[row, row] * step.covariance[row, row] < _DEGENERATE**2:
            warn(
                f"The data hardly depend on {names[row]}, so its value means little. Fix it, or add a curve that does."
            )
        else:
            partner = np.argmax(np.abs(result["correlation"].values[row]) * (np.arange(len(names)) != row))
            degenerate.add((min(row, partner), max(row, partner)))
    for first, second in sorted(degenerate):
        warn(
            f"The data cannot tell {names[first]} from {names[second]}: a change of one makes up for the other. Fix "
            "one of them, or add another kind of curve."
        )
    for unknown, value in zip(unknowns, result["value"].values.tolist(), strict=False):
        if _is_at_bound(unknown, value):
            warn(f"{unknown.name} has ended at its bound {value:g}, so the uncertainties do not hold. Widen it.")
    for name, value, error in zip(names, result["value"].values, result["stderr"].values, strict=True):
        if ".beta" in name and value > 1 + 3 * error:
            warn(
                f"{name} is {value:.3g}, but speckle cannot exceed 1. Check how the curve is normalised, or give beta."
            )
