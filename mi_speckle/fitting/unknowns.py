"""The fitted parameters. Each has a scaled variable, in which the model is nearly linear and 1 is a long step."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle.differentiation.parameters.bulk import Albedo
from mi_speckle.differentiation.parameters.naming import named
from mi_speckle.differentiation.parameters.parameter import Parameter
from mi_speckle.differentiation.parameters.particles import Anisotropy
from mi_speckle.differentiation.parameters.reading import read_parameters
from mi_speckle.errors import SpeckleError
from mi_speckle.problem.problem import Problem

_MARGIN = 1e-3  # the distance that is kept from limits at which a parameter has no derivative


@dataclass(frozen=True)
class Unknown:
    """A fitted parameter and its scaled variable s.

    The value is ``origin + unit * exp(s)``, or ``unit * s`` if ``origin`` is None. ``start`` and ``bounds`` are values.
    """

    name: str
    parameter: Parameter
    start: float
    bounds: tuple[float, float]
    origin: float | None
    unit: float

    def scaled_of(self, value: float) -> float:
        """The scaled variable for a value."""
        with np.errstate(divide="ignore"):
            return value / self.unit if self.origin is None else float(np.log((value - self.origin) / self.unit))

    def value_at(self, scaled: float) -> float:
        """The value for a scaled variable, clipped to the bounds."""
        value = scaled * self.unit if self.origin is None else self.origin + self.unit * np.exp(scaled)
        return float(np.clip(value, *self.bounds))

    def derivative_at(self, scaled: float) -> float:
        """The derivative of the value with respect to the scaled variable."""
        return self.unit * (1.0 if self.origin is None else float(np.exp(scaled)))


def read_unknowns(scene: mi.Scene, problem: Problem, given: Mapping[str, Any] | Sequence[str]) -> list[Unknown]:
    """The unknowns that the argument ``parameters`` of ``fit`` names."""
    ranges = given if isinstance(given, Mapping) else dict.fromkeys([given] if isinstance(given, str) else given)
    parameters = named(read_parameters(scene, problem), list(ranges) or [""], scene)
    families: dict[tuple[int, str], set[str]] = {}
    for parameter in parameters:
        if parameter.family:
            families.setdefault((parameter.medium, parameter.family[0]), set()).add(parameter.family[1])
    if mixed := [sorted(names) for names in families.values() if len(names) > 1]:
        raise SpeckleError(f"The parameters of one medium mix {' with '.join(mixed[0])}. Fit it by one of the two.")
    return [_unknown(name, parameter, ranges[name]) for name, parameter in zip(ranges, parameters, strict=True)]


def with_values(
    problem: Problem, unknowns: Sequence[Unknown], values: Sequence[float], walks: int
) -> tuple[Problem, list[Parameter]]:
    """A copy of the problem with these values and this number of walks, and the parameters at these values."""
    media = dict(enumerate(problem.boundary.media))
    for unknown, value in zip(unknowns, values, strict=True):
        media[unknown.parameter.medium] = unknown.parameter.changed(media[unknown.parameter.medium], value)
    parameters = [
        replace(unknown.parameter, value=np.array(value)) for unknown, value in zip(unknowns, values, strict=True)
    ]
    return problem.with_media(list(media.values()), replace(problem.settings, samples=walks)), parameters


def _unknown(name: str, parameter: Parameter, given: Any) -> Unknown:
    """An unknown with the range ``given``: (lower, upper), (lower, start, upper) or None."""
    if not (parameter.is_number and np.isfinite(parameter.value)):
        raise SpeckleError(
            f"{parameter.name} is not one number, so it cannot be fitted. Fit a label's own, a grid's scale or a "
            "flow's speed; or reconstruct a grid with mi.ad.Adam."
        )
    least, most = parameter.limits
    try:
        low, *middle, high = (least, most) if given is None else (float(number) for number in given)
        (start,) = middle or [float(parameter.value)]
    except (TypeError, ValueError):
        raise SpeckleError(f"{name} has the range {given!r}. Give (lower, upper), or (lower, start, upper).") from None
    if not (least <= low <= start <= high <= most and low < high):
        raise SpeckleError(
            f"{name} starts at {start:g} with bounds from {low:g} to {high:g}. Give bounds around the start, and "
            f"within {least:g} to {most:g}."
        )
    if np.isfinite(most):
        low, high = max(low, least + _MARGIN), high if isinstance(parameter, Albedo) else min(high, most - _MARGIN)
    if isinstance(parameter, Anisotropy):
        return Unknown(name, parameter, start, (low, high), 1.0, -1.0)
    if (least, most) == (0, np.inf) and start > 0:
        return Unknown(name, parameter, start, (low, high), 0.0, 1.0)
    unit = min((high - low) / 2, abs(start) or np.inf)
    if not np.isfinite(unit):
        raise SpeckleError(f"{name} starts at 0 and has no bounds, so its size is unknown. Give a start or bounds.")
    return Unknown(name, parameter, start, (low, high), None, unit)
