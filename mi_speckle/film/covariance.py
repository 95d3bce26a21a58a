"""Covariance and variance, with standard errors from independent blocks of whole walks."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, download
from mi_speckle.film import products
from mi_speckle.film.batch_means import BatchMeans, estimate, split_by_block
from mi_speckle.film.exposures import Exposures
from mi_speckle.film.film import Film
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.variables import COVARIANCE, VARIANCE
from mi_speckle.terms.echoes import echoes_of
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.factors import Factors
from mi_speckle.terms.imaging import optics_of
from mi_speckle.terms.path_sums import gates_of
from mi_speckle.terms.terms import Terms

_FEWEST_BLOCKS = 24
_ENTRIES_A_TASK = 2**21
_BIAS, _EXPOSED = "_bias", "exposed"

Product = Callable[[slice], Array]


class Covariance(Film):
    """The film of a covariance of fields.

    The state has a sum and a sum of squares for each variable, with the variable's name as a prefix. The plain
    covariance or variance has no prefix. With photons, each variable also has a bias: 2 x (its value - its value with
    cones of half the squared width).
    """

    def __init__(
        self,
        problem: Problem,
        estimator: Estimator | None,
        block_size: int,
        with_bias: bool = False,
        exposures: Exposures | None = None,
    ):
        settings = self._settings = problem.settings
        self._estimator, self._block_size, self._full = estimator, block_size, settings.is_full_covariance
        self._optics, self._exposures = optics_of(problem.views, problem), exposures
        if settings.gates and not settings.paired:
            self.views_at_a_time = problem.pair_count
        self._variables = [v for v in settings.variables if v not in (COVARIANCE, VARIANCE) and not v.is_ratio]
        self._suffixes = ("", _BIAS) if with_bias else ("",)
        sums: dict[str, Array] = {"groups": np.zeros((), np.int64)}
        sums |= {_EXPOSED: exposures.blank()} if exposures else {}
        named = {"": COVARIANCE if self._full else VARIANCE} | {variable.name: variable for variable in self._variables}
        for (name, variable), suffix in product(named.items(), self._suffixes):
            pairs = (problem.pair_count,) * (1 + settings.is_matrix(variable))
            shape = settings.sizes_of(variable) + pairs
            sums |= {f"{name}{suffix}sum": np.zeros(shape, variable.dtype), f"{name}{suffix}squares": np.zeros(shape)}
        super().__init__(problem, sums, bytes_a_task=sums["sum"].nbytes)

    def _add(self, walks: range, chunks: Iterable[Terms]) -> None:
        """Adds the terms of a batch. ``walks`` must begin at the start of a block."""
        tallies: dict[tuple[str, Any], BatchMeans] = {}
        for terms in chunks:
            blocks = split_by_block(terms.rows.walk, self._block_size)
            step = max(1, _ENTRIES_A_TASK // self._sums["sum"].size)
            for name, frame, summed in self._with_biases(terms):
                if self._exposures and name == _EXPOSED:
                    collect = partial(self._exposures.add_blocks, self._sums[name], frame)
                    self.background.run(partial(_for_each, summed, blocks), collect)
                    continue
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
        """The largest relative standard error of a variance; infinite until there are enough blocks to trust it."""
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
                triangles = self._estimate(suffix)
                for ending, part in zip(("", "_stderr"), triangles, strict=True):
                    whole = results[f"covariance{suffix}{ending}"] = part.conj() + part.T
                    np.fill_diagonal(whole, part.diagonal())
            for name in (variable.name + suffix for variable in self._variables):
                results[name], results[f"{name}_stderr"] = self._estimate(name)
        return results | (self._exposures.results(self.state[_EXPOSED]) if self._exposures else {})

    def details(self) -> dict[str, float]:
        return self._exposures.details(self.state[_EXPOSED]) if self._exposures else {}

    def _with_biases(self, terms: Terms) -> Iterator[tuple[str, Any, Product]]:
        if _BIAS not in self._suffixes:
            yield from self._products(terms)
            return
        assert terms.narrowed is not None
        both = zip(self._products(terms), self._products(terms.narrowed()), strict=True)
        for (name, frame, wide), (*_, narrow) in both:
            yield name, frame, wide
            if name != _EXPOSED:
                yield name + _BIAS, frame, partial(_extrapolated, wide, narrow)

    def _products(self, terms: Terms) -> Iterator[tuple[str, Any, Product]]:
        """Yields each variable's name, a frame's index, and the function that sums that frame over some rows."""
        assert self._estimator is not None
        edges, pairs = self._settings.gates, len(self._sums["sum"])
        exposed_lags = self._exposures.lags if self._exposures else ()
        for frame, changed in self._estimator.frames.of_covariance(terms, exposed_lags):
            variables = [variable for variable in self._variables if variable.along == frame.axis]
            own = self._on_host(changed)
            by_gate = gated(changed, edges, pairs) if any(variable.is_gated for variable in variables) else None
            if frame.axis is None:
                first, first_by_gate = own, by_gate
                yield "", ..., partial(products.covariance_triangle if self._full else products.variance, first)
            if frame.axis == "exposure":
                yield _EXPOSED, frame.number, partial(products.cross_variance, first, own)
            for variable in variables:
                if variable.is_gated:
                    other = first_by_gate if variable.is_correlation else None
                    summed = partial(gated_covariance, other, by_gate, pairs)
                elif variable.is_correlation:
                    summed = partial(products.cross_covariance if self._full else products.cross_variance, first, own)
                elif variable.weighted_by:
                    values = download(getattr(terms.connector.vertices.history, variable.weighted_by), terms.rows.size)
                    summed = partial(_real, partial(products.cross_variance, own, own.scaled(values)))
                else:
                    summed = partial(products.variance, own)
                yield variable.name, frame.number if frame.axis else ..., summed

    def _on_host(self, terms: Terms) -> Factors:
        return terms.on_host() if self._optics is None else self._optics.terms(terms.on_host(), terms.wavelength)

    def _variance(self, suffix: str = "") -> tuple[Array, Array]:
        variance, error = self._estimate(suffix, diagonal=self._full)
        return variance if suffix else np.maximum(variance, 0), error

    def _estimate(self, prefix: str, diagonal: bool = False) -> tuple[Array, Array]:
        """The mean and standard error from the sums whose names in the state begin with ``prefix``."""
        sums = (self.state[prefix + name] for name in ("sum", "squares"))
        total, squares = (part.diagonal().real if diagonal else part for part in sums)
        return estimate(total, squares, self.samples, int(self._sums["groups"]))


def _for_each(summed: Product, blocks: list[tuple[int, slice]]) -> list[tuple[int, Array]]:
    return [(block, summed(rows)) for block, rows in blocks]


def _real(summed: Product, rows: slice) -> Array:
    return summed(rows).real


def _extrapolated(wide: Product, narrow: Product, rows: slice) -> Array:
    return 2 * (wide(rows) - narrow(rows))


def gated(terms: Terms, edges: tuple[float, ...], pairs: int) -> csr_array:
    """The terms split by gate of optical length, as a sparse matrix of rows x (gates x pairs)."""
    total = csr_array((terms.rows.size, (len(edges) - 1) * pairs), dtype=np.complex64)
    for echoes in echoes_of(terms):
        gate = gates_of(echoes.length, np.array(edges))
        kept = gate >= 0
        total += csr_array((echoes.value[kept], (echoes.row[kept], (gate * pairs + echoes.pair)[kept])), total.shape)
    return total


def gated_covariance(first: csr_array | None, second: csr_array, pairs: int, rows: slice) -> Array:
    """Gates x pairs: the covariance of two frames over ``rows``. If ``first`` is None, the variance of ``second``."""
    products = (second if first is None else first)[rows] * second[rows].conj()
    total = products.sum(axis=0, dtype=complex).reshape(-1, pairs)
    return total.real if first is None else total
