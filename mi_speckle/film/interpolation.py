"""Polynomials through a few nodes."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from mi_speckle.arrays import Array


def node_weights(nodes: Array, points: Array) -> Array:
    """Points x nodes: what each node's value counts at each point."""
    if len(nodes) == 1:
        return np.ones((len(points), 1))
    # SciPy would multiply the gaps in a random order, which changes the last digits from run to run.
    gaps = nodes[:, None] - nodes + np.eye(len(nodes))
    sizes = np.log(np.abs(gaps)).sum(axis=1)
    barycentric = np.sign(gaps).prod(axis=1) * np.exp(sizes.min() - sizes)
    return BarycentricInterpolator(nodes, np.eye(len(nodes)), wi=barycentric)(points)
