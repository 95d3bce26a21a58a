"""How sharply particles scatter: the mean cosine g, and the mean of the phase function over the same directions."""

from __future__ import annotations

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.media.amplitudes import ANGLES, interval_masses
from mi_speckle.media.medium import Medium, ParticleType
from mi_speckle.media.phase_functions import StockPhase


def lobe_of(medium: Medium, dimension: int) -> Array:
    return np.sum([kind.mean_share * lobe_of_type(kind, dimension) for kind in medium.types], axis=0)


def lobe_of_type(kind: ParticleType, dimension: int) -> Array:
    if kind.amplitude is not None:
        values = kind.amplitude.values
    elif kind.stock["type"] in ("hg", "isotropic"):
        g = kind.stock.get("g", 0)
        values = (1 + g * g - 2 * g * np.cos(ANGLES)) ** (-dimension / 4)
    else:
        values = StockPhase(kind.stock).tabulated()
    masses = interval_masses(values, dimension)
    masses /= masses.sum()
    return np.array([masses @ np.cos(ANGLES[1:]), masses @ (masses / interval_masses(np.ones(len(ANGLES)), dimension))])
