"""A problem and its plan made ready to run: the estimator, the film, the batches and the result."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from mi_speckle.arrays import Array
from mi_speckle.calibration.calibrate import ENDLESS
from mi_speckle.calibration.cone_pilot import judge_bias
from mi_speckle.calibration.plan import Plan
from mi_speckle.calibration.selection import choose_sum, estimator_of, new_film
from mi_speckle.deadline import OutOfTime, seconds_left
from mi_speckle.errors import NoLegs
from mi_speckle.film.exposures import Exposures
from mi_speckle.film.film import Film
from mi_speckle.integrator import add_walks
from mi_speckle.io.result import assemble
from mi_speckle.mean import NOT_COMPUTED, mean_field, mean_obstacle
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import CONE_MARGIN
from mi_speckle.run.coverage import CountedCoverage, Coverage, has_few_walks, intensities_of
from mi_speckle.terms.imaging import optics_of

_LARGE_MEAN = 2**24
_MEAN_IS_LATE = "time_limit was reached before the last of its sources and wavelengths"


class Job:
    def __init__(self, problem: Problem, plan: Plan):
        self.problem, self.plan = problem, plan
        self.estimator = estimator_of(problem, plan.approach)
        self.is_open_ended = plan.batches.samples == ENDLESS
        self.walks = plan.batches.samples * problem.settings.realizations
        self.mean_obstacle = mean_obstacle(problem, by_legs=plan.approach.photons is None)

    @property
    def method(self) -> str:
        """The name of the sum in a result. Every sum without an approximation is named "direct"."""
        name = choose_sum(self.problem, self.plan)
        return name if name in ("local", "separable", "fourier") else "direct"

    def batches(self, start: int) -> Iterator[range]:
        size = self.plan.batches.batch_size
        return (range(n, min(n + size, self.walks)) for n in range(start, self.walks, size))

    def film(self, seed: int) -> Film:
        """An empty film for a run with ``seed``."""
        return new_film(self.problem, self.plan, self.exposures, seed)

    def add(self, film: Film, walks: range, seed: int) -> None:
        if self.estimator is None:
            film.add(walks, ())
        else:
            add_walks(self.estimator, film, walks, seed)

    def estimates(self, film: Film) -> dict[str, Array]:
        """The film's results behind the sensor's optics, with the pairs and gates that are undersampled."""
        problem, estimates = self.problem, film.results()
        if "field" in estimates and (optics := optics_of(problem.views, problem)) is not None:
            wavelengths = problem.settings.all_wavelengths
            colours = zip(np.split(estimates["field"], len(wavelengths), axis=1), wavelengths, strict=True)
            estimates["field"] = np.concatenate([optics.pairs(*colour) for colour in colours], axis=1)
        if problem.before_optics.sources is not problem.sources:
            estimates["field"] = problem.sources.mixed(estimates["field"])
        if self.estimator is None:
            marks = np.zeros(problem.pair_count, bool)
        elif "field" in estimates and isinstance(self.coverage, Coverage):
            marks = self.coverage.of_field(intensities_of(estimates["field"]), film.samples)
        else:
            marks = self.coverage.of_covariance(estimates["variance"], estimates["variance_stderr"], film.samples)
        if problem.settings.gates:
            few = has_few_walks(estimates["gated_variance"], estimates["gated_variance_stderr"])
            estimates["gated_undersampled"] = (few | marks) & (self.estimator is not None)
        return estimates | {"undersampled": marks}

    def result(self, estimates: dict[str, Array], film: Film, seed: int) -> xr.Dataset:
        # A mean that is left out takes no memory if it is large.
        is_shared = not self.mean.flags.writeable and self.mean.size > _LARGE_MEAN
        mean, cut = self.mean if is_shared else self.mean.copy(), int(film.state["cut_walks"])
        provenance: dict[str, Any] = {"seed": seed, "samples": film.samples, "method": self.method, "cut_walks": cut}
        provenance |= self.plan.approach.attributes | film.details()
        if self.mean_obstacle is not None:
            provenance |= {"mean_not_computed": self.mean_obstacle, "include_mean": 0}
        return assemble(self.problem, estimates | {"mean": mean}, provenance)

    @cached_property
    def mean(self) -> Array:
        if self.mean_obstacle is None:
            try:
                mean = mean_field(self.problem)
                if seconds_left() < 0 and np.isnan(mean[-1, -1]):
                    self.mean_obstacle = _MEAN_IS_LATE
                return mean
            except OutOfTime:
                self.mean_obstacle = _MEAN_IS_LATE
            except NoLegs as refusal:
                self.mean_obstacle = refusal.cause
        return np.broadcast_to(NOT_COMPUTED, (len(self.problem.settings.all_wavelengths), self.problem.pair_count))

    def stricter(self, film: Film) -> Problem | None:
        """The problem with a more cautious pilot, if the run shows that its pilot missed something; otherwise None."""
        settings = self.problem.settings
        if film.details().get("fourier_error", 0) > settings.tolerance:
            # Rare vertices beside an edge can escape the pilot. This ends, at worst, with the direct sum.
            return replace(self.problem, settings=replace(settings, pilot_margin=settings.pilot_margin / 2))
        if self.plan.approach.photons is not None and not settings.is_field and settings.cone_margin == CONE_MARGIN:
            # The pilot can miss a sharp peak at a view that it did not try. The cones are narrowed only once.
            bias = judge_bias(film.results(), diagonal=True)
            if bias.proven > settings.allowed_bias:
                margin = CONE_MARGIN**2 * settings.allowed_bias / bias.suspected
                return replace(self.problem, settings=replace(settings, cone_margin=margin))
        return None

    @cached_property
    def coverage(self) -> Coverage | CountedCoverage:
        photons, legs = self.plan.approach.photons, self.plan.approach.legs
        if photons is not None:
            return Coverage(self.problem, photons.layout, photons.per_walk)
        return CountedCoverage(self.problem) if legs is None else Coverage(self.problem, guided=legs.is_guided)

    @cached_property
    def exposures(self) -> Exposures | None:
        settings = self.problem.settings
        if not settings.exposures:
            return None
        return Exposures(settings.exposures, self.plan.added_lags, settings.wavelength, self.problem.pair_count)
