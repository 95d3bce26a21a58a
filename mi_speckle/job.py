"""A problem made ready to run: its transport, its estimator, and its walks cut into batches.

All of it depends on the problem alone, so any process that builds the job gets the same batches.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from .arrays import Array
from .errors import warn
from .estimators.covariance import Covariance
from .estimators.estimator import Estimator
from .estimators.field import Field
from .estimators.field_pilot import FieldPilot, run_pilot
from .estimators.fourier_field import FourierField
from .estimators.lens import Lens
from .estimators.mean import mean_field
from .estimators.tiling import choose_tiling
from .model.problem import Problem
from .result import assemble
from .transport.transport import Transport

_DEFAULT_SAMPLES = 20_000
_ENDLESS = 2**50
_LARGEST_BATCH = 2**17
_LEGS_A_BATCH = 1e8  # about a second
_PRODUCTS_A_LEG = 200  # entries of a full covariance that one term updates in the time of one leg
_LEGS_A_NODE = 10  # the time of a Fourier node, for one vertex and source
_FEWEST_TERMS = 100


@dataclass(frozen=True)
class Plan:
    samples: int
    batch_size: int
    group_size: int  # walks in each of the groups whose scatter gives a covariance's errors


class Job:
    def __init__(self, problem: Problem):
        self.problem, settings, boundary = problem, problem.settings, problem.boundary
        scatters = (boundary.sigma_t * boundary.albedo * boundary.volumes).any()
        self.transport = Transport(problem.before_lens) if scatters else None
        self.pilot = FieldPilot(1, np.inf)
        self._tiling = None
        if settings.is_field and self.transport is not None:
            self.pilot, self._tiling = run_pilot(self.transport), choose_tiling(self.transport)
        if self.pilot.pixels_a_grain < 1:
            warn(
                f"A speckle grain is {self.pilot.pixels_a_grain:.2g} pixels wide, so neighbouring pixels are "
                "independent and the image looks like noise. Narrow the field of view, or use more pixels."
            )
        default = self.pilot.samples if settings.is_field else _DEFAULT_SAMPLES
        self.is_open_ended = settings.samples is None and settings.stops_early and self.transport is not None
        self.plan = self._cut(_ENDLESS if self.is_open_ended else settings.samples or default)
        self.method = "direct" if self._tiling is None else "fourier"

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
        return Covariance(self.problem, self.transport, self.plan.group_size)

    def add(self, estimator: Estimator, walks: range, seed: int) -> None:
        cut: list[int] = []
        chunks = self.transport.terms(walks, seed, estimator.views_at_a_time, cut.append) if self.transport else ()
        estimator.add(walks, chunks)
        estimator.count(len(walks), sum(cut))

    @cached_property
    def mean(self) -> Array:
        return mean_field(self.problem)

    def finish(self, estimator: Estimator, seed: int) -> xr.Dataset:
        provenance: dict[str, Any] = {
            "seed": seed,
            "samples": estimator.samples,
            "method": self.method,
            "cut_walks": int(estimator.state["cut_walks"]),
            "legs_checked": self.transport.audit.checked if self.transport else 0,
            "legs_missed": self.transport.audit.missed if self.transport else 0,
        }
        estimates = estimator.results()
        if "field" in estimates and self.problem.views.camera is not None:
            estimates["field"] = Lens(self.problem).fields(estimates["field"])
        result = assemble(self.problem, estimates | {"mean": self.mean.copy()}, provenance | estimator.details())
        self._warn_of_flaws(result)
        return result

    def _cut(self, samples: int) -> Plan:
        problem = self.problem.before_lens
        settings, boundary = problem.settings, problem.boundary
        vertices = min(1 + boundary.mean_optical_chord, 1 / max(1 - boundary.albedo.max(), 1e-9))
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
        # Each batch pays for its FFTs, however few its walks.
        for_ffts = max(4096, len(problem.views) // 8, 1024 * settings.frame_count)
        fewest = 32 if self._tiling is None else min(for_ffts, _LARGEST_BATCH)
        batch_size = int(np.clip(_LEGS_A_BATCH / cost / slowness, fewest, _LARGEST_BATCH))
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

    def _warn_of_flaws(self, result: xr.Dataset) -> None:
        settings, attrs = self.problem.settings, result.attrs
        if attrs["cut_walks"]:
            warn(
                f"{attrs['cut_walks']} walks were cut short, so the result is too low. "
                "Lower the albedo or optical depth."
            )
        if attrs.get("fourier_error", 0) > settings.tolerance:
            warn(
                f"The Fourier sum is off by about {attrs['fourier_error']:.1%}, more than its pilot foresaw. "
                "Lower tolerance, or set method to direct."
            )
        light = result["effective_terms" if settings.is_field else "variance"]
        is_aimed = self.problem.sources.has_beams or self.problem.views.camera is not None
        if self.transport is not None and is_aimed and not light.any():
            warn("No scattered light reaches the views. Check that each beam, and the camera's view, meets a medium.")
        elif settings.is_field and self.transport is not None and light.min() < _FEWEST_TERMS:
            terms, mend = float(light.min()), f"{self.pilot.samples:,}, or leave it out"
            if terms and attrs["samples"] >= self.pilot.samples:
                mend = f"{attrs['samples'] * 2 * _FEWEST_TERMS / terms:.1e}"
            warn(
                f"The field has only {terms:.0f} effective terms, too few for Gaussian speckle. "
                f"Set samples to {mend}; 0 terms means no light."
            )
