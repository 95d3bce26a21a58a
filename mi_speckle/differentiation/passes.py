"""Runs of walks that give derivatives."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from time import monotonic
from typing import Any

import numpy as np
import xarray as xr

from mi_speckle.arrays import Array
from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.calibration.lag_pilot import most_added_lags
from mi_speckle.calibration.selection import may_use_legs
from mi_speckle.deadline import limited
from mi_speckle.differentiation.coherent import CoherentSums
from mi_speckle.differentiation.incoherent import IncoherentSums
from mi_speckle.differentiation.modes import Backward, Forward
from mi_speckle.differentiation.quantities import Quantity, Sums, quantities_of, slopes_of
from mi_speckle.differentiation.variations import DRIFT, Variation
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.film.exposures import groups_for
from mi_speckle.film.film import Film
from mi_speckle.io.result import assemble
from mi_speckle.memory import memory_at_hand
from mi_speckle.problem.memory import memory_needed
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.source import by_group
from mi_speckle.progress import progress_bar, setting_up
from mi_speckle.run.job import Job
from mi_speckle.run.runner import run

NO_DERIVATIVES_OF_FIELDS = "speckle_field is not differentiable. Differentiate speckle_cov, which gives its statistics."
_COPIES = 5  # of the sums for one variation, while its errors are found
_MANY_VIEWS = 32
_ORDER_FOR_FLOW = 3  # a beam's one wave would miss that a flow carries particles across it


class Differentiation(Job):
    """A covariance's job, whose walks also give derivatives by some variations."""

    def __init__(self, problem: Problem, variations: Sequence[Variation], progress: bool | None = False):
        if problem.settings.is_field:
            raise SpeckleError(NO_DERIVATIVES_OF_FIELDS)
        for key in ("gates", "exposures"):
            if getattr(problem.settings, key) and not problem.adds_powers:
                raise SpeckleError(
                    f"{key} can be differentiated for fiber and camera, not {problem.views.name}. A derivative or a "
                    f"fit with {key} needs the sensor fiber or camera. Use one of those."
                )
        self._began: float | None = monotonic()  # the first run's time limit counts the pilots
        with limited(problem.settings.time_limit, self._began), setting_up(progress):
            plan = calibrate(problem)
        legs, by_flow = plan.approach.legs, any(variation.channel == DRIFT for variation in variations)
        if by_flow:  # the slope of a beat is larger than the beat, by its number of radians
            plan = replace(plan, added_lags=min(2 * plan.added_lags, most_added_lags(problem)))
        if legs is not None and problem.sources.is_confined and by_flow:
            raised = [own if own < 0 else max(own, _ORDER_FOR_FLOW) for own in by_group(legs.order, [legs])]
            legs = replace(legs, order=tuple(raised) if isinstance(legs.order, tuple) else raised[0])
            plan = replace(plan, approach=replace(plan.approach, legs=legs))
        super().__init__(problem, plan)
        if self.estimator is None:
            raise SpeckleError(
                "Nothing scatters, so no walk can tell what more would do. Give sigma_t and albedo above 0."
            )
        self._variations, self.mean_obstacle = variations, "derivatives leave it out"
        self.groups = groups_for(problem.pair_count ** (1 + problem.settings.is_full_covariance))
        self._summer: Any = (
            IncoherentSums(problem, self.groups, self.exposures)
            if problem.adds_powers
            else CoherentSums(problem, self.estimator, self.groups)
        )
        self.quantities = quantities_of(problem, self._summer.shapes, self.exposures)
        self._mode, self._walks, self._sums = Forward([], []), 0, dict[str, Array]()
        if plan.approach.photons is not None and len(problem.before_optics.views) > _MANY_VIEWS:
            warn(
                f"Derivatives by photons try each of them at all {len(problem.before_optics.views):,} directions or "
                "points, which takes many times as long as a render. Use fewer views"
                f"{', or method=legs' if may_use_legs(problem, plan.approach.reason) else ''}."
            )

    def forward(self, tangents: Sequence[Array] | None, seed: int, progress: bool | None) -> xr.Dataset:
        """Runs the render. It keeps sums for the estimates and, given a tangent for each variation, their slopes."""
        self._mode, self._walks = Forward(self._variations if tangents else [], tangents or []), 0
        shapes, layers = self._summer.shapes, 1 + len(self._mode.variations)
        self._refuse_beyond_memory(16 * self.groups * (layers + _COPIES) * sum(map(math.prod, shapes.values())))
        self._sums = {name: np.zeros((self.groups, layers, *shape), complex) for name, shape in shapes.items()}
        began, self._began = self._began, None
        return run(self.problem, seed, progress, began=began, job=self)

    def blank_result(self) -> xr.Dataset:
        """A result without any terms, which has the axes that the render's result will have."""
        film = self.film(seed=0)
        film.add(range(1), ())
        return assemble(self.problem, film.results(), {})

    def estimates_of(self, quantity: Quantity) -> Array:
        return quantity.estimates(self.sums())

    def slopes_of(self, quantity: Quantity, variations: Sequence[int]) -> Array:
        """The derivative of a quantity's estimates along the sum of the tangents of ``variations``."""
        return slopes_of(quantity, self.sums(), self.sums([1 + number for number in variations]))

    def sums(self, layers: Sequence[int] = (0,)) -> Sums:
        return {name: part[:, layers].sum(axis=1) * (self.groups / self._walks) for name, part in self._sums.items()}

    def backward(self, adjoints: Sums, walks: int, seed: int, with_errors: bool, progress: bool | None) -> list[Array]:
        """For each variation, its gradient as estimated by each group of walks, or by all."""
        assert self.estimator is not None
        mode = Backward(self._variations, self.groups if with_errors else 1)
        size = self.plan.batches.batch_size
        for start in progress_bar(progress, range(0, walks, size), unit=" batches", leave=False):
            batch = range(start, min(start + size, walks))
            for paths, marks, rerun in self.estimator.replayable_paths(batch, seed, lambda _: None):
                weights = {variation.channel: np.zeros(marks) for variation in self._variations}
                all_groups = np.zeros(marks, int)
                for terms in self.estimator.evaluate(paths, seed, self._summer.views_at_a_time):
                    rows, groups = self._summer.rows_of(terms, start)
                    own = groups if self.problem.adds_powers else groups % mode.groups
                    for channel, part in self._summer.backward(mode, terms, own, adjoints).items():
                        weights[channel][rows] += part
                    all_groups[rows] = groups % mode.groups
                mode.along_paths(rerun, weights, all_groups)
        return [gradient * (mode.groups / walks) for gradient in mode.gradients]

    def add(self, film: Film, walks: range, seed: int) -> None:
        film.add(walks, self._differentiated(walks, seed, film))
        self._walks += len(walks)

    def stricter(self, film: Film) -> None:
        """Returns None, so the run is never repeated. A bias that the pilot has missed gives a warning instead."""

    def _differentiated(self, walks: range, seed: int, film: Film) -> Iterator[Any]:
        assert self.estimator is not None
        for paths, marks, rerun in self.estimator.replayable_paths(walks, seed, film.note_cut):
            slopes = self._mode.along_paths(rerun, marks)
            for terms in self.estimator.evaluate(paths, seed, self._summer.views_at_a_time):
                rows, groups = self._summer.rows_of(terms, walks.start)
                self._summer.forward(self._mode, terms, groups, slopes[:, rows], self._sums)
                yield terms

    def _refuse_beyond_memory(self, needed: int) -> None:
        if needed + memory_needed(self.problem) > memory_at_hand():
            raise SpeckleError(
                f"The derivatives need about {needed / 2**30:,.1f} GiB besides the render, and "
                f"{memory_at_hand() / 2**30:.1f} GiB are at hand. Use entries=diagonal, or fewer parameters or times."
            )
