"""Covariance and variance, with standard errors from independent groups of whole walks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np

from ..arrays import Array
from ..model.problem import Problem
from ..transport.terms import Terms
from ..transport.transport import Transport
from . import products
from .estimator import Estimator
from .groups import Tally, estimate, split_by_group
from .lens import Lens

_FEWEST_GROUPS = 24
_ENTRIES_A_TASK = 2**21


class Covariance(Estimator):
    """Each variable has a sum and its squares in the state; the covariance's own have no prefix."""

    def __init__(self, problem: Problem, transport: Transport | None, group_size: int):
        settings = self._settings = problem.settings
        self._transport, self._group_size, self._full = transport, group_size, settings.is_full_covariance
        self._traced = Terms.traced if problem.views.camera is None else Lens(problem).terms
        shape = (problem.pair_count,) * (1 + self._full)
        layouts = {"": (shape, complex if self._full else float)}
        if settings.times:
            layouts["temporal_covariance"] = (len(settings.times), *shape), complex
        if settings.wavelengths:
            layouts["spectral_covariance"] = (len(settings.wavelengths), *shape), complex
            layouts["spectral_variance"] = (len(settings.wavelengths), problem.pair_count), float
        self._with_frames = list(layouts)[1:]
        sums: dict[str, Array] = {"groups": np.zeros((), np.int64)}
        for name, (size, kind) in layouts.items():
            sums |= {f"{name}sum": np.zeros(size, kind), f"{name}squares": np.zeros(size)}
        super().__init__(problem, sums, bytes_a_task=sums["sum"].nbytes)

    def add(self, walks: range, chunks: Iterable[Terms]) -> None:
        """``walks`` begins on a group's boundary."""
        tallies: dict[tuple[str, Any], Tally] = {}
        for terms in chunks:
            groups = split_by_group(terms.rows.walk, self._group_size)
            step = max(1, _ENTRIES_A_TASK // self._sums["sum"].size)
            for name, frame, product in self._products(terms):
                if (name, frame) not in tallies:
                    total, squares = (self._sums[name + part][frame] for part in ("sum", "squares"))
                    tallies[name, frame] = Tally(total, squares, walks, self._group_size, self._full and not name)
                for start in range(0, len(groups), step):
                    work = partial(_for_each, product, groups[start : start + step])
                    self.background.run(work, tallies[name, frame].add)
        for tally in tallies.values():
            self.background.afterwards(tally.close)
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
        for name in self._with_frames:
            results[name], results[f"{name}_stderr"] = self._estimate(
                self.state[f"{name}sum"], self.state[f"{name}squares"]
            )
        return results

    def _products(self, terms: Terms) -> Iterator[tuple[str, Any, Callable[[slice], Array]]]:
        """Each variable and frame, and its sum over some rows."""
        assert self._transport is not None
        frames, first = self._transport.frames, self._traced(terms)
        cross = products.cross_covariance if self._full else products.cross_variance
        yield "", ..., partial(products.covariance_triangle if self._full else products.variance, first)
        for number, later in enumerate(frames.over_time(terms) if self._settings.times else ()):
            yield "temporal_covariance", number, partial(cross, first, self._traced(later))
        for number, other in enumerate(frames.over_wavelength(terms) if self._settings.wavelengths else ()):
            second = self._traced(other)
            yield "spectral_covariance", number, partial(cross, first, second)
            yield "spectral_variance", number, partial(products.variance, second)

    def _variance(self) -> tuple[Array, Array]:
        sums = (self.state[name].diagonal().real if self._full else self.state[name] for name in ("sum", "squares"))
        variance, error = self._estimate(*sums)
        return np.maximum(variance, 0), error

    def _estimate(self, total: Array, squares: Array) -> tuple[Array, Array]:
        return estimate(total, squares, self.samples, int(self._sums["groups"]))


def _for_each(product: Callable[[slice], Array], groups: list[tuple[int, slice]]) -> list[tuple[int, Array]]:
    return [(group, product(rows)) for group, rows in groups]
