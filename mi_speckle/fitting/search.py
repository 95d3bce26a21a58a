"""The iteration of a fit. It begins with few walks, and uses more as its steps become smaller than their noise."""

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
from mi_speckle.fitting.linearised import UNDETERMINED, Linearisation, Step
from mi_speckle.fitting.unknowns import Unknown, with_values
from mi_speckle.problem.problem import Problem
from mi_speckle.progress import progress_bar
from mi_speckle.scene.checks import check_assumptions, check_frames

_MOST_STEPS = 40
_TRUST_RADIUS = 0.8  # the longest step of a scaled variable
_LINEAR_STEP = 0.08  # a step of this length leaves an error of step^2 / 2 = 0.3%
_NEAR_STEP = 0.2  # the number of walks grows only after a step that is shorter
_MOST_GROWTH = 12  # the largest factor on the number of walks in one step
_WALK_MARGIN = 1.2  # a factor on the estimate of the walks needed, because that estimate is noisy
_SHARE_WITH_SLOPES = 0.1  # at least this share of the walks gives slopes
_SLOPE_NOISE = 0.25  # the largest share of the information that may be noise in the slopes
_SHARE_OF_DATA = 0.4  # render noise of this share of the data's uncertainty adds under 10% to the total
_DARK_WALKS = 3_000_000  # a curve without light is refused after this many walks, or the scene's samples if more


@dataclass
class _Render:
    """The render of one curve in one step."""

    part: Linearisation
    walks: Array  # two counts: all walks, and the walks that gave slopes
    may_miss_light: bool  # whether some views are dark or undersampled

    @property
    def is_lit(self) -> bool:
        """Whether every column has enough light for a value and its slopes."""
        values, slopes = self.part.values, self.part.slopes
        return bool(np.isfinite(values).all() and np.isfinite(slopes).all() and values.any())


@dataclass
class Outcome:
    """The state in which a search has ended, with its last step and the factors of each curve."""

    scaled: Array  # the scaled variable of each unknown
    step: Step
    factors: list[Array]
    walks: int
    steps: int
    obstacle: str | None  # why the fit has not converged, or None


class Search:
    """A Gauss-Newton iteration with a trust region, on renders with noise."""

    def __init__(self, curves: Sequence[Curve], unknowns: Sequence[Unknown], beta: float | None, seed: int):
        self._curves, self._unknowns, self._beta, self._seed = curves, unknowns, beta, seed
        self._bounds = np.sort([[unknown.scaled_of(bound) for bound in unknown.bounds] for unknown in unknowns]).T
        self._factors: list[Array | None] = [None] * len(curves)
        self._samples = curves[0].problem.settings.samples or 0  # the number that the scene asks for
        self._fewest = tuning.DEFAULT_WALKS  # enough for every curve to have light
        self._errors = [
            np.full(m.values.shape, 0.01 * np.abs(m.values).max()) if m.errors is None else m.errors
            for m in (curve.measured for curve in curves)
        ]

    def run(self, target_error: float, deadline: float, progress: bool | None) -> Outcome:
        """Take steps until the values are steady and precise, or until ``deadline`` on the monotonic clock."""
        unknowns, count = self._unknowns, len(self._unknowns)
        scaled = np.array([unknown.scaled_of(np.clip(unknown.start, *unknown.bounds)) for unknown in unknowns])
        # Each array holds two counts: all walks, and the walks that also give slopes.
        walks, pooled = np.full(2, tuning.DEFAULT_WALKS), np.zeros(2, int)
        radius, last, parts = np.full(count, _TRUST_RADIUS), np.zeros(count), list[Linearisation]()
        steps, used, is_late = 0, 0, False
        with progress_bar(progress, unit=" steps", leave=False) as bar:
            while steps < _MOST_STEPS:
                began = monotonic()
                with warnings.catch_warnings(record=True) as latest:
                    warnings.simplefilter("always", SpeckleWarning)
                    warnings.filterwarnings("ignore", ".*time_limit", SpeckleWarning)  # the fit reports its time limit
                    renders = self._lit_renders(scaled, walks, steps + 1, deadline)
                done = np.min([render.walks for render in renders], axis=0)
                is_cut = done[0] < walks[0] or monotonic() > deadline
                if steps and is_cut and (done[0] < used or not all(render.is_lit for render in renders)):
                    is_late = True  # the time limit has cut this step short, so the previous step is more accurate
                    break
                self._refuse_darkness(renders, scaled, deadline)
                steps, walks, caught, fresh = steps + 1, done, latest, [render.part for render in renders]
                shares, pooled = pooled / (pooled + walks), pooled + walks
                used = int(pooled[0])
                if shares.any():
                    fresh = [new.pooled(old, last, shares) for new, old in zip(fresh, parts, strict=True)]
                parts = fresh
                step = Step(parts, *np.clip(self._bounds - scaled, -radius, radius))
                change, scaled = step.change[:count], np.clip(scaled + step.change[:count], *self._bounds)
                self._remember(step)
                bar.set_postfix({u.name: f"{u.value_at(s):.4g}" for u, s in zip(unknowns, scaled, strict=True)})
                bar.update()
                noise, data = (np.sqrt(part.diagonal()[:count]) for part in (step.noise, step.covariance))
                allowed = np.maximum(target_error, _SHARE_OF_DATA * data)
                excess = np.array([np.square(noise / allowed).max(), step.slope_noise / _SLOPE_NOISE])
                short_step = np.minimum(np.clip(data, _LINEAR_STEP, UNDETERMINED), 0.99 * radius)
                is_short = bool((np.abs(change) < short_step).all())
                affordable = (deadline - monotonic()) / (monotonic() - began)
                obstacle = _obstacle(is_short, bool(excess.max() <= 1))
                # A dark pixel counts as background only after as many walks as the scene asks for.
                least = self._samples * any(render.may_miss_light for render in renders)
                is_late = affordable < 1
                if is_late or (obstacle is None and used >= least):
                    break
                # A step that reverses the previous step has overshot.
                overshot, last = (change * last < 0) & (np.abs(change) > _NEAR_STEP), change
                radius = np.where(overshot, radius / 2, np.minimum(1.5 * radius, _TRUST_RADIUS))
                is_near = (np.abs(change) < np.maximum(_NEAR_STEP, 3 * noise)).all()
                wanted = pooled * np.clip(_WALK_MARGIN * excess * is_near, 1, _MOST_GROWTH)
                wanted[0] = max(wanted[0], least * is_short)
                pooled *= is_short  # after a short step, the earlier walks are still valid
                walks = _next_walks(wanted - pooled, 0.8 * affordable * walks, self._fewest)
        for warning in {str(warning.message): warning for warning in caught}.values():
            warnings.warn(warning.message, stacklevel=2)
        if obstacle is not None:
            obstacle = f"after step {steps} {obstacle}{', and time_limit is reached' if is_late else ''}"
        factors = [step.factors(n, step.change) for n in range(len(parts))]
        return Outcome(scaled, step, factors, used, steps, obstacle)

    def _remember(self, step: Step) -> None:
        """Keep a step's factors and estimated errors as the start of the next step."""
        for number, curve in enumerate(self._curves):
            self._factors[number] = step.factors(number, step.change)
            self._errors[number] = step.errors[number] if curve.measured.errors is None else self._errors[number]

    def _lit_renders(self, scaled: Array, walks: Array, step: int, deadline: float) -> list[_Render]:
        """A render of every curve, repeated with more walks while a column has too little light."""
        most, curves = max(self._samples, _DARK_WALKS), range(len(self._curves))
        while True:
            # Each curve may take its share of the time that is left.
            renders = [
                self._render(n, scaled, walks, step, (deadline - monotonic()) / (len(curves) - n)) for n in curves
            ]
            if all(render.is_lit for render in renders) or walks[1] >= most or monotonic() > deadline:
                return renders
            self._fewest = min(_MOST_GROWTH * int(walks[1]), most)
            walks = np.maximum(walks, self._fewest)

    def _refuse_darkness(self, renders: Sequence[_Render], scaled: Array, deadline: float) -> None:
        """Raise an error if a curve has a column with too little light."""
        if render := next((render for render in renders if not render.is_lit), None):
            at = ", ".join(f"{u.name} = {u.value_at(s):.3g}" for u, s in zip(self._unknowns, scaled, strict=True))
            is_dark = ~(np.isfinite(render.part.values).all(axis=(0, 1)) & render.part.values.any(axis=(0, 1)))
            remedy = "Raise time_limit" if monotonic() > deadline else "Raise the scene's samples"
            raise SpeckleError(
                f"At {at}, too little light reaches a view to give curve {np.argmax(is_dark)} of the "
                f"{render.part.curve.kind} from {render.walks[0]:,} walks. {remedy}, or check the views, any gates and "
                "the start."
            )

    def _render(self, number: int, scaled: Array, walks: Array, step: int, seconds: float) -> _Render:
        """Render the model of curve ``number`` and its slopes, in at most about ``seconds``."""
        curve, deadline = self._curves[number], monotonic() + seconds
        unknowns = list(zip(self._unknowns, scaled, strict=True))
        now = [unknown.value_at(s) for unknown, s in unknowns]
        problem, parameters = with_values(curve.problem, self._unknowns, now, int(walks[1]))
        check_assumptions(problem.boundary, problem.settings.wavelength)
        check_frames(problem.boundary, problem.settings)
        variations = [parameter.variation(problem) for parameter in parameters]
        job = Differentiation(_with_deadline(problem, deadline), variations)
        seed = int(np.random.SeedSequence([self._seed, step, number]).generate_state(1)[0])
        tangents = [np.array([unknown.derivative_at(s)]) for unknown, s in unknowns]
        result = _forward(job, tangents, seed)
        done = np.full(2, result.attrs["samples"])
        mean, sums = curve.model(job.quantities), job.sums()
        slopes = np.stack([mean.slopes(sums, job.sums([1 + n])) for n in range(len(unknowns))], axis=-1)
        if walks[0] > walks[1] and monotonic() < deadline:
            job.problem, job.walks = _with_deadline(job.problem, deadline), int(walks[0] - walks[1])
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
    return problem.adds_powers and problem.views.grid is not None


def _forward(job: Differentiation, tangents: list[Array] | None, seed: int) -> xr.Dataset:
    """Run a forward pass, without the warning of undersampled pixels in an image.

    The mean over an image needs few paths in each pixel, and its model includes the resulting bias.
    """
    with warnings.catch_warnings():
        if _is_image(job.problem):
            warnings.filterwarnings("ignore", ".*undersampled", SpeckleWarning)
        return job.forward(tangents, seed, progress=False)


def _with_deadline(problem: Problem, deadline: float) -> Problem:
    """A copy of the problem whose time limit ends at ``deadline``."""
    settings = replace(problem.settings, time_limit=max(deadline - monotonic(), 1e-3))
    return problem.with_ends(settings, problem.sources, problem.views)


def _obstacle(is_short: bool, is_precise: bool) -> str | None:
    """The reason why the fit has not converged, or None."""
    return "the values still move" if not is_short else None if is_precise else "the renders are still too noisy"


def _next_walks(wanted: Array, affordable: Array, fewest: int) -> Array:
    """The numbers of all walks and of walks with slopes for the next step, within the time that is left."""
    whole = max(min(wanted.max(), affordable[0]), fewest)
    sloped = max(min(wanted[1], affordable[1]), _SHARE_WITH_SLOPES * whole, fewest)
    return np.array([whole, whole if 1.2 * sloped > whole else sloped], int)
