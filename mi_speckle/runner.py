"""Runs a problem's walks in batches and gathers the result."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import xarray as xr
from tqdm.auto import tqdm

from .errors import warn
from .estimators.covariance import Covariance, Variance
from .estimators.field import Field
from .estimators.mean import mean_field
from .model.problem import Problem
from .result import assemble
from .transport.legs.audit import Audit
from .transport.terms import Transport

_LARGEST_BATCH = 2**17
_LEGS_A_BATCH = 1e8  # about a second
_PRODUCTS_A_LEG = 200  # entries of a full covariance that one term updates in the time of one leg


@dataclass(frozen=True)
class Plan:
    """How the walks are cut up. It depends on the problem alone, so a seed fixes the result."""

    walks: int
    batch_size: int
    group_size: int

    def batches(self) -> list[range]:
        return [range(n, min(n + self.batch_size, self.walks)) for n in range(0, self.walks, self.batch_size)]


def plan_batches(problem: Problem) -> Plan:
    settings, boundary = problem.settings, problem.boundary
    vertices = min(1 + boundary.mean_optical_chord, 1 / max(1 - boundary.albedo.max(), 1e-9))
    if settings.max_depth > 0:
        vertices = min(vertices, settings.max_depth)
    full = settings.is_full_covariance
    products = problem.pair_count**2 / _PRODUCTS_A_LEG if full else 0
    cost = vertices * (len(problem.sources) + len(problem.views) + products) + problem.pair_count
    batch_size = int(np.clip(_LEGS_A_BATCH / cost, 256, _LARGEST_BATCH))
    if settings.is_field:
        return Plan(settings.samples * settings.realizations, batch_size, settings.samples)
    # More groups give steadier errors, but each costs a pass over the whole matrix.
    groups = 32 if full and problem.pair_count > 256 else 128
    group_size = min(-(-settings.samples // groups), batch_size)
    return Plan(settings.samples, batch_size // group_size * group_size, group_size)


def run(problem: Problem, seed: int, progress: bool | None) -> xr.Dataset:
    settings, boundary = problem.settings, problem.boundary
    plan = plan_batches(problem)
    estimator: Field | Covariance | Variance
    if settings.is_field:
        estimator = Field(problem)
    else:
        estimator = (Covariance if settings.entries == "all" else Variance)(problem, plan.group_size)
    scatters = (boundary.sigma_t * boundary.albedo * boundary.volumes).any()
    transport = Transport(problem, seed) if scatters else None
    mean = mean_field(problem)
    hidden = None if progress is None else not progress
    with tqdm(total=plan.walks, unit=" walks", unit_scale=True, disable=hidden, leave=False) as bar:
        for walks in plan.batches():
            estimator.add(walks, transport.terms(walks) if transport else ())
            bar.update(len(walks))
    cut_walks = transport.cut_walks if transport else 0
    if cut_walks:
        warn(f"{cut_walks} walks were cut short, so the result is too low. Lower the albedo or optical depth.")
    audit = transport.audit if transport else Audit()
    provenance = {"seed": seed, "cut_walks": cut_walks, "legs_checked": audit.checked, "legs_missed": audit.missed}
    return assemble(problem, estimator.results() | {"mean": mean}, provenance)
