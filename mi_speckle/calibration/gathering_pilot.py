"""The walks that a sensor of many modes needs by default."""

from __future__ import annotations

import numpy as np

from mi_speckle import tuning
from mi_speckle.progress import stage
from mi_speckle.terms.estimator import PILOT_SEED, Estimator


def walks_for_gathering(estimator: Estimator, count: int) -> int:
    """For a pixel of average brightness. A pilot of ``count`` walks reaches few, so all are pooled."""
    problem = estimator.problem
    if not problem.views.is_image:
        return tuning.DEFAULT_FIBRE_WALKS
    stage("a pilot for the pixels")
    total = squares = 0.0
    for paths in estimator.sample_paths(range(count), PILOT_SEED, lambda _: None):
        powers = np.bincount(
            np.unique(paths.walk * problem.pair_count + paths.pair, return_inverse=True)[1], paths.power
        )
        total, squares = total + powers.sum(), squares + float(powers @ powers)
    wanted = tuning.WALKS_FOR_A_CELL if problem.settings.is_field else tuning.WALKS_FOR_A_PIXEL
    walks = count * wanted * problem.pair_count * squares / total**2 if total else 0
    return int(float(f"{np.clip(walks, tuning.DEFAULT_WALKS, tuning.MOST_PHOTONS_BY_DEFAULT):.2g}"))
