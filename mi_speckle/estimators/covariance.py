"""Covariance and variance, with standard errors from independent groups of whole walks."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import partial

import numpy as np

from ..arrays import Array
from ..model.problem import Problem
from ..transport.terms import Terms
from . import products
from .estimator import Estimator
from .groups import Tally, estimate, split_by_group

_FEWEST_GROUPS = 24
_ENTRIES_A_TASK = 2**21


class Covariance(Estimator):
    def __init__(self, problem: Problem, group_size: int):
        self._group_size, self._full = group_size, problem.settings.is_full_covariance
        shape = (problem.pair_count,) * (1 + self._full)
        sums = {
            "sum": np.zeros(shape, complex if self._full else float),
            "squares": np.zeros(shape),
            "groups": np.zeros((), np.int64),
        }
        super().__init__(sums, bytes_a_task=sums["sum"].nbytes)

    def add(self, walks: range, chunks: Iterable[Terms]) -> None:
        """``walks`` begins on a group's boundary."""
        tally = Tally(self._sums["sum"], self._sums["squares"], walks, self._group_size)
        product = products.covariance_triangle if self._full else products.variance
        for terms in chunks:
            self._add_groups(tally, partial(product, terms.traced()), terms.walk)
        self.background.run(lambda: None, lambda _: tally.close())
        self._sums["groups"] += -(-len(walks) // self._group_size)

    def relative_error(self) -> float:
        """The worst standard error among the variances; infinite until there are groups enough to trust it."""
        variance, error = self._variance()
        lit = variance > 0
        if self.state["groups"] < _FEWEST_GROUPS or not lit.any():
            return np.inf
        return float((error[lit] / variance[lit]).max())

    def results(self) -> dict[str, Array]:
        results = dict(zip(("variance", "variance_stderr"), self._variance(), strict=True))
        if self._full:
            triangle, error = self._estimate(self.state["sum"], self.state["squares"])
            for name, part in (("covariance", triangle), ("covariance_stderr", error)):
                whole = results[name] = part.conj() + part.T
                np.fill_diagonal(whole, part.diagonal())
        return results

    def _add_groups(self, tally: Tally, product: Callable[[slice], Array], walk: Array) -> None:
        groups = split_by_group(walk, self._group_size)
        step = max(1, _ENTRIES_A_TASK // self._sums["sum"].size)
        for start in range(0, len(groups), step):
            self.background.run(partial(_for_each, product, groups[start : start + step]), tally.add)

    def _variance(self) -> tuple[Array, Array]:
        sums = (self.state[name].diagonal().real if self._full else self.state[name] for name in ("sum", "squares"))
        variance, error = self._estimate(*sums)
        return np.maximum(variance, 0), error

    def _estimate(self, total: Array, squares: Array) -> tuple[Array, Array]:
        return estimate(total, squares, self.samples, int(self._sums["groups"]))


def _for_each(product: Callable[[slice], Array], groups: list[tuple[int, slice]]) -> list[tuple[int, Array]]:
    return [(group, product(rows)) for group, rows in groups]
