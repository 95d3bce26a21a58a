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
_LINEAR = 0.08  # a step so short leaves an error of half its square, or 0.3%
_NEAR = 0.2  # ... and after one of this length it pays to take more walks
_MOST_GROWTH, _SPARE = 12, 1.2  # of the walks in one step; and on what seems needed, which is itself noisy
_SHARE_WITH_SLOPES = 0.1  # at the least
_SLOPE_NOISE = 0.25  # of the information, from which it is then taken off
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
        unknowns, count = self._unknowns, len(self._unknowns)
        places = np.array([unknown.place_of(np.clip(unknown.start, *unknown.bounds)) for unknown in unknowns])
        # Of all walks, and of those that give slopes too.
        walks, held = np.full(2, tuning.DEFAULT_WALKS), np.zeros(2, int)
        reach, last, parts = np.full(count, _REACH), np.zeros(count), list[Linearisation]()
        with tqdm(unit=" steps", disable=None if progress is None else not progress, leave=False) as bar:
            for number in range(1, _MOST_STEPS + 1):
                began = monotonic()
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", SpeckleWarning)
                    fresh = [self._linearised(n, places, walks, number) for n in range(len(self._curves))]
                shares, held = held / (held + walks), held + walks
                parts = (
                    [new.pooled(old, last, shares) for new, old in zip(fresh, parts, strict=True)]
                    if shares.any()
                    else fresh
                )
                step = Step(parts, *np.clip(self._bounds - places, -reach, reach))
                change, places = step.change[:count], np.clip(places + step.change[:count], *self._bounds)
                self._remember(step)
                bar.set_postfix({u.name: f"{u.value_at(place):.4g}" for u, place in zip(unknowns, places, strict=True)})
                bar.update()
                noise, data = (np.sqrt(part.diagonal()[:count]) for part in (step.noise, step.covariance))
                allowed = np.maximum(target_error, _SHARE_OF_DATA * data)
                excess = np.array([np.square(noise / allowed).max(), step.slope_noise / _SLOPE_NOISE])
                is_short = bool((np.abs(change) < np.minimum(np.clip(data, _LINEAR, VAGUE), 0.99 * reach)).all())
                affordable = (deadline - monotonic()) / (monotonic() - began)
                obstacle = _obstacle(is_short, bool(excess.max() <= 1))
                if obstacle is None or affordable < 1:
                    break
                # A step that undoes the last has overshot.
                overshot, last = (change * last < 0) & (np.abs(change) > _NEAR), change
                reach = np.where(overshot, reach / 2, np.minimum(1.5 * reach, _REACH))
                is_near = (np.abs(change) < np.maximum(_NEAR, 3 * noise)).all()
                wanted = held * np.clip(_SPARE * excess * is_near, 1, _MOST_GROWTH)
                held *= is_short  # walks from so close by still count
                walks = _next_walks(wanted - held, 0.8 * affordable * walks)
        for warning in {str(warning.message): warning for warning in caught}.values():
            warnings.warn(warning.message, stacklevel=2)
        if obstacle is not None:
            obstacle = f"after step {number} {obstacle}{', and time_limit is reached' if affordable < 1 else ''}"
        factors = [step.factors(n, step.change) for n in range(len(parts))]
        return Outcome(places, step, factors, int(max(held[0], walks[0])), number, obstacle)

    def _remember(self, step: Step) -> None:
        for number, curve in enumerate(self._curves):
            self._factors[number] = step.factors(number, step.change)
            self._errors[number] = step.errors[number] if curve.measured.errors is None else self._errors[number]

    def _linearised(self, number: int, places: Array, walks: Array, step: int) -> Linearisation:
        curve, unknowns = self._curves[number], list(zip(self._unknowns, places, strict=True))
        now = [unknown.value_at(place) for unknown, place in unknowns]
        problem, parameters = with_values(curve.problem, self._unknowns, now, int(walks[1]))
        check_assumptions(problem.boundary, problem.settings.wavelength)
        check_frames(problem.boundary, problem.settings)
        job = Differentiation(problem, [parameter.variation(problem) for parameter in parameters])
        seed = int(np.random.SeedSequence([self._seed, step, number]).generate_state(1)[0])
        job.forward([np.array([unknown.rate_at(place)]) for unknown, place in unknowns], seed, progress=False)
        quantity = job.quantities[curve.quantity]
        values = curve.model(job.estimates_of(quantity))
        slopes = np.stack([curve.model(job.slopes_of(quantity, [n])) for n in range(len(unknowns))], axis=-1)
        if walks[0] > walks[1]:
            job.walks = int(walks[0] - walks[1])
            job.forward(None, seed + 1, progress=False)
            values += (curve.model(job.estimates_of(quantity)) - values) * (job.walks / walks[0])
        if not (np.isfinite(values).all() and np.isfinite(slopes).all() and values.any()):
            at = ", ".join(f"{unknown.name} = {unknown.value_at(place):.3g}" for unknown, place in unknowns)
            raise SpeckleError(
                f"At {at}, too little light reaches a view to give its {curve.kind}. Check the views and the start."
            )
        is_given = curve.factor == "beta" and self._beta is not None
        factors = np.full(values.shape[-1], self._beta) if is_given else self._factors[number]
        factors = curve.first_factors(values[0]) if factors is None else factors
        return Linearisation(curve, values, slopes, factors, bool(curve.factor) and not is_given, self._errors[number])


def _obstacle(is_short: bool, is_precise: bool) -> str | None:
    return "the values still move" if not is_short else None if is_precise else "the renders are still too noisy"


def _next_walks(wanted: Array, affordable: Array) -> Array:
    whole = max(min(wanted.max(), affordable[0]), tuning.DEFAULT_WALKS)
    sloped = max(min(wanted[1], affordable[1]), _SHARE_WITH_SLOPES * whole, tuning.DEFAULT_WALKS)
    return np.array([whole, whole if 1.2 * sloped > whole else sloped], int)
