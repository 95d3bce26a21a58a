"""One step of a fit: least squares on a linear model of the renders, with the errors from the data and the walks.

SciPy cannot minimise the renders directly, because it would mistake their noise for slopes and for convergence.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, optimize, stats

from mi_speckle.arrays import Array
from mi_speckle.fitting.curves import Curve

UNDETERMINED = 0.3  # the data do not determine a scaled variable whose uncertainty is larger
_MIN_P_VALUE = 1e-3


@dataclass
class Linearisation:
    """The linear model of one curve. Estimate 0 is from all groups of walks, and estimate n is without group n."""

    curve: Curve
    values: Array  # estimates x positions x columns
    slopes: Array  # estimates x positions x columns x unknowns: derivatives with respect to the scaled variables
    biases: Array  # kinds of bias x positions x columns: systematic errors that the values may have
    factors: Array  # one for each column, such as beta
    is_free: bool  # whether the factors are fitted; their logarithms then follow the unknowns in a step
    errors: Array  # positions x columns: the measurement's errors, as stated or as estimated from the last residuals

    def pooled(self, earlier: Linearisation, change: Array, shares: Array) -> Linearisation:
        """The weighted mean of this model and an earlier model, which was made a short step ``change`` before.

        ``shares`` holds the earlier model's share of all walks, and its share of the walks that gave slopes.
        """
        slopes = self.slopes + (earlier.slopes - self.slopes) * shares[1]
        values = self.values + (earlier.values + slopes @ change - self.values) * shares[0]
        biases = self.biases + (earlier.biases - self.biases) * shares[0]
        return replace(self, values=values, slopes=slopes, biases=biases)


class Step:
    """The least-squares solution for the linear models of all curves.

    ``change`` holds the steps of the scaled variables, and then those of the logarithms of the free factors.
    ``covariance`` is the covariance of ``change`` from the data, ``information`` is its inverse, and ``noise`` is the
    covariance from the walks. ``slope_noise`` is the largest share of the information that is noise in the slopes.
    ``dof`` is the number of degrees of freedom.
    """

    def __init__(self, parts: Sequence[Linearisation], lower: Array, upper: Array):
        """``lower`` and ``upper`` bound the step of each scaled variable."""
        self._parts, self._count = parts, len(lower)
        free = [len(part.factors) * part.is_free for part in parts]
        self._factor_rows = np.split(self._count + np.arange(sum(free)), np.cumsum(free)[:-1])
        bounds = [np.append(side, np.full(sum(free), far)) for side, far in ((lower, -5), (upper, 5))]
        found = optimize.least_squares(self._damped, np.zeros(len(bounds[0])), bounds=bounds, method="dogbox")
        self.change, size = found.x, len(found.x)
        residuals, jacobian = self._residuals(found.x), found.jac[: -self._count]
        self.fitted = [self._observed(number, found.x, 0) for number in range(len(parts))]
        self._edges = np.cumsum([part.errors.size for part in parts])[:-1]

        # The curves are rendered from independent walks, so their jackknife covariances add.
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

        self.dof = len(residuals) - size
        self.chi_squared = float((residuals**2 / (1 + np.sum(model_noise, axis=0))).sum())
        scales = self._error_scales(residuals)
        self.errors = [part.errors * scale for part, scale in zip(parts, scales, strict=True)]
        scaled = jacobian / np.repeat(scales, [part.errors.size for part in parts])[:, None]
        self.information = scaled.T @ scaled
        # Noise in the slopes inflates the information, so it is subtracted along the determined eigenvectors.
        eigenvalues, eigenvectors = linalg.eigh(self.information)
        is_determined = eigenvalues > UNDETERMINED**-2
        known = eigenvectors[:, is_determined] / np.sqrt(eigenvalues[is_determined])
        noise = known.T @ slope_noise @ known / min(scales) ** 2
        self.slope_noise = float(np.linalg.eigvalsh(noise).max(initial=0))
        spurious = self.information @ known @ noise @ known.T @ self.information
        self.information -= spurious / max(1, 2 * self.slope_noise)
        self.covariance = linalg.inv(self.information + 1e-6 * np.eye(size))

    @property
    def is_poor_fit(self) -> bool:
        """Whether the errors are stated and a chi-squared test rejects the fit."""
        is_stated = all(part.curve.measured.errors is not None for part in self._parts)
        return is_stated and self.dof > 0 and bool(stats.chi2.sf(self.chi_squared, self.dof) < _MIN_P_VALUE)

    def factors(self, number: int, change: Array) -> Array:
        """The factors of curve ``number`` after the step ``change``."""
        part = self._parts[number]
        return part.factors * (np.exp(change[self._factor_rows[number]]) if part.is_free else 1)

    def _error_scales(self, residuals: Array) -> list[float]:
        """For each curve, the factor on its errors that makes them agree with its residuals."""
        scales = []
        for part, values in zip(self._parts, np.split(residuals, self._edges), strict=True):
            if part.curve.measured.errors is None:
                scales.append(max(float(np.sqrt(np.mean(values**2) * len(residuals) / max(self.dof, 1))), 1e-3))
            else:
                scales.append((self.chi_squared / self.dof) ** 0.5 if self.is_poor_fit else 1.0)
        return scales

    def _observed(self, number: int, change: Array, row: int) -> Array:
        """The predicted measurement of curve ``number`` after the step ``change``, from its estimate ``row``."""
        part = self._parts[number]
        model = part.values[row] + part.slopes[row] @ change[: self._count]
        return part.curve.observed(model, self.factors(number, change))

    def _residuals(self, change: Array, replica: tuple[int, int] = (0, 0)) -> Array:
        """The residuals of all curves, divided by their errors. ``replica`` selects (curve, estimate) for one curve."""
        models = [self._observed(n, change, replica[1] if n == replica[0] else 0) for n in range(len(self._parts))]
        return self._in_errors([model - self._parts[n].curve.measured.values for n, model in enumerate(models)])

    def _in_errors(self, differences: list[Array]) -> Array:
        """One flat array of the differences of all curves, each divided by the error of its measurement."""
        return np.concatenate([(one / part.errors).ravel() for one, part in zip(differences, self._parts, strict=True)])

    def _shift(self, number: int, bias: Array) -> Array:
        """The change of all residuals that a bias in the model of curve ``number`` causes."""
        part, factors = self._parts[number], self.factors(number, self.change)
        shifts = [np.zeros(other.errors.shape) for other in self._parts]
        biased, unbiased = (part.curve.observed(model, factors) for model in (part.values[0] + bias, part.values[0]))
        shifts[number] = biased - unbiased
        return self._in_errors(shifts)

    def _damped(self, change: Array, replica: tuple[int, int] = (0, 0)) -> Array:
        """The residuals followed by the step itself, which keeps undetermined unknowns at their present values."""
        return np.append(self._residuals(change, replica), change[: self._count])

    def _replica(self, number: int, row: int) -> tuple[Array, Array, Array]:
        """A further Gauss-Newton step, the Jacobian and the residuals, with estimate ``row`` of curve ``number``."""
        residuals = self._damped(self.change, (number, row))
        jacobian = optimize.approx_fprime(self.change, self._damped, 1e-6, (number, row))
        return linalg.lstsq(jacobian, -residuals)[0], jacobian[: -self._count], residuals[: -self._count]
