"""The single-scattering covariance as a volume integral, by quadrature on Sobol' points.

Such points suit any shape, and leave an oscillation that they cannot resolve as a small, measurable error
rather than as an alias. Several fixed scramblings of them give that measure.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.stats import qmc

from mi_speckle.arrays import Array
from mi_speckle.calibration.leg_pilots import tune_legs
from mi_speckle.errors import warn
from mi_speckle.estimators.next_event import NextEventEstimator
from mi_speckle.film.covariance import Covariance
from mi_speckle.geometry.sampling import oriented_bounding_box
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.variables import Variable
from mi_speckle.run.coverage import has_few_walks
from mi_speckle.terms.terms import Terms

_RULES = 8
_FIRST_NODES, _MOST_NODES = 2**10, 2**19
_MOST_WORK = 4e9  # nodes x pairs


def single_scattering_estimates(problem: Problem, tolerance: float) -> tuple[dict[str, Array], int]:
    """The variables of a result, and the number of nodes. It aims for 3 x (relative error) <= ``tolerance``."""
    settings, boundary, pairs = problem.settings, problem.boundary, problem.pair_count
    regions = np.flatnonzero(boundary.sigma_t * boundary.albedo * boundary.volumes).tolist()
    estimator = NextEventEstimator(problem.before_optics, tune_legs(problem.before_optics)) if regions else None
    rules = [qmc.Sobol(boundary.dimension + 1, seed=number) for number in range(_RULES)]
    films = [Covariance(problem, estimator, block_size=_MOST_NODES) for _ in rules]
    work_a_frame = max(pairs, problem.before_optics.pair_count) + settings.is_full_covariance * pairs**2 / 200
    work = work_a_frame * settings.frame_count

    def terms_at(places: Array) -> Iterator[Terms]:
        for region in regions:
            assert estimator is not None
            corner, *edges = oriented_bounding_box(boundary, region)[: 1 + boundary.dimension]
            volume = float(np.linalg.norm(edges, axis=1).prod())
            yield from estimator.single_terms(region, corner + places[:, 1:] @ edges, places[:, 0], volume)

    nodes = 0
    while True:
        fresh = nodes or _FIRST_NODES
        for film, rule in zip(films, rules, strict=True):
            film.add(range(fresh), terms_at(rule.random(fresh)))
        nodes += fresh
        estimates = _pooled([film.results() for film in films])
        worst = 3 * _largest_error(estimates, settings)
        if worst <= tolerance or nodes >= _MOST_NODES or nodes * _RULES * work > _MOST_WORK:
            break
    if worst > tolerance:
        warn(f"single_scattering is good to only {worst:.1%}; see its errors. For more, render with max_depth=1.")
    estimates["undersampled"] = np.zeros(pairs, bool)
    if settings.gates:
        estimates["gated_undersampled"] = has_few_walks(estimates["gated_variance"], estimates["gated_variance_stderr"])
    return estimates, nodes * _RULES


def _pooled(results: list[dict[str, Array]]) -> dict[str, Array]:
    """The mean over the rules, with the standard error from their scatter."""
    estimates = {}
    for name in (name for name in results[0] if not name.endswith("_stderr")):
        values = np.array([result[name] for result in results])
        estimates[name], estimates[f"{name}_stderr"] = values.mean(axis=0), values.std(axis=0, ddof=1) / _RULES**0.5
    return estimates


def _largest_error(estimates: dict[str, Array], settings: Settings) -> float:
    """The largest standard error of any entry, relative to the entry's two variances or to its gate's variance."""

    def of(variable: Variable) -> float:
        variance = estimates["gated_variance" if variable.is_gated else "variance"]
        variance = np.where(variance > 0, variance, 1)
        scale = np.sqrt(np.outer(variance, variance)) if settings.is_matrix(variable) else variance
        return float(np.max(estimates[f"{variable.name}_stderr"] / scale))

    return max(map(of, settings.variables))
