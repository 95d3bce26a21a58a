"""How many lags the contrast of an exposure needs, where a flow may put a Doppler beat on g1."""

from __future__ import annotations

from dataclasses import replace

from mi_speckle import tuning
from mi_speckle.film.exposures import Exposures, groups_for
from mi_speckle.progress import stage
from mi_speckle.terms.estimator import PILOT_SEED, Estimator

_FEWEST_ADDED = 16
_POOLS = 16  # of neighbouring pairs, since a pilot reaches each pixel too seldom
_MOST_PATHS = 2**14


def most_added_lags(pairs: int) -> int:
    return min(tuning.MOST_ADDED_LAGS, tuning.LAG_SUMS_IN_MEMORY // (groups_for(pairs) * pairs))


def lags_to_add(estimator: Estimator, count: int) -> int:
    """They are doubled until the integral over ``count`` walks has a small error, or memory is used up."""
    problem = estimator.problem
    settings, pairs = problem.settings, problem.pair_count
    if not (settings.exposures and any(kind.motion.top_speed for m in problem.boundary.media for kind in m.types)):
        return 0
    most = most_added_lags(pairs)
    # A beat in a few pixels can escape the pilot, so some lags are added in any case, and more for a lower tolerance.
    added = min(most, round(_FEWEST_ADDED * max(1, 0.01 / settings.tolerance)))
    stage("a pilot for the lags")
    paths = next(estimator.sample_paths(range(count), PILOT_SEED, lambda _: None), None)
    if paths is None:
        return added
    pools, paths = min(pairs, _POOLS), paths.take(slice(_MOST_PATHS))
    paths = replace(paths, pair=paths.pair * pools // pairs)
    while added < most:
        exposures = Exposures(settings.exposures, added, settings.wavelength, pools)
        exposures.add(sums := exposures.blank(), paths, 0)
        if exposures.quadrature_errors(sums).max() <= tuning.SHARE_FOR_LAGS * settings.allowed_bias:
            break
        added = min(most, 2 * added)
    return added
