"""The walks that a sensor of many modes needs by default."""

from __future__ import annotations

import numpy as np

from mi_speckle import tuning
from mi_speckle.terms.estimator import PILOT_SEED, Estimator


def walks_for_gathering(estimator: Estimator) -> int:
    """For a pixel of average brightness. A pilot reaches few, so all are pooled."""
    problem = estimator.problem
    if not problem.views.is_image:
        return tuning.DEFAULT_FIBRE_WALKS
    total = squares = 0.0
    for paths in estimator.sample_paths(range(tuning.GATHERING_PILOT_WALKS), PILOT_SEED, lambda _: None):
        powers = np.bincount(
            np.unique(paths.walk * problem.pair_count + paths.pair, return_inverse=True)[1], paths.power
        )
        total, squares = total + powers.sum(), squares + float(powers @ powers)
    wanted = tuning.WALKS_FOR_A_CELL if problem.settings.is_field else tuning.WALKS_FOR_A_PIXEL
    walks = tuning.GATHERING_PILOT_WALKS * wanted * problem.pair_count * squares / total**2 if total else 0
    return int(float(f"{np.clip(walks, tuning.DEFAULT_WALKS, tuning.MOST_PHOTONS_BY_DEFAULT):.2g}"))
