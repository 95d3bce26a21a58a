"""A finished fit as a dataset, and its warnings."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from mi_speckle.errors import warn
from mi_speckle.fitting.curves import Curve
from mi_speckle.fitting.linearised import VAGUE
from mi_speckle.fitting.search import Outcome
from mi_speckle.fitting.unknowns import Unknown
from mi_speckle.io.result import FORMAT_VERSION
from mi_speckle.version import __version__

_ENTANGLED = 3  # times the uncertainty that a parameter would have if the others were known


def report(
    outcome: Outcome, curves: Sequence[Curve], unknowns: Sequence[Unknown], has_beta: bool, seed: int
) -> xr.Dataset:
    step, places = outcome.step, list(zip(unknowns, outcome.places, strict=True))
    names, values = [u.name for u in unknowns], [unknown.value_at(place) for unknown, place in places]
    rates = [unknown.rate_at(place) for unknown, place in places]
    variables: dict[str, Any] = {}
    coordinates: dict[str, Any] = {}
    for curve, factors, fitted, errors in zip(curves, outcome.factors, step.fitted, step.errors, strict=True):
        if curve.factor and not (curve.factor == "beta" and has_beta):
            names += [f"{curve.kind}.{curve.factor}{n if len(factors) > 1 else ''}" for n in range(len(factors))]
            values, rates = [*values, *factors], [*rates, *factors]
        axes = (f"{curve.kind}_{curve.axis}", f"{curve.kind}_curve")
        coordinates[axes[0]] = curve.measured.positions
        for ending, part in (("measured", curve.measured.values), ("error", errors), ("fitted", fitted)):
            variables[f"{curve.kind}_{ending}"] = axes, part
    covariance = step.covariance + step.noise
    spread = np.sqrt(covariance.diagonal())
    correlation = covariance / np.outer(*[spread * np.sign(rates)] * 2)
    is_determined = np.sqrt(step.covariance.diagonal()) < VAGUE
    # A factor such as beta is not what the fit was asked for, and a bound is no measurement.
    has_found = any(
        known and not _is_at_bound(unknown, value)
        for unknown, value, known in zip(unknowns, values, is_determined, strict=False)
    )
    variables |= {
        "value": ("parameter", values),
        "stderr": ("parameter", spread * np.abs(rates)),
        "render_stderr": ("parameter", np.sqrt(step.noise.diagonal()) * np.abs(rates)),
        "is_determined": ("parameter", is_determined),
        "correlation": (("parameter", "parameter2"), correlation),
    }
    attributes = {"format_version": FORMAT_VERSION, "package_version": __version__, "seed": seed}
    attributes |= {"fitted_curves": " ".join(curve.kind for curve in curves)}
    attributes |= {f"{curve.kind}_reading": curve.reading for curve in curves}
    attributes |= {"converged": int(has_found and not outcome.obstacle)}
    attributes |= {"steps": outcome.steps, "samples": outcome.walks, "degrees_of_freedom": step.freedom}
    if all(curve.measured.errors is not None for curve in curves):
        attributes["chi_squared"] = step.chi_squared
    result = xr.Dataset(variables, coordinates | {"parameter": names, "parameter2": names}, attributes)
    _warn(result, outcome, unknowns)
    return result


def _is_at_bound(unknown: Unknown, value: float) -> bool:
    return any(np.isclose(value, bound, rtol=1e-6, atol=0) for bound in unknown.bounds)


def _warn(result: xr.Dataset, outcome: Outcome, unknowns: Sequence[Unknown]) -> None:
    step, names = outcome.step, result["parameter"].values.tolist()
    if outcome.obstacle:
        warn(f"The fit has not converged: {outcome.obstacle}. Start again from its values, with a longer time_limit.")
    elif not result.attrs["converged"]:
        warn(
            "The fit has determined none of its parameters. Check the unit of the lags, the bounds, and that the start "
            "gives a curve like the measured one."
        )
    elif step.misfits:
        warn(
            f"The model misses the data by {(step.chi_squared / step.freedom) ** 0.5:.2g} times their errors. The "
            "uncertainties are widened by as much, but the values may be wrong beyond that. Check the scene."
        )
    entangled = set()
    for row in np.flatnonzero(~result["is_determined"].values):
        if step.information[row, row] * step.covariance[row, row] < _ENTANGLED**2:
            warn(
                f"The data hardly depend on {names[row]}, so its value means little. Fix it, or add a curve that does."
            )
        else:
            partner = np.argmax(np.abs(result["correlation"].values[row]) * (np.arange(len(names)) != row))
            entangled.add((min(row, partner), max(row, partner)))
    for first, second in sorted(entangled):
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
