"""Covariance and variance, with standard errors from independent blocks of whole walks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import issparse

from mi_speckle.arrays import Array
from mi_speckle.film import products, sparse_products
from mi_speckle.film.batch_means import BatchMeans, estimate, split_by_block
from mi_speckle.film.film import Film
from mi_speckle.film.gates import gated, gated_covariance, gated_variance
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.host_terms import HostTerms
from mi_speckle.terms.terms import Terms

_FEWEST_BLOCKS = 24
_ENTRIES_A_TASK = 2**21
_BIAS = "_bias"

Product = Callable[[slice], Array]


class Covariance(Film):
    """Each variable has a sum and its squares in the state; the covariance's own have no prefix.

    With photons, each also has a bias: twice its difference from the same with cones of half the squared width.
    """

    def __init__(self, problem: Problem, estimator: Estimator | None, block_size: int, with_bias: bool = False):
        settings = self._settings = problem.settings
        self._estimator, self._block_size, self._full = estimator, block_size, settings.is_full_covariance
        self._optics = problem.views.optics(problem)
        shape = (problem.pair_count,) * (1 + self._full)
        layouts = {"": (shape, complex if self._full else float)}
        if settings.times:
            layouts["temporal_covariance"] = (len(settings.times), *shape), complex
        if settings.wavelengths:
            layouts["spectral_covariance"] = (len(settings.wavelengths), *shape), complex
            layouts["spectral_variance"] = (len(settings.wavelengths), problem.pair_count), float
        if settings.gates:
            layouts["gated_variance"] = (len(settings.gates) - 1, *shape), float
            self.views_at_a_time = None if settings.paired else problem.pair_count
        if settings.gates and settings.times:
            layouts["gated_temporal_covariance"] = (len(settings.times), len(settings.gates) - 1, *shape), complex
        self._with_frames, self._suffixes = list(layouts)[1:], ("", _BIAS) if with_bias else ("",)
        sums: dict[str, Array] = {"groups": np.zeros((), np.int64)}
        for (name, (size, kind)), suffix in product(layouts.items(), self._suffixes):
            sums |= {f"{name}{suffix}sum": np.zeros(size, kind), f"{name}{suffix}squares": np.zeros(size)}
        super().__init__(problem, sums, bytes_a_task=sums["sum"].nbytes)

    def _add(self, walks: range, chunks: Iterable[Terms]) -> None:
        """``walks`` begins on a block's boundary."""
        tallies: dict[tuple[str, Any], BatchMeans] = {}
        for terms in chunks:
            blocks = split_by_block(terms.rows.walk, self._block_size)
            step = max(1, _ENTRIES_A_TASK // self._sums["sum"].size)
            for name, frame, summed in self._with_biases(terms):
                if (name, frame) not in tallies:
                    total, squares = (self._sums[name + part][frame] for part in ("sum", "squares"))
                    is_triangle = self._full and name in self._suffixes
                    tallies[name, frame] = BatchMeans(total, squares, walks, self._block_size, is_triangle)
                for start in range(0, len(blocks), step):
                    work = partial(_for_each, summed, blocks[start : start + step])
                    self.background.run(work, tallies[name, frame].add)
        for tally in tallies.values():
            self.background.afterwards(tally.close)
        self._sums["groups"] += -(-len(walks) // self._block_size)

    def relative_error(self) -> float:
        """The worst standard error among the variances; infinite until there are blocks enough to trust it."""
        variance, error = self._variance()
        lit = variance > 0
        if self.state["groups"] < _FEWEST_BLOCKS or not lit.any():
            return np.inf
        return float((error[lit] / variance[lit]).max())

    def results(self) -> dict[str, Array]:
        results = {}
        for suffix in self._suffixes:
            results[f"variance{suffix}"], results[f"variance{suffix}_stderr"] = self._variance(suffix)
            if self._full:
                triangles = self._estimate(self.state[f"{suffix}sum"], self.state[f"{suffix}squares"])
                for ending, part in zip(("", "_stderr"), triangles, strict=True):
                    whole = results[f"covariance{suffix}{ending}"] = part.conj() + part.T
                    np.fill_diagonal(whole, part.diagonal())
            for name in (name + suffix for name in self._with_frames):
                results[name], results[f"{name}_stderr"] = self._estimate(
                    self.state[f"{name}sum"], self.state[f"{name}squares"]
                )
        return results

    def _with_biases(self, terms: Terms) -> Iterator[tuple[str, Any, Product]]:
        if _BIAS not in self._suffixes:
            yield from self._products(terms)
            return
        assert terms.narrowed is not None
        for (name, frame, wide), (*_, narrow) in zip(
            self._products(terms), self._products(terms.narrowed()), strict=True
        ):
            yield name, frame, wide
            yield name + _BIAS, frame, partial(_extrapolated, wide, narrow)

    def _products(self, terms: Terms) -> Iterator[tuple[str, Any, Product]]:
        """Each variable and frame, and its sum over some rows."""
        assert self._estimator is not None
        frames, first = self._estimator.frames, self._on_host(terms)
        sums = sparse_products if issparse(first.view) else products
        cross = sums.cross_covariance if self._full else sums.cross_variance
        yield "", ..., partial(sums.covariance_triangle if self._full else sums.variance, first)
        edges, pairs = self._settings.gates, len(self._sums["sum"])
        if edges:
            by_gate = gated(terms, edges, pairs)
            yield "gated_variance", ..., partial(gated_variance, by_gate, pairs)
        for number, later in enumerate(frames.over_time(terms) if self._settings.times else ()):
            yield "temporal_covariance", number, partial(cross, first, self._on_host(later))
            if edges:
                yield (
                    "gated_temporal_covariance",
                    number,
                    partial(gated_covariance, by_gate, gated(later, edges, pairs), pairs),
                )
        for number, other in enumerate(frames.over_wavelength(terms) if self._settings.wavelengths else ()):
            second = self._on_host(other)
            yield "spectral_covariance", number, partial(cross, first, second)
            yield "spectral_variance", number, partial(sums.variance, second)

    def _on_host(self, terms: Terms) -> HostTerms:
        return terms.on_host() if self._optics is None else self._optics.terms(terms.on_host(), terms.wavelength)

    def _variance(self, suffix: str = "") -> tuple[Array, Array]:
        sums = [self.state[suffix + name] for name in ("sum", "squares")]
        variance, error = self._estimate(*(part.diagonal().real if self._full else part for part in sums))
        return variance if suffix else np.maximum(variance, 0), error

    def _estimate(self, total: Array, squares: Array) -> tuple[Array, Array]:
        return estimate(total, squares, self.samples, int(self._sums["groups"]))


def _for_each(summed: Product, blocks: list[tuple[int, slice]]) -> list[tuple[int, Array]]:
    return [(block, summed(rows)) for block, rows in blocks]


def _extrapolated(wide: Product, narrow: Product, rows: slice) -> Array:
    return 2 * (wide(rows) - narrow(rows))
