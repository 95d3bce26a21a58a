"""The iteration of a fit. It begins with few walks, and takes more as its steps sink into their noise."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from time import monotonic

import numpy as np
from tqdm.auto import tqdm

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.differentiation.passes import Differentiation
from mi_speckle.errors import SpeckleError, SpeckleWarning
from mi_speckle.fitting.curves import Curve
from mi_speckle.fitting.linearised import VAGUE, Linearisation, Step
from mi_speckle.fitting.unknowns import Unknown, with_values
from mi_speckle.scene.assumptions import check_assumptions, check_frames

_MOST_STEPS = 40
_REACH = 0.8  # of one step, on the unknowns' own scales
_LINEAR = 0.05  # a step so short leaves no error of its own
_NEAR = 0.2  # ... and after one of this length it pays to take more walks
_MOST_GROWTH = 10
_SLOPE_NOISE = 0.1  # of the information
_SHARE_OF_DATA = 0.4  # noise that adds under a tenth to an uncertainty


@dataclass
class Outcome:
    places: Array
    step: Step
    factors: list[Array]
    walks: int
    steps: int
    obstacle: str | None  # to convergence


class Search:
    def __init__(self, curves: Sequence[Curve], unknowns: Sequence[Unknown], beta: float | None, seed: int):
        self._curves, self._unknowns, self._beta, self._seed = curves, unknowns, beta, seed
        self._bounds = np.sort([[unknown.place_of(bound) for bound in unknown.bounds] for unknown in unknowns]).T
        self._factors: list[Array | None] = [None] * len(curves)
        self._errors = [
            np.full(m.values.shape, 0.01 * np.abs(m.values).max()) if m.errors is None else m.errors
            for m in (curve.measured for curve in curves)
        ]

    def run(self, target_error: float, deadline: float, progress: bool | None) -> Outcome:
        count = len(self._unknowns)
        places = np.clip(
            [unknown.place_of(np.clip(unknown.start, *unknown.bounds)) for unknown in self._unknowns], *self._bounds
        )
        walks, reach, last, obstacle = tuning.DEFAULT_WALKS, np.full(count, _REACH), np.zeros(count), None
        with tqdm(unit=" steps", disable=None if progress is None else not progress, leave=False) as bar:
            for number in range(1, _MOST_STEPS + 1):
                began = monotonic()
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", SpeckleWarning)
                    parts = [self._linearised(n, places, walks, number) for n in range(len(self._curves))]
                step = Step(
                    parts, np.maximum(self._bounds[0] - places, -reach), np.minimum(self._bounds[1] - places, reach)
                )
                change, places = step.change[:count], np.clip(places + step.change[:count], *self._bounds)
                self._remember(step)
                bar.set_postfix(
                    {u.name: f"{u.value_at(place):.4g}" for u, place in zip(self._unknowns, places, strict=True)}
                )
                bar.update()
                noise, data = (np.sqrt(part.diagonal()[:count]) for part in (step.noise, step.covariance))
                excess = max(
                    np.square(noise / np.maximum(target_error, _SHARE_OF_DATA * data)).max(),
                    step.slope_noise / _SLOPE_NOISE,
                )
                is_short = (np.abs(change) <= np.clip(_SHARE_OF_DATA * data, _LINEAR, VAGUE)) & (
                    np.abs(change) < 0.99 * reach
                )
                if is_short.all() and excess <= 1:
                    break
                affordable = (deadline - monotonic()) / (monotonic() - began)
                if affordable < 1 or number == _MOST_STEPS:
                    cause = "time_limit was reached" if affordable < 1 else f"{number} steps were not enough"
                    state = "the renders are still too noisy" if is_short.all() else "the values still move"
                    obstacle = f"{cause}, and {state}"
                    break
                # A step that undoes the last has overshot.
                reach = np.where(
                    (change * last < 0) & (np.abs(change) > _NEAR), reach / 2, np.minimum(1.5 * reach, _REACH)
                )
                if (np.abs(change) < np.maximum(_NEAR, 3 * noise)).all() and excess > 1:
                    walks = int(walks * max(1, min(1.5 * excess, _MOST_GROWTH, 0.8 * affordable)))
                last = change
        for warning in {str(warning.message): warning for warning in caught}.values():
            warnings.warn(warning.message, stacklevel=2)
        return Outcome(places, step, [step.factors(n, step.change) for n in range(len(parts))], walks, number, obstacle)

    def _remember(self, step: Step) -> None:
        for number, curve in enumerate(self._curves):
            self._factors[number] = step.factors(number, step.change)
            self._errors[number] = step.errors[number] if curve.measured.errors is None else self._errors[number]

    def _linearised(self, number: int, places: Array, walks: int, step: int) -> Linearisation:
        curve, unknowns = self._curves[number], list(zip(self._unknowns, places, strict=True))
        now = [unknown.value_at(place) for unknown, place in unknowns]
        problem, parameters = with_values(curve.problem, self._unknowns, now, walks)
        check_assumptions(problem.boundary, problem.settings.wavelength)
        check_frames(problem.boundary, problem.settings)
        job = Differentiation(problem, [parameter.variation(problem) for parameter in parameters])
        seed = int(np.random.SeedSequence([self._seed, step, number]).generate_state(1)[0])
        job.forward([np.array([unknown.rate_at(place)]) for unknown, place in unknowns], seed, progress=False)
        quantity = job.quantities[curve.quantity]
        values = curve.model(job.estimates_of(quantity))
        slopes = np.stack([curve.model(job.slopes_of(quantity, [n])) for n in range(len(unknowns))], axis=-1)
        if not (np.isfinite(values).all() and np.isfinite(slopes).all() and values.any()):
            at = ", ".join(f"{unknown.name} = {unknown.value_at(place):.3g}" for unknown, place in unknowns)
            raise SpeckleError(
                f"At {at}, too little light reaches a view to give its {curve.kind}. Check the views and the start."
            )
        is_given = curve.factor == "beta" and self._beta is not None
        factors = np.full(values.shape[-1], self._beta) if is_given else self._factors[number]
        factors = curve.first_factors(values[0]) if factors is None else factors
        return Linearisation(curve, values, slopes, factors, bool(curve.factor) and not is_given, self._errors[number])
