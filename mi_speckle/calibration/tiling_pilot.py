"""The choice of a tiling for an image, by its error on a pilot's terms."""

from __future__ import annotations

from itertools import product

import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import spaced_indices
from mi_speckle.calibration.costs import pilot_size
from mi_speckle.estimators.next_event import NextEventEstimator
from mi_speckle.film.nufft.tiling import Tiling
from mi_speckle.film.separable import SeparableTiling
from mi_speckle.film.tiles import worst_error
from mi_speckle.progress import stage
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.terms import Terms

_ORDERS = (1, 2, 3, 4, 6)
_MOST_PILOT_ROWS = 50_000
_SOURCES_A_NODE = 3  # whose transforms take as long as the node's legs
_SEPARABLE_TILES = (1, 2, 3, 4, 5, 6, 8, 11, 16, 22)
_PILOT_TILES = 5
_MISFIT_CAUTION = 4  # a small pilot sees few of them, and they tend to be the dearest rows
_PIXELS_A_SEPARABLE_NODE = 4  # with fewer, the direct sum is as quick
_FEW_LAUNCHERS = 64  # more lie among the particles, where no wave is plane across a tile


def choose_tiling(estimator: Estimator, seconds_a_walk: float) -> Tiling | SeparableTiling | None:
    """The cheapest tiling that keeps the tolerance; None where only the direct sum does, or is as quick."""
    problem = estimator.problem
    views, settings = problem.views, problem.settings
    if settings.method == "direct" or views.grid is None or len(views) < 4 * tuning.PIXELS_A_NODE:
        return None
    stage("a pilot for the image's tiles")
    is_defocused = views.defocus_phase(settings.wavelength) > tuning.SEPARABLE_DEFOCUS
    if is_defocused and isinstance(estimator, NextEventEstimator) and (separable := _separable_tiling(estimator)):
        return separable
    most_nodes, sources = len(views) / tuning.PIXELS_A_NODE, len(problem.sources)
    if sources >= tuning.LEAST_MATRIX:  # each needs its own transforms, while a matrix product shares the legs
        most_nodes *= (1 + sources / tuning.ENTRIES_A_LEG) / (1 + sources / _SOURCES_A_NODE)
    if most_nodes < 1 or (views.is_point[0] and len(views.launching_rows(problem.boundary)) > _FEW_LAUNCHERS):
        return None
    pilot: list[Terms] = []
    for terms in estimator.pilot_terms(range(pilot_size(problem, tuning.TILING_PILOT_WALKS, seconds_a_walk)), views=1):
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


def _separable_tiling(estimator: Estimator) -> SeparableTiling | None:
    views, settings, sources = estimator.problem.views, estimator.problem.settings, len(estimator.problem.sources)
    pilot: Terms | None = None
    best, least_cost = None, len(views) / (sources * _PIXELS_A_SEPARABLE_NODE)
    for tiles in _SEPARABLE_TILES:
        tiling = SeparableTiling(estimator, tiles)
        if tiling.size > least_cost:
            break
        if pilot is None:
            chunks = estimator.pilot_terms(range(tuning.SEPARABLE_PILOT_WALKS), views=tiling.legs_a_tile * sources)
            if (pilot := next(chunks, None)) is None:
                break
            pilot = estimator.frames.farthest(pilot)
        fits = [tiling.fit(pilot, number) for number in spaced_indices(len(tiling.tiles), _PILOT_TILES)]
        # A row that does not fit is traced at every pixel.
        misfits = np.mean([len(fit.misfits) for fit in fits])
        cost = tiling.size + _MISFIT_CAUTION * len(views) * misfits / pilot.rows.size
        error = worst_error(np.sum([fit.errors for fit in fits], axis=0))
        if error <= settings.pilot_margin * settings.tolerance and cost < least_cost:
            best, least_cost = tiling, cost
    return best
