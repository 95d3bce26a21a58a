"""What a short run tells about a field before it is rendered: the walks that it needs, and its grain."""

from __future__ import annotations

import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import download
from mi_speckle.calibration.plan import FieldPilot
from mi_speckle.film.term_count import TermCounter, effective_terms, empty_moments
from mi_speckle.progress import stage
from mi_speckle.terms.estimator import Estimator

_FEWEST_WALKS, _MOST_WALKS = 1000, 10_000_000


def run_pilot(estimator: Estimator, count: int) -> FieldPilot:
    """From ``count`` walks."""
    stage("a pilot for the field")
    problem, counter = estimator.problem, TermCounter(estimator)
    moments, scatter, by_walk = empty_moments(problem), np.zeros((4, 4)), np.zeros(count)
    for chunk in estimator.pilot_terms(range(count), views=None if problem.settings.paired else 1):
        probe = counter.probe(chunk)
        powers = probe.powers
        moments += probe.moments()
        by_walk += np.bincount(chunk.rows.walk, powers.sum(axis=1), count)
        places = np.column_stack([download(chunk.connector.vertices.position, len(powers)), np.ones(len(powers))])
        scatter += (places.T * powers.sum(axis=1)) @ places
    lit = moments[1] > 0
    if not lit.any():
        return FieldPilot(100 * tuning.FIELD_PILOT_WALKS, np.inf)
    terms = effective_terms(np.column_stack([moments[:, lit], moments.mean(axis=1)]))
    walks = problem.sources.walks_for_field(problem.views.terms_wanted, terms / count)
    needed = np.clip(walks, _FEWEST_WALKS, _MOST_WALKS)
    share = by_walk.sum() ** 2 / np.square(by_walk).sum() / count
    return FieldPilot(
        int(float(f"{needed:.2g}")),
        problem.views.pixels_a_grain(problem.settings.wavelength, scatter / scatter[3, 3]),
        float(share),
    )
