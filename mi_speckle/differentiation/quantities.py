"""The quantities that can be differentiated: the sums over the paths, and their ratios.

Sums have a row for each group of walks, scaled so that each row is an estimate. Estimates are given for all groups, and
then without each group in turn, so that the jackknife finds the error of anything computed from them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mi_speckle.arrays import Array, power
from mi_speckle.film.exposures import Exposures
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.variables import VARIABLES

Sums = dict[str, Array]


class Quantity(Protocol):
    like: str  # the variable of a result whose axes it has

    def estimates(self, sums: Sums) -> Array: ...

    def adjoints(self, sums: Sums, weights: Array) -> Sums:
        """The weights W on the sums, for which Re(conj(W) dsums) is the change of Re(conj(weights) estimate).

        Each array of weights has one row for all groups, or one row for each group.
        """


def quantities_of(
    problem: Problem, shapes: dict[str, tuple[int, ...]], exposures: Exposures | None
) -> dict[str, Quantity]:
    found: dict[str, Quantity] = {name: Sum(name, shape) for name, shape in shapes.items() if name != "exposed"}
    is_full = problem.settings.is_full_covariance
    for prefix in ("", "gated_"):
        if f"{prefix}temporal_covariance" in shapes:
            found[f"{prefix}g1"] = _G1(f"{prefix}temporal_covariance", is_full)
    if is_full:
        found["intensity_correlation"] = _IntensityCorrelation()
    if exposures is not None:
        found["contrast"] = _Contrast(exposures)
    return found


def slopes_of(quantity: Quantity, sums: Sums, changes: Sums) -> Array:
    """The derivative of a quantity's estimates as ``sums`` change by ``changes``.

    It is a central difference, which is accurate because the estimates are smooth and in double precision.
    """
    sizes = [
        np.linalg.norm(part["variance"]) + np.linalg.norm(part.get(quantity.like, part.get("exposed", 0)))
        for part in (sums, changes)
    ]
    step = 1e-6 * sizes[0] / sizes[1] if all(sizes) else 1.0
    above, below = (quantity.estimates({name: sums[name] + h * changes[name] for name in sums}) for h in (step, -step))
    return (above - below) / (2 * step)


def _means(groups: Array) -> Array:
    total = groups.sum(axis=0, keepdims=True)
    return np.concatenate([total / len(groups), (total - groups) / (len(groups) - 1)])


def _over(values: Array, divisor: Array, otherwise: float = 0.0) -> Array:
    return np.where(divisor > 0, values / np.where(divisor > 0, divisor, 1), otherwise)


@dataclass
class Sum:
    like: str
    shape: tuple[int, ...]

    def estimates(self, sums: Sums) -> Array:
        return _means(sums[self.like] if VARIABLES[self.like].is_correlation else sums[self.like].real)

    def adjoints(self, sums: Sums, weights: Array) -> Sums:
        return {self.like: weights.reshape(1, *self.shape)}


class _G1:
    """The modulus of g1: |G1(t)| / G1(0), where G1(0) is the variance."""

    def __init__(self, like: str, is_full: bool):
        self.like, self._is_full = like, is_full

    def estimates(self, sums: Sums) -> Array:
        means = self._diagonal(_means(sums[self.like]))
        return _over(np.abs(means), means[:, :, :1].real, np.nan)

    def adjoints(self, sums: Sums, weights: Array) -> Sums:
        whole = sums[self.like].mean(axis=0, keepdims=True)
        mean, adjoint = self._diagonal(whole), np.zeros_like(whole)
        scaled = _over(weights.reshape(mean.shape), mean[:, :, :1].real)
        own = self._diagonal(adjoint)
        own += scaled * _over(mean, np.abs(mean))
        own[:, :, :1] -= _over((scaled * np.abs(mean)).sum(axis=2, keepdims=True), mean[:, :, :1].real)
        return {self.like: adjoint}

    def _diagonal(self, values: Array) -> Array:
        return np.einsum("gppt->gpt", values) if self._is_full else values


class _IntensityCorrelation:
    """The intensity correlation of each pair p with the first pair: |C(0, p)|^2 / (C(0, 0) C(p, p))."""

    like = "covariance"

    def estimates(self, sums: Sums) -> Array:
        first, variance = _means(sums["covariance"][:, 0]), _means(sums["variance"].real)
        return _over(power(first), variance * variance[:, :1], np.nan)

    def adjoints(self, sums: Sums, weights: Array) -> Sums:
        covariance, variance = sums["covariance"].mean(axis=0), sums["variance"].real.mean(axis=0)
        scaled, adjoint = _over(weights.ravel(), variance * variance[0]), np.zeros_like(covariance)
        adjoint[0], parts = 2 * scaled * covariance[0], scaled * power(covariance[0])
        on_variance = -_over(parts + parts.sum() * (np.arange(len(parts)) == 0), variance)
        return {"covariance": adjoint[None], "variance": on_variance[None]}


class _Contrast:
    """The contrast of exposures, from products of different groups of walks, as in ``film.exposures``."""

    like = "contrast"

    def __init__(self, exposures: Exposures):
        self._exposures = exposures

    def estimates(self, sums: Sums) -> Array:
        return self._exposures.contrasts(sums["exposed"])

    def adjoints(self, sums: Sums, weights: Array) -> Sums:
        groups, contrast = sums["exposed"][..., 0], np.nan_to_num(self.estimates(sums)[0])
        total = groups.sum(axis=0)
        at_once = (power(total) - power(groups).sum(axis=0))[:, :1]
        on_squares = _over(_over(weights.reshape(contrast.shape), 2 * contrast), at_once)
        on_products = on_squares @ self._exposures.weights
        on_products[:, 0] -= (on_squares * contrast**2).sum(axis=1)
        return {"exposed": (2 * len(groups) * on_products * (total - groups))[..., None]}
