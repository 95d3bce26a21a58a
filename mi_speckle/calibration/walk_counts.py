"""The pilots that find how many walks a field, a matrix or an image of powers needs by default.

A walk adds about two parts of rank one to a matrix of sources x views. So the variance of the matrix's eigenvalues is
too large by the factor 1 + (its larger side) / (the effective walks).
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import download
from mi_speckle.calibration.plan import Approach, FieldPilot
from mi_speckle.film.term_count import TermCounter, effective_terms, empty_moments
from mi_speckle.problem.problem import Problem
from mi_speckle.progress import stage
from mi_speckle.terms.estimator import PILOT_SEED, Estimator

_FEWEST_WALKS, _MOST_WALKS = 1000, 10_000_000
_MOST_VALUES = 2**25  # vertices x sources, after which a pilot ends


def run_pilot(estimator: Estimator, count: int) -> FieldPilot:
    """Runs ``count`` walks to find the number of walks that a field needs, and the size of its grains."""
    stage("a pilot for the field")
    problem, counter = estimator.problem, TermCounter(estimator)
    moments, scatter, parts, values = empty_moments(problem), np.zeros((4, 4)), [], 0
    for chunk in estimator.pilot_terms(range(count), views=None if problem.settings.paired else 1):
        counted = counter.powers_of(chunk)
        powers = counted.totals
        moments += counted.moments()
        parts.append(np.bincount(chunk.rows.first, powers))  # the terms that share a first vertex
        places = np.column_stack([download(chunk.connector.vertices.position, len(powers)), np.ones(len(powers))])
        scatter += (places.T * powers) @ places
        if (values := values + len(powers) * len(problem.sources)) > _MOST_VALUES:
            count = int(chunk.rows.walk[-1]) + 1
            break
    lit = moments[1] > 0
    if not lit.any():
        return FieldPilot(100 * tuning.FIELD_PILOT_WALKS, np.inf)
    terms = effective_terms(np.column_stack([moments[:, lit], moments.mean(axis=1)]))
    walks = problem.sources.walks_for_field(problem.views.terms_wanted, terms / count)
    by_first_vertex = np.concatenate(parts)
    share = by_first_vertex.sum() ** 2 / np.square(by_first_vertex).sum() / count
    # A walk of many photons may hold many independent terms.
    needed = np.clip(walks, max(_FEWEST_WALKS / max(share, 1), 32), _MOST_WALKS)
    pixels_a_grain = problem.views.pixels_a_grain(problem.settings.wavelength, scatter / scatter[3, 3])
    return FieldPilot(int(float(f"{needed:.2g}")), pixels_a_grain, float(share))


def excess_of_one_walk(problem: Problem, pilot: FieldPilot) -> float:
    """The relative excess variance of a matrix's eigenvalues, times the number of walks; 0 if there is no matrix."""
    sources, views = _sides(problem, pilot)
    settings = problem.settings
    if not settings.is_field or settings.paired or min(sources, len(problem.views)) < tuning.LEAST_MATRIX:
        return 0.0
    return max(sources, views) / pilot.effective_share


def walks_for_matrix(problem: Problem, pilot: FieldPilot) -> int:
    """The number of walks that a matrix needs by default; 0 for a few large images, which are seldom a matrix."""
    sides = _sides(problem, pilot)
    walks = excess_of_one_walk(problem, pilot) / tuning.EIGENVALUE_EXCESS
    return int(float(f"{walks:.2g}")) if max(sides) <= tuning.MOST_OBLONG_MATRIX * min(sides) else 0


def with_fewer_singles(problem: Problem, approach: Approach) -> Approach:
    """The approach with lower chances for single scattering, if the result is a large matrix.

    In a direct sum each such term costs a pass over all pairs. The best chance is proportional to 1 / sqrt(cost).
    """
    legs, sides = approach.legs, (len(problem.before_optics.sources), len(problem.before_optics.views))
    if legs is None or legs.roulette is None or problem.settings.paired or min(sides) < tuning.LEAST_THINNED_MATRIX:
        return approach
    share = tuning.SINGLES_OF_A_MATRIX * (sum(sides) / (sides[0] * sides[1]) + 1 / tuning.ENTRIES_A_LEG) ** 0.5
    return replace(approach, legs=replace(legs, roulette=replace(legs.roulette, single_share=share)))


def _sides(problem: Problem, pilot: FieldPilot) -> tuple[float, float]:
    """The numbers of independent sources and views. The pixels within one speckle grain count as one view."""
    views = problem.views
    sources = min(len(problem.sources), len(problem.before_optics.sources))
    return sources, len(views) / (max(pilot.pixels_a_grain, 1) ** 2 if views.grid else 1)


def walks_for_gathering(estimator: Estimator, count: int) -> int:
    """The number of walks that a sensor of many modes needs, for a pixel of average brightness.

    A pilot of ``count`` walks reaches few pixels, so all pixels are pooled.
    """
    problem = estimator.problem
    if not problem.views.terms_wanted:
        return tuning.DEFAULT_FIBRE_WALKS
    stage("a pilot for the pixels")
    total = squares = 0.0
    for paths in estimator.sample_paths(range(count), PILOT_SEED, lambda _: None):
        sample = np.unique(paths.walk * problem.pair_count + paths.pair, return_inverse=True)[1]
        powers = np.bincount(sample, paths.power)
        total, squares = total + powers.sum(), squares + float(powers @ powers)
    walks = count * problem.views.terms_wanted * problem.pair_count * squares / total**2 if total else 0
    return int(float(f"{np.clip(walks, tuning.DEFAULT_WALKS, tuning.MOST_PHOTONS_BY_DEFAULT):.2g}"))
