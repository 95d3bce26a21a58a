"""A problem made ready to run: its transport, its estimator, and its walks cut into batches.

All of it depends on the problem alone, so any process that builds the job gets the same batches.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from . import flaws
from .arrays import Array, power
from .choice.approach import Approach
from .choice.cone_bias import judge_bias
from .choice.selection import choose
from .deadline import seconds_left
from .errors import NoLegs
from .estimators.covariance import Covariance
from .estimators.coverage import Coverage
from .estimators.estimator import Estimator
from .estimators.field import Field
from .estimators.field_pilot import FieldPilot, run_pilot
from .estimators.fourier_field import FourierField
from .estimators.lens import Lens
from .estimators.mean import NOT_COMPUTED, mean_field, mean_obstacle
from .estimators.tiling import Tiling, choose_tiling
from .model.problem import Problem
from .model.settings import CONE_MARGIN
from .result import assemble

_DEFAULT_SAMPLES = 20_000
_ENDLESS = 2**50
_LARGEST_BATCH = 2**17
_LEGS_A_BATCH = 1e8  # about a second
_PRODUCTS_A_LEG = 200  # entries of a full covariance that one term updates in the time of one leg
_LEGS_A_NODE = 10  # the time of a Fourier node, for one vertex and source
_LEGS_A_PHOTON_STEP = 20
_MOST_PHOTONS_A_BATCH, _MOST_PHOTONS_BY_DEFAULT = 2**21, 3e7


@dataclass(frozen=True)
class Plan:
    samples: int
    batch_size: int
    group_size: int  # walks in each of the groups whose scatter gives a covariance's errors


@dataclass(frozen=True)
class Recipe:
    """What a job's pilots decided. Another process that is given it adds to the same sums."""

    approach: Approach
    plan: Plan
    tiling: tuple[int, int] | None  # tiles along each side, and nodes in each; None for the direct sum


class Job:
    def __init__(self, problem: Problem, recipe: Recipe | None = None, approach: Approach | None = None):
        """A job that continues another is given its ``recipe`` or, failing that, its ``approach``."""
        self.problem, settings = problem, problem.settings
        approach = recipe.approach if recipe else approach
        if approach is None or not problem.boundary.scatters:
            self.approach, self.transport = choose(problem)
        else:
            self.approach, self.transport = approach, approach.transport(problem)
        self._tiling = None
        if settings.is_field and self.transport is not None:
            self._tiling = (
                recipe.tiling and Tiling(self.transport, *recipe.tiling) if recipe else choose_tiling(self.transport)
            )
        self.is_open_ended = settings.samples is None and settings.stops_early and self.transport is not None
        self.plan = (
            recipe.plan
            if recipe
            else self._cut(_ENDLESS if self.is_open_ended else settings.samples or self._default_samples())
        )
        self.method = "direct" if self._tiling is None else "fourier"
        self.mean_obstacle = mean_obstacle(problem, by_legs=self.approach.photons is None)

    @property
    def recipe(self) -> Recipe:
        return Recipe(self.approach, self.plan, None if self._tiling is None else self._tiling.shape)

    @cached_property
    def pilot(self) -> FieldPilot:
        return run_pilot(self.transport) if self.problem.settings.is_field and self.transport else FieldPilot(1, np.inf)

    @cached_property
    def coverage(self) -> Coverage:
        photons = self.approach.photons
        return Coverage(self.problem) if photons is None else Coverage(self.problem, photons.layout, photons.per_walk)

    def undersampled(self, estimates: dict[str, Array], walks: int) -> Array:
        """Flat over the pairs."""
        if self.transport is None:
            return np.zeros(self.problem.pair_count, bool)
        if "field" in estimates:
            return self.coverage.of_field(power(estimates["field"][:, 0]), walks)
        return self.coverage.of_covariance(estimates["variance"], estimates["variance_stderr"], walks)

    def estimates(self, estimator: Estimator) -> dict[str, Array]:
        estimates = estimator.results()
        if "field" in estimates and self.problem.views.camera is not None:
            estimates["field"] = Lens(self.problem).fields(estimates["field"])
        return estimates | {"undersampled": self.undersampled(estimates, estimator.samples)}

    @property
    def walks(self) -> int:
        return self.plan.samples * self.problem.settings.realizations

    def batches(self, start: int) -> Iterator[range]:
        size = self.plan.batch_size
        return (range(n, min(n + size, self.walks)) for n in range(start, self.walks, size))

    def estimator(self) -> Estimator:
        """An empty one."""
        settings = self.problem.settings
        if self._tiling is not None and self.transport is not None:
            return FourierField(self.problem.before_lens, self.transport, self.plan.samples, self._tiling)
        if settings.is_field:
            return Field(self.problem.before_lens, self.transport, self.plan.samples)
        return Covariance(self.problem, self.transport, self.plan.group_size, self.approach.photons is not None)

    def add(self, estimator: Estimator, walks: range, seed: int) -> None:
        cut: list[int] = []
        chunks = self.transport.terms(walks, seed, estimator.views_at_a_time, cut.append) if self.transport else ()
        estimator.add(walks, chunks)
        estimator.count(len(walks), sum(cut))

    @cached_property
    def mean(self) -> Array:
        if self.mean_obstacle is None:
            try:
                mean = mean_field(self.problem)
                if seconds_left() < 0 and np.isnan(mean[-1, -1]):
                    self.mean_obstacle = "time_limit was reached before the last of its sources and wavelengths"
                return mean
            except NoLegs as refusal:
                self.mean_obstacle = refusal.cause
        return np.full((len(self.problem.settings.all_wavelengths), self.problem.pair_count), NOT_COMPUTED)

    def stricter(self, estimator: Estimator) -> Problem | None:
        """The problem with a more cautious pilot, if the run shows that this one missed something."""
        settings = self.problem.settings
        if estimator.details().get("fourier_error", 0) > settings.tolerance:
            # Rare vertices beside an edge can escape the pilot. This ends, at worst, with the direct sum.
            return replace(self.problem, settings=replace(settings, pilot_margin=settings.pilot_margin / 2))
        if self.approach.photons is not None and not settings.is_field and settings.cone_margin == CONE_MARGIN:
            # So can a sharp peak at a view that the pilot did not try. The cones are narrowed once.
            bias = judge_bias(estimator.results(), diagonal=True)
            if bias.proven > settings.allowed_bias:
                margin = CONE_MARGIN**2 * settings.allowed_bias / bias.suspected
                return replace(self.problem, settings=replace(settings, cone_margin=margin))
        return None

    def finish(self, estimator: Estimator, seed: int) -> xr.Dataset:
        provenance: dict[str, Any] = {
            "seed": seed,
            "samples": estimator.samples,
            "method": self.method,
            "cut_walks": int(estimator.state["cut_walks"]),
            "legs_checked": self.transport.audit.checked if self.transport else 0,
            "legs_missed": self.transport.audit.missed if self.transport else 0,
        } | self.approach.attributes
        mean = self.mean.copy()
        if self.mean_obstacle is not None:
            provenance |= {"mean_not_computed": self.mean_obstacle, "include_mean": 0}
        estimates = self.estimates(estimator)
        flaws.warn_of_estimates(self, estimates, estimator.samples)
        result = assemble(self.problem, estimates | {"mean": mean}, provenance | estimator.details())
        flaws.warn_after(self, result)
        return result

    def _default_samples(self) -> int:
        samples, photons = (
            self.pilot.samples if self.problem.settings.is_field else _DEFAULT_SAMPLES,
            self.approach.photons,
        )
        return (
            samples
            if photons is None
            else min(samples, int(float(f"{_MOST_PHOTONS_BY_DEFAULT / photons.per_walk:.2g}")))
        )

    def _cut(self, samples: int) -> Plan:
        problem = self.problem.before_lens
        settings, boundary = problem.settings, problem.boundary
        vertices, photons = boundary.typical_vertices, self.approach.photons
        if settings.max_depth > 0:
            vertices = min(vertices, settings.max_depth)
        sources = len(problem.sources)
        if self._tiling is None:
            products = self.problem.pair_count**2 / _PRODUCTS_A_LEG if settings.is_full_covariance else 0
            cost = vertices * (sources + len(problem.views) + products) + problem.pair_count
            # A frame has its overheads, so a batch of many may take longer.
            cost *= min(settings.frame_count, 8)
        else:
            cost = vertices * sources * self._tiling.size * _LEGS_A_NODE / 4
        slowness = 500 if boundary.has_curved_interfaces else 4 if boundary.refracts.any() else 1
        if photons is not None:
            # A walk has about one term for each view, or for all that share a cone.
            cost = _LEGS_A_PHOTON_STEP * photons.per_walk * (2 + vertices) + cost / vertices
            slowness = 1
        # Each batch pays for its FFTs, however few its walks.
        for_ffts = max(4096, len(problem.views) // 8, 1024 * settings.frame_count)
        fewest = 32 if self._tiling is None else min(for_ffts, _LARGEST_BATCH)
        batch_size = int(np.clip(_LEGS_A_BATCH / cost / slowness, fewest, _LARGEST_BATCH))
        if photons is not None:
            batch_size = min(batch_size, max(32, _MOST_PHOTONS_A_BATCH // photons.per_walk))
        if settings.stops_early:
            batch_size = min(batch_size, _LARGEST_BATCH // 4)
        if settings.is_field:
            return Plan(samples, batch_size, batch_size)
        # More groups give steadier errors, but each costs a pass over the whole matrix.
        is_large = settings.is_full_covariance and problem.pair_count > 256
        group_size = min(-(-samples // (32 if is_large else 128)), batch_size)
        if settings.stops_early:
            group_size = min(group_size, batch_size // (4 if is_large else 32))
        return Plan(samples, batch_size // group_size * group_size, group_size)
