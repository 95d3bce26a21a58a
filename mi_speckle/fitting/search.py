"""The iteration of a fit. It begins with few walks, and takes more as its steps sink into their noise."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from time import monotonic

import numpy as np
import xarray as xr

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.differentiation.passes import Differentiation
from mi_speckle.errors import SpeckleError, SpeckleWarning
from mi_speckle.fitting.curves import Curve
from mi_speckle.fitting.linearised import VAGUE, Linearisation, Step
from mi_speckle.fitting.unknowns import Unknown, with_values
from mi_speckle.problem.problem import Problem
from mi_speckle.progress import progress_bar
from mi_speckle.scene.checks import check_assumptions, check_frames

_MOST_STEPS = 40
_REACH = 0.8  # of one step, on the unknowns' own scales
_LINEAR = 0.08  # a step so short leaves an error of half its square, or 0.3%
_NEAR = 0.2  # ... and after one of this length it pays to take more walks
_MOST_GROWTH, _SPARE = 12, 1.2  # of the walks in one step; and on what seems needed, which is itself noisy
_SHARE_WITH_SLOPES = 0.1  # at the least
_SLOPE_NOISE = 0.25  # of the information, from which it is then taken off
_SHARE_OF_DATA = 0.4  # noise that adds under a tenth to an uncertainty
_DARK_WALKS = 3_000_000  # after which a curve without light is given up, unless the scene asks for more samples


@dataclass
class _Render:
    """Of one curve, for one step."""

    part: Linearisation
    walks: Array  # all that were done, and those with slopes
    may_miss_light: bool  # some views have had none, or are undersampled

    @property
    def is_lit(self) -> bool:
        values, slopes = self.part.values, self.part.slopes
        return bool(np.isfinite(values).all() and np.isfinite(slopes).all() and values.any())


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
        self._samples = curves[0].problem.settings.samples or 0  # the scene's own
        self._fewest = tuning.DEFAULT_WALKS  # with which every curve has light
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
        steps, used, is_late = 0, 0, False
        with progress_bar(progress, unit=" steps", leave=False) as bar:
            while steps < _MOST_STEPS:
                began = monotonic()
                with warnings.catch_warnings(record=True) as latest:
                    warnings.simplefilter("always", SpeckleWarning)
                    warnings.filterwarnings("ignore", ".*time_limit", SpeckleWarning)  # the fit reports its own
                    renders = self._lit_renders(places, walks, steps + 1, deadline)
                done = np.min([render.walks for render in renders], axis=0)
                is_cut = done[0] < walks[0] or monotonic() > deadline
                if steps and is_cut and (done[0] < used or not all(render.is_lit for render in renders)):
                    is_late = True  # the limit has cut this step short, and the last one knows better
                    break
                self._refuse_darkness(renders, places, deadline)
                steps, walks, caught, fresh = steps + 1, done, latest, [render.part for render in renders]
                shares, held = held / (held + walks), held + walks
                used = int(held[0])
                if shares.any():
                    fresh = [new.pooled(old, last, shares) for new, old in zip(fresh, parts, strict=True)]
                parts = fresh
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
                # A pixel without light passes for background only after the walks that the scene asks for.
                least = self._samples * any(render.may_miss_light for render in renders)
                is_late = affordable < 1
                if is_late or (obstacle is None and used >= least):
                    break
                # A step that undoes the last has overshot.
                overshot, last = (change * last < 0) & (np.abs(change) > _NEAR), change
                reach = np.where(overshot, reach / 2, np.minimum(1.5 * reach, _REACH))
                is_near = (np.abs(change) < np.maximum(_NEAR, 3 * noise)).all()
                wanted = held * np.clip(_SPARE * excess * is_near, 1, _MOST_GROWTH)
                wanted[0] = max(wanted[0], least * is_short)
                held *= is_short  # walks from so close by still count
                walks = _next_walks(wanted - held, 0.8 * affordable * walks, self._fewest)
        for warning in {str(warning.message): warning for warning in caught}.values():
            warnings.warn(warning.message, stacklevel=2)
        if obstacle is not None:
            obstacle = f"after step {steps} {obstacle}{', and time_limit is reached' if is_late else ''}"
        factors = [step.factors(n, step.change) for n in range(len(parts))]
        return Outcome(places, step, factors, used, steps, obstacle)

    def _remember(self, step: Step) -> None:
        for number, curve in enumerate(self._curves):
            self._factors[number] = step.factors(number, step.change)
            self._errors[number] = step.errors[number] if curve.measured.errors is None else self._errors[number]

    def _lit_renders(self, places: Array, walks: Array, step: int, deadline: float) -> list[_Render]:
        """Of every curve, with more walks if a column has too little light, as a late gate or a small camera may."""
        most, curves = max(self._samples, _DARK_WALKS), range(len(self._curves))
        while True:
            # Each curve may take its share of the time that is left.
            renders = [
                self._render(n, places, walks, step, (deadline - monotonic()) / (len(curves) - n)) for n in curves
            ]
            if all(render.is_lit for render in renders) or walks[1] >= most or monotonic() > deadline:
                return renders
            self._fewest = min(_MOST_GROWTH * int(walks[1]), most)
            walks = np.maximum(walks, self._fewest)

    def _refuse_darkness(self, renders: Sequence[_Render], places: Array, deadline: float) -> None:
        for render in (render for render in renders if not render.is_lit):
            at = ", ".join(
                f"{u.name} = {u.value_at(place):.3g}" for u, place in zip(self._unknowns, places, strict=True)
            )
            is_dark = ~(np.isfinite(render.part.values).all(axis=(0, 1)) & render.part.values.any(axis=(0, 1)))
            mend = "Raise time_limit" if monotonic() > deadline else "Raise the scene's samples"
            raise SpeckleError(
                f"At {at}, too little light reaches a view to give curve {np.argmax(is_dark)} of the "
                f"{render.part.curve.kind} from {render.walks[0]:,} walks. {mend}, or check the views, any gates and "
                "the start."
            )

    def _render(self, number: int, places: Array, walks: Array, step: int, seconds: float) -> _Render:
        curve, ends = self._curves[number], monotonic() + seconds
        unknowns = list(zip(self._unknowns, places, strict=True))
        now = [unknown.value_at(place) for unknown, place in unknowns]
        problem, parameters = with_values(curve.problem, self._unknowns, now, int(walks[1]))
        check_assumptions(problem.boundary, problem.settings.wavelength)
        check_frames(problem.boundary, problem.settings)
        job = Differentiation(_ending(problem, ends), [parameter.variation(problem) for parameter in parameters])
        seed = int(np.random.SeedSequence([self._seed, step, number]).generate_state(1)[0])
        tangents = [np.array([unknown.rate_at(place)]) for unknown, place in unknowns]
        result = _forward(job, tangents, seed)
        done = np.full(2, result.attrs["samples"])
        mean, sums = curve.model(job.quantities), job.sums()
        slopes = np.stack([mean.slopes(sums, job.sums([1 + n])) for n in range(len(unknowns))], axis=-1)
        if walks[0] > walks[1] and monotonic() < ends:
            job.problem, job.walks = _ending(job.problem, ends), int(walks[0] - walks[1])
            result = _forward(job, None, seed + 1)
            done[0] += result.attrs["samples"]
            # Estimates of the pooled sums have less bias than the mean of two estimates.
            sums = {name: more + (sums[name] - more) * (done[1] / done[0]) for name, more in job.sums().items()}
        model = mean.unbiased(sums)
        is_given = curve.factor == "beta" and self._beta is not None
        factors = np.full(model.values.shape[-1], self._beta) if is_given else self._factors[number]
        factors = curve.first_factors(model.values[0]) if factors is None else factors
        is_free = curve.has_free_factor(self._beta)
        part = Linearisation(curve, model.values, slopes, model.biases, factors, is_free, self._errors[number])
        flags = result.get("gated_undersampled", result["undersampled"])
        is_undersampled = not _is_image(problem) and bool(flags.any())
        return _Render(part, done, model.has_dark_views or is_undersampled)


def _is_image(problem: Problem) -> bool:
    return problem.views.has_many_modes and problem.views.grid is not None


def _forward(job: Differentiation, tangents: list[Array] | None, seed: int) -> xr.Dataset:
    """The mean over an image needs few paths in each pixel, and its model counts the bias of that."""
    with warnings.catch_warnings():
        if _is_image(job.problem):
            warnings.filterwarnings("ignore", ".*undersampled", SpeckleWarning)
        return job.forward(tangents, seed, progress=False)


def _ending(problem: Problem, ends: float) -> Problem:
    """With a time limit that runs out then."""
    settings = replace(problem.settings, time_limit=max(ends - monotonic(), 1e-3))
    return problem.with_ends(settings, problem.sources, problem.views)


def _obstacle(is_short: bool, is_precise: bool) -> str | None:
    return "the values still move" if not is_short else None if is_precise else "the renders are still too noisy"


def _next_walks(wanted: Array, affordable: Array, fewest: int) -> Array:
    whole = max(min(wanted.max(), affordable[0]), fewest)
    sloped = max(min(wanted[1], affordable[1]), _SHARE_WITH_SLOPES * whole, fewest)
    return np.array([whole, whole if 1.2 * sloped > whole else sloped], int)
