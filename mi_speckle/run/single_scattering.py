"""The single-scattering covariance as a volume integral, by quadrature on Sobol' points.

Such points suit any shape, and leave an oscillation that they cannot resolve as a small, measurable error
rather than as an alias. Several fixed scramblings of them give that measure.
"""

from __future__ import annotations

import numpy as np
from scipy.stats import qmc

from mi_speckle.arrays import Array, power
from mi_speckle.calibration.leg_pilots import tune_legs
from mi_speckle.errors import warn
from mi_speckle.estimators.next_event import NextEventEstimator
from mi_speckle.geometry.volume_points import snug_box
from mi_speckle.problem.problem import Problem

_RULES = 8
_FIRST_NODES, _MOST_NODES = 2**10, 2**19
_ENTRIES_IN_MEMORY = 2**22
_MOST_WORK = 4e9  # nodes x pairs


def single_scattering_estimates(problem: Problem, tolerance: float) -> tuple[dict[str, Array], int]:
    """The variables of a result, and the number of nodes. It aims for three errors within ``tolerance``."""
    boundary, pairs, full = problem.boundary, problem.pair_count, problem.settings.is_full_covariance
    regions = np.flatnonzero(boundary.sigma_t * boundary.albedo * boundary.volumes).tolist()
    estimator = NextEventEstimator(problem.before_optics, tune_legs(problem.before_optics)) if regions else None
    optics = problem.views.optics(problem)
    rules = [qmc.Sobol(boundary.dimension + 1, seed=number) for number in range(_RULES)]
    sums = np.zeros((_RULES, pairs, pairs) if full else (_RULES, pairs), complex if full else float)
    load = (len(problem.sources) + len(problem.before_optics.views)) * (estimator.views.load if estimator else 1)
    step, nodes = max(1, int(_ENTRIES_IN_MEMORY / (pairs + problem.before_optics.pair_count + load))), 0
    work = max(pairs, problem.before_optics.pair_count) + full * pairs**2 / 200
    while True:
        fresh = nodes or _FIRST_NODES
        for total, rule in zip(sums, rules, strict=True):
            places = rule.random(fresh)
            for region in regions:
                assert estimator is not None
                box = snug_box(boundary, region)
                edges = box[1 : 1 + boundary.dimension]
                for part in np.array_split(places, -(-fresh // step)):
                    terms = estimator.single_terms(region, box[0] + part[:, 1:] @ edges, part[:, 0])
                    terms = terms if optics is None else optics.pairs(terms, problem.settings.wavelength)
                    total += np.linalg.norm(edges, axis=1).prod() * (
                        terms.T @ terms.conj() if full else power(terms).sum(0, dtype=float)
                    )
        nodes += fresh
        estimate, error = sums.mean(axis=0) / nodes, sums.std(axis=0, ddof=1) / nodes / np.sqrt(_RULES)
        variance = (estimate.diagonal() if full else estimate).real.copy()
        scale = np.sqrt(np.outer(variance, variance)) if full else variance
        worst = 3 * np.max(error / np.where(scale > 0, scale, 1))
        if worst <= tolerance or nodes >= _MOST_NODES or nodes * _RULES * work > _MOST_WORK:
            break
    if worst > tolerance:
        warn(f"single_scattering is good to only {worst:.1%}; see its errors. For more, render with max_depth=1.")
    estimates = {"variance": variance, "variance_stderr": (error.diagonal() if full else error).copy()}
    return estimates | ({"covariance": estimate, "covariance_stderr": error} if full else {}), nodes * _RULES
