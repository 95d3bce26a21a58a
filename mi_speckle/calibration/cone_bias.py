"""What the biases in a covariance's results amount to."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mi_speckle.arrays import Array

_WORST_ERROR = 0.2  # of a variance whose bias is still judged


@dataclass(frozen=True)
class ConeBias:
    """Each entry is relative to its two variances."""

    proven: float  # the most by which any exceeds what noise could explain
    suspected: float  # the largest of those that noise cannot explain, with its standard error added
    noise: float  # typical


def judge_bias(estimates: Mapping[str, Array], diagonal: bool = False) -> ConeBias:
    """``estimates`` are flat over the pairs. With ``diagonal``, only the variance is judged."""
    variance = estimates["variance"]
    lit = estimates["variance_stderr"] < _WORST_ERROR * variance
    if not lit.any():
        return ConeBias(0.0, 0.0, np.inf)
    scale = np.where(lit, 1 / np.where(lit, variance, 1), 0)
    proven = suspected = 0.0
    for name in ["variance_bias"] if diagonal else [name for name in estimates if name.endswith("_bias")]:
        is_matrix = "covariance" in estimates and "covariance" in name
        scales = np.sqrt(np.outer(scale, scale)) if is_matrix else scale
        bias, noise = np.abs(estimates[name]) * scales, estimates[f"{name}_stderr"] * scales
        # Among more entries, chance goes further.
        excess = bias - (2 + np.sqrt(2 * np.log(bias.size + 1))) * noise
        proven = max(proven, float(excess.max()))
        suspected = max(suspected, float((bias + noise).max(where=excess > 0, initial=0)))
    return ConeBias(proven, suspected, float(np.median((estimates["variance_bias_stderr"] * scale)[lit])))
