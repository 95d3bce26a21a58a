"""Covariance and variance, with standard errors from independent groups of whole walks."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from scipy.linalg.blas import cherk

from ..arrays import Array, power
from ..model.problem import Problem
from ..transport.terms import Terms
from .groups import split_by_group

_FEWEST_GROUPS = 24
_ENTRIES_IN_MEMORY = 2**21


class _GroupedSum:
    """Adds up terms group by group, and keeps the scatter between the groups."""

    views_at_a_time = None

    def __init__(self, problem: Problem, group_size: int, shape: tuple[int, ...], dtype: type):
        self._problem, self._group_size = problem, group_size
        self.state: dict[str, Array] = {
            "sum": np.zeros(shape, dtype),
            "squares": np.zeros(shape),  # of each group's sum, over its number of walks
            "groups": np.zeros((), np.int64),
            "walks": np.zeros((), np.int64),
            "cut_walks": np.zeros((), np.int64),
        }

    def add(self, walks: range, chunks: Iterable[Terms]) -> None:
        """``walks`` begins on a group's boundary."""
        current, partial = None, None
        for group, terms, rows in split_by_group(chunks, self._group_size):
            if group != current:
                self._close(current, partial, walks)
                current, partial = group, None
            partial = self._accumulate(partial, terms, rows)
        self._close(current, partial, walks)
        self.state["groups"] += -(-len(walks) // self._group_size)
        self.state["walks"] += len(walks)

    @property
    def samples(self) -> int:
        return int(self.state["walks"])

    def relative_error(self) -> float:
        """The worst standard error among the variances; infinite until there are groups enough to trust it."""
        variance, error = self._estimate(diagonal=True)
        lit = variance.real > 0
        if self.state["groups"] < _FEWEST_GROUPS or not lit.any():
            return np.inf
        return float((error[lit] / variance.real[lit]).max())

    def details(self) -> dict[str, float]:
        return {}

    def _accumulate(self, partial: Array | None, terms: Terms, rows: slice) -> Array:
        raise NotImplementedError

    def _close(self, group: int | None, partial: Array | None, walks: range) -> None:
        if group is not None and partial is not None:
            self.state["sum"] += partial
            size = min(self._group_size, walks.stop - group * self._group_size)
            self.state["squares"] += np.square(np.abs(partial), dtype=float) / size

    def _estimate(self, diagonal: bool = False) -> tuple[Array, Array]:
        walks, groups = int(self.state["walks"]), int(self.state["groups"])
        total, squares = (
            part.diagonal() if diagonal and part.ndim == 2 else part
            for part in (self.state["sum"], self.state["squares"])
        )
        mean = total / walks
        if groups < 2:
            return mean, np.full(mean.shape, np.nan)
        return mean, np.sqrt(np.maximum(squares / walks - np.abs(mean) ** 2, 0) / (groups - 1))


class Covariance(_GroupedSum):
    """Stacks the terms as the rows of a matrix A and forms one triangle of A^T conj(A)."""

    def __init__(self, problem: Problem, group_size: int):
        super().__init__(problem, group_size, (problem.pair_count,) * 2, np.complex128)

    def _accumulate(self, partial: Array | None, terms: Terms, rows: slice) -> Array:
        pairs = self._problem.pair_count
        if partial is None:
            partial = np.zeros((pairs, pairs), np.complex64)
        _add_products(partial, terms.single[terms.singles_in(rows)])
        step = max(1, _ENTRIES_IN_MEMORY // pairs)
        for start in range(rows.start, rows.stop, step):
            factors = terms.factors(slice(start, min(start + step, rows.stop)))
            _add_products(partial, _expand(*factors, paired=self._problem.settings.paired))
        return partial

    def results(self) -> dict[str, Array]:
        # BLAS saw the C-ordered sum as its transpose.
        triangle, error = (part.T for part in self._estimate())
        covariance = triangle + np.triu(triangle, 1).conj().T
        error = np.triu(error) + np.triu(error, 1).T
        return {
            "covariance": covariance,
            "covariance_stderr": error,
            "variance": covariance.diagonal().real.copy(),
            "variance_stderr": error.diagonal().copy(),
        }


class Variance(_GroupedSum):
    """The diagonal alone: |a|^2 over sources x views is again a product of thin matrices."""

    def __init__(self, problem: Problem, group_size: int):
        super().__init__(problem, group_size, (problem.pair_count,), np.float64)

    def _accumulate(self, partial: Array | None, terms: Terms, rows: slice) -> Array:
        total = power(terms.single[terms.singles_in(rows)]).sum(axis=0, dtype=float)
        source, view, reversed_source, reversed_view = terms.factors(rows)
        if self._problem.settings.paired:
            total += power(source * view + reversed_source * reversed_view).sum(axis=0, dtype=float)
        else:
            cross = (source * reversed_source.conj()).T @ (view * reversed_view.conj())
            apart = power(source).T @ power(view) + power(reversed_source).T @ power(reversed_view)
            total += (apart + 2 * cross.real).ravel()
        return total if partial is None else partial + total

    def results(self) -> dict[str, Array]:
        variance, error = self._estimate()
        return {"variance": np.maximum(variance, 0), "variance_stderr": error}


def _expand(source: Array, view: Array, reversed_source: Array, reversed_view: Array, paired: bool) -> Array:
    if paired:
        return source * view + reversed_source * reversed_view
    terms = source[:, :, None] * view[:, None]
    terms += reversed_source[:, :, None] * reversed_view[:, None]
    return terms.reshape(len(terms), source.shape[1] * view.shape[1])


def _add_products(total: Array, terms: Array) -> None:
    if len(terms):
        cherk(1.0, terms.T, beta=1.0, c=total.T, overwrite_c=True)
