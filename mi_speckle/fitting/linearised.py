"""One step of a fit: least squares on the renders' linear model, with the errors that the data and the walks leave.

SciPy cannot minimise the renders themselves, as their noise would pass for slopes and for convergence.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, stats

from mi_speckle.arrays import Array
from mi_speckle.fitting.curves import Curve

VAGUE = 0.3  # an uncertainty, on an unknown's own scale, beyond which the data do not determine it
_UNLIKELY = 1e-3


@dataclass
class Linearisation:
    """Of one curve. The first axis is all walks, and then all but each group."""

    curve: Curve
    values: Array  # ... x positions x columns
    slopes: Array  # the same x unknowns
    biases: Array  # some x positions x columns: systematic errors that the values may have
    factors: Array  # one for each column
    is_free: bool  # whether those are fitted, by their logarithms, after the unknowns
    errors: Array  # of the measurement: as stated, or as the last residuals suggest

    def pooled(self, earlier: Linearisation, change: Array, shares: Array) -> Linearisation:
        """With one from a short step back, which has these shares of all walks and of those with slopes."""
        slopes = self.slopes + (earlier.slopes - self.slopes) * shares[1]
        values = self.values + (earlier.values + slopes @ change - self.values) * shares[0]
        biases = self.biases + (earlier.biases - self.biases) * shares[0]
        return replace(self, values=values, slopes=slopes, biases=biases)


class Step:
    def __init__(self, parts: Sequence[Linearisation], lower: Array, upper: Array):
        """The bounds are those of the unknowns' step."""
        self._parts, self._count = parts, len(lower)
        free = [len(part.factors) * part.is_free for part in parts]
        self._factor_rows = np.split(self._count + np.arange(sum(free)), np.cumsum(free)[:-1])
        bounds = [np.append(side, np.full(sum(free), far)) for side, far in ((lower, -5), (upper, 5))]
        found = optimize.least_squares(self._damped, np.zeros(len(bounds[0])), bounds=bounds, method="dogbox")
        self.change, size = found.x, len(found.x)
        residuals, jacobian = self._residuals(found.x), found.jac[: -self._count]
        self.fitted = [self._observed(number, found.x, 0) for number in range(len(parts))]
        self._edges = np.cumsum([part.errors.size for part in parts])[:-1]

        # Each curve has walks of its own, so their jackknives add up.
        self.noise, slope_noise, model_noise = np.zeros((size, size)), np.zeros((size, size)), []
        for number, part in enumerate(parts):
            replicas = [self._replica(number, row) for row in range(1, len(part.values))]
            changes, jacobians, models = (
                np.array(side) - np.mean(side, axis=0) for side in zip(*replicas, strict=True)
            )
            share = 1 - 1 / len(replicas)
            self.noise += share * changes.T @ changes
            slope_noise += share * np.einsum("gmi,gmj->ij", jacobians, jacobians)
            model_noise.append(share * np.square(models).sum(axis=0))
            for shift in (self._shift(number, bias) for bias in part.biases):
                change = linalg.lstsq(found.jac, np.append(shift, np.zeros(self._count)))[0]
                self.noise += np.outer(change, change)
                model_noise.append(shift**2)

        self.freedom = len(residuals) - size
        self.chi_squared = float((residuals**2 / (1 + np.sum(model_noise, axis=0))).sum())
        widths = self._widths(residuals)
        self.errors = [part.errors * width for part, width in zip(parts, widths, strict=True)]
        scaled = jacobian / np.repeat(widths, [part.errors.size for part in parts])[:, None]
        self.information = scaled.T @ scaled
        # Noise in the slopes passes for information. What seems undetermined even so needs no better slopes.
        strengths, ways = linalg.eigh(self.information)
        known = ways[:, strengths > VAGUE**-2] / np.sqrt(strengths[strengths > VAGUE**-2])
        noise = known.T @ slope_noise @ known / min(widths) ** 2
        self.slope_noise = float(np.linalg.eigvalsh(noise).max(initial=0))
        spurious = self.information @ known @ noise @ known.T @ self.information
        self.information -= spurious / max(1, 2 * self.slope_noise)
        self.covariance = linalg.inv(self.information + 1e-6 * np.eye(size))

    @property
    def misfits(self) -> bool:
        """Whether stated errors cannot explain the residuals."""
        is_stated = all(part.curve.measured.errors is not None for part in self._parts)
        return is_stated and self.freedom > 0 and bool(stats.chi2.sf(self.chi_squared, self.freedom) < _UNLIKELY)

    def factors(self, number: int, change: Array) -> Array:
        part = self._parts[number]
        return part.factors * (np.exp(change[self._factor_rows[number]]) if part.is_free else 1)

    def _widths(self, residuals: Array) -> list[float]:
        """The factor on each curve's errors that its residuals call for."""
        widths = []
        for part, own in zip(self._parts, np.split(residuals, self._edges), strict=True):
            if part.curve.measured.errors is None:
                widths.append(max(float(np.sqrt(np.mean(own**2) * len(residuals) / max(self.freedom, 1))), 1e-3))
            else:
                widths.append((self.chi_squared / self.freedom) ** 0.5 if self.misfits else 1.0)
        return widths

    def _observed(self, number: int, change: Array, row: int) -> Array:
        part = self._parts[number]
        model = part.values[row] + part.slopes[row] @ change[: self._count]
        return part.curve.observed(model, self.factors(number, change))

    def _residuals(self, change: Array, replica: tuple[int, int] = (0, 0)) -> Array:
        """``replica`` is a curve, and the row of its estimates."""
        models = [self._observed(n, change, replica[1] if n == replica[0] else 0) for n in range(len(self._parts))]
        return self._in_errors([model - self._parts[n].curve.measured.values for n, model in enumerate(models)])

    def _in_errors(self, differences: list[Array]) -> Array:
        """One flat array of the differences of all curves, each divided by the error of its measurement."""
        return np.concatenate([(one / part.errors).ravel() for one, part in zip(differences, self._parts, strict=True)])

    def _shift(self, number: int, bias: Array) -> Array:
        """Of all residuals, by a bias of one curve's model."""
        part, factors = self._parts[number], self.factors(number, self.change)
        shifts = [np.zeros(other.errors.shape) for other in self._parts]
        biased, unbiased = (part.curve.observed(model, factors) for model in (part.values[0] + bias, part.values[0]))
        shifts[number] = biased - unbiased
        return self._in_errors(shifts)

    def _damped(self, change: Array, replica: tuple[int, int] = (0, 0)) -> Array:
        """What the data do not determine stays where it is."""
        return np.append(self._residuals(change, replica), change[: self._count])

    def _replica(self, number: int, row: int) -> tuple[Array, Array, Array]:
        """Without one group of one curve's walks: a further step of Gauss and Newton, the slopes, and the residuals."""
        residuals = self._damped(self.change, (number, row))
        jacobian = optimize.approx_fprime(self.change, self._damped, 1e-6, (number, row))
        return linalg.lstsq(jacobian, -residuals)[0], jacobian[: -self._count], residuals[: -self._count]
