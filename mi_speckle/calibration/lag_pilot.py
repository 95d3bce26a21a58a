"""How many lags the contrast of an exposure needs, where a flow may put a Doppler beat on g1."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import islice

from mi_speckle import tuning
from mi_speckle.deadline import pilots_are_late
from mi_speckle.film.covariance import Covariance
from mi_speckle.film.exposures import Exposures, groups_for
from mi_speckle.integrator import add_walks
from mi_speckle.paths.scattering import scattering_of
from mi_speckle.problem.problem import Problem
from mi_speckle.progress import stage
from mi_speckle.terms.estimator import PILOT_SEED, Estimator

_FEWEST_ADDED = 16
_POOLS = 16  # of neighbouring pairs, since a pilot reaches each pixel too seldom
_MOST_PATHS, _MOST_TERMS, _BLOCKS = 2**14, 2**13, 32


def most_added_lags(problem: Problem) -> int:
    pairs, most = problem.pair_count, _most_for_one_pair(problem)
    return min(most, tuning.LAG_SUMS_IN_MEMORY // (groups_for(pairs) * pairs))


def has_fewer_lags_for_its_views(problem: Problem) -> bool:
    return most_added_lags(problem) < _most_for_one_pair(problem)


def lags_to_add(estimator: Estimator, count: int) -> int:
    """The number of lags to add. It doubles until ``count`` walks show a small error, or memory is used up."""
    problem, settings = estimator.problem, estimator.problem.settings
    if not (settings.exposures and problem.built(scattering_of).motions.has_flow):
        return 0
    stage("a pilot for the lags")
    # A beat in a few pixels can escape the pilot, so some lags are added in any case, and more for a lower tolerance.
    most = most_added_lags(problem)
    added = min(most, round(_FEWEST_ADDED * max(1, 0.01 / settings.tolerance)))
    error_with = (_errors_of_paths if problem.adds_powers else _errors_of_terms)(estimator, count)
    while added < most and error_with(added) > tuning.SHARE_FOR_LAGS * settings.allowed_bias:
        added = min(most, 2 * added)
    return added


def _most_for_one_pair(problem: Problem) -> int:
    return tuning.MOST_ADDED_LAGS if problem.adds_powers else tuning.MOST_TRACED_LAGS


def _errors_of_paths(estimator: Estimator, count: int) -> Callable[[int], float]:
    settings, pairs = estimator.problem.settings, estimator.problem.pair_count
    pools, parts = min(pairs, _POOLS), islice(estimator.sample_paths(range(count), PILOT_SEED, lambda _: None), 1)
    pilot = [replace(paths, pair=paths.pair * pools // pairs).take(slice(_MOST_PATHS)) for paths in parts]

    def error_with(added: int) -> float:
        exposures = Exposures(settings.exposures, added, settings.wavelength, pools)
        sums = exposures.blank()
        for paths in pilot:
            exposures.add(sums, paths, 0)
        return float(exposures.quadrature_errors(sums).max())

    return error_with


def _errors_of_terms(estimator: Estimator, count: int) -> Callable[[int], float]:
    problem, settings = estimator.problem, estimator.problem.settings
    walks = range(max(_BLOCKS, min(count, _MOST_TERMS // problem.pair_count)))

    def error_with(added: int) -> float:
        if pilots_are_late():
            return 0.0  # the render measures it in any case
        exposures = Exposures(settings.exposures, added, settings.wavelength, problem.pair_count)
        film = Covariance(problem, estimator, len(walks) // _BLOCKS, exposures=exposures)
        add_walks(estimator, film, walks, PILOT_SEED)
        return film.details()["exposure_error"]

    return error_with
