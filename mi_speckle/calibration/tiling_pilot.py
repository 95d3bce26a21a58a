"""The choice of a tiling for a Fourier image, by its error on a pilot's terms."""

from __future__ import annotations

from itertools import product

import numpy as np

from mi_speckle import tuning
from mi_speckle.film.nufft.tiling import Tiling, worst_error
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.terms import Terms

_ORDERS = (1, 2, 3, 4, 6)
_MOST_PILOT_ROWS = 50_000


def choose_tiling(estimator: Estimator) -> Tiling | None:
    """The cheapest tiling that keeps the tolerance; None where only the direct sum does, or is as quick."""
    problem = estimator.problem
    views, settings = problem.views, problem.settings
    if settings.method == "direct" or views.grid is None or views.is_point[0] or len(views) < 4 * tuning.PIXELS_A_NODE:
        return None
    pilot: list[Terms] = []
    for terms in estimator.pilot_terms(range(tuning.TILING_PILOT_WALKS), views=1):
        pilot.append(terms)
        if sum(terms.rows.size for terms in pilot) > _MOST_PILOT_ROWS:
            break
    shapes = sorted(product((2**n for n in range(10)), _ORDERS), key=lambda shape: (shape[0] * shape[1], shape[1]))
    tried = set()
    for tiles, order in shapes:
        tiling = Tiling(estimator, tiles, order)
        if tiling.size * tuning.PIXELS_A_NODE > len(views) or (tiling.size, order) in tried:
            continue
        tried.add((tiling.size, order))
        errors = sum((tiling.errors(terms) for terms in pilot), np.zeros((2, len(problem.sources))))
        if worst_error(errors) <= settings.pilot_margin * settings.tolerance:
            return tiling
    return None
