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
_SOURCES_A_NODE = 3  # whose transforms take as long as the node's legs
_FEW_LAUNCHERS = 64  # more lie among the particles, where no wave is plane across a tile


def choose_tiling(estimator: Estimator) -> Tiling | None:
    """The cheapest tiling that keeps the tolerance; None where only the direct sum does, or is as quick."""
    problem = estimator.problem
    views, settings = problem.views, problem.settings
    if settings.method == "direct" or views.grid is None or len(views) < 4 * tuning.PIXELS_A_NODE:
        return None
    most_nodes, sources = len(views) / tuning.PIXELS_A_NODE, len(problem.sources)
    if sources >= tuning.LEAST_MATRIX:  # each needs its own transforms, while a matrix product shares the legs
        most_nodes *= (1 + sources / tuning.ENTRIES_A_LEG) / (1 + sources / _SOURCES_A_NODE)
    if most_nodes < 1 or (views.is_point[0] and len(views.launching_rows(problem.boundary)) > _FEW_LAUNCHERS):
        return None
    pilot: list[Terms] = []
    for terms in estimator.pilot_terms(range(tuning.TILING_PILOT_WALKS), views=1):
        pilot.append(terms)
        if sum(terms.rows.size for terms in pilot) > min(_MOST_PILOT_ROWS, tuning.LEGS_IN_MEMORY / sources):
            break
    shapes = sorted(product((2**n for n in range(10)), _ORDERS), key=lambda shape: (shape[0] * shape[1], shape[1]))
    tried = set()
    for tiles, order in shapes:
        tiling = Tiling(estimator, tiles, order)
        if tiling.size > most_nodes or (tiling.size, order) in tried:
            continue
        tried.add((tiling.size, order))
        errors = sum((tiling.errors(terms) for terms in pilot), np.zeros((2, len(problem.sources))))
        if worst_error(errors) <= settings.pilot_margin * settings.tolerance:
            return tiling
    return None
