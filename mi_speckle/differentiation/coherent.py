"""Covariances of terms with legs, differentiated. Each is a sum of a conj(b), for the terms a and b of two frames.

In backward mode a weight u on a complex x means that the objective changes by Re(u dx).
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array
from mi_speckle.differentiation.ends import EndChanges, Ends
from mi_speckle.differentiation.modes import Backward, Forward, Mode
from mi_speckle.differentiation.variations import gain_of
from mi_speckle.paths.flight import flight_of
from mi_speckle.problem.problem import Problem
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.factors import Factors
from mi_speckle.terms.imaging import optics_of
from mi_speckle.terms.terms import Terms

_ENTRIES_IN_MEMORY = 2**19


@dataclass(frozen=True)
class _Product:
    name: str
    place: tuple[Any, ...]  # the index of its frame in its variable
    is_with_first: bool  # whether the frame is multiplied with the first frame, and not with itself
    is_matrix: bool


@dataclass
class _Frame:
    terms: Terms
    lag: float
    products: list[_Product]


class CoherentSums:
    def __init__(self, problem: Problem, estimator: Estimator, groups: int):
        settings, pairs = problem.settings, problem.pair_count
        self._problem, self._estimator, self._groups = problem, estimator, groups
        self._optics, self._amplitudes = optics_of(problem.views, problem), problem.pair_amplitudes.astype(np.float32)
        self._views = len(problem.before_optics.views)
        # Photons would keep only the views near each, but derivatives need them all.
        self.views_at_a_time = None if settings.paired else self._views
        self.shapes = {
            variable.name: (pairs,) * (1 + settings.is_matrix(variable)) + settings.sizes_of(variable)
            for variable in settings.variables
            if not variable.weighted_by
        }

    def rows_of(self, terms: Terms, first_walk: int) -> tuple[slice, Array]:
        """The terms' rows among the marks of their paths, and the group of walks that each row belongs to."""
        return slice(terms.rows.start, terms.rows.start + terms.rows.size), terms.rows.walk % self._groups

    def forward(self, mode: Forward, terms: Terms, groups: Array, slopes: Array, sums: dict[str, Array]) -> None:
        """Adds the terms' products and their derivatives to ``sums``.

        ``slopes`` is variations x rows: the changes along the paths. Each sum's first axis is the group of walks. Its
        second axis has the value, and then the derivative for each variation.
        """
        first = None
        for frame in self._frames(terms):
            own = self._changes(mode, frame, groups, slopes)
            first = first or own
            for rows in self._pieces(terms):
                seconds = list(own.terms(rows))
                firsts = seconds if own is first else list(first.terms(rows))
                for product in frame.products:
                    left, summed = firsts if product.is_with_first else seconds, _summer(product, groups[rows])
                    for number, (a, b) in enumerate(zip(left, seconds, strict=True)):
                        for group, total in summed([(a, seconds[0]), (left[0], b)] if number else [(a, b)]):
                            sums[product.name][(group, number, *product.place)] += total

    def backward(self, mode: Backward, terms: Terms, groups: Array, adjoints: dict[str, Array]) -> dict[str, Array]:
        """Adds the legs' part to the gradient, and returns the weights on the paths, by channel and row."""
        channels = {variation.channel: np.zeros(terms.rows.size) for variation in mode.variations}

        def finish(frame: _Frame, weights: _Weights) -> None:
            for channel, total in channels.items():
                total += (weights.logarithm * gain_of(channel, frame.lag, frame.terms.wavelength)).real
            if (ends := self._ends(mode, frame, groups)).matter:
                ends.backward(self._before_optics(weights.factors, frame.terms.wavelength))

        frames = self._frames(terms)
        opening = next(frames)
        first = _Weights(self._traced(opening.terms), self._amplitudes)
        self._weigh(opening, first, first, adjoints)
        for frame in frames:
            if any(p.name in adjoints and adjoints[p.name][0][p.place].any() for p in frame.products):
                self._weigh(frame, first, own := _Weights(self._traced(frame.terms), self._amplitudes), adjoints)
                finish(frame, own)
        finish(opening, first)
        return channels

    def _weigh(self, frame: _Frame, first: _Weights, own: _Weights, adjoints: dict[str, Array]) -> None:
        for product in (product for product in frame.products if product.name in adjoints):
            adjoint = adjoints[product.name][0][product.place].astype(np.complex64)
            left = first if product.is_with_first else own
            for rows in self._pieces(frame.terms):
                a = left.terms(rows)
                b = a if left is own else own.terms(rows)
                on_a = b @ adjoint.T if product.is_matrix else b * adjoint
                on_b = a.conj() @ adjoint if product.is_matrix else a.conj() * adjoint
                if left is own:
                    own.add(rows, a, on_a.conj() + on_b)
                else:
                    left.add(rows, a, on_a.conj())
                    own.add(rows, b, on_b)

    def _frames(self, terms: Terms) -> Iterator[_Frame]:
        settings = self._problem.settings
        for frame, changed in self._estimator.frames.of_covariance(terms):
            place = (..., frame.number) if frame.axis else (...,)
            products = [
                _Product(variable.name, place, variable.is_correlation, settings.is_matrix(variable))
                for variable in settings.variables
                if variable.along == frame.axis and variable.name in self.shapes
            ]
            yield _Frame(changed, frame.lag, products)

    def _pieces(self, terms: Terms) -> Iterator[slice]:
        pairs = self._problem.pair_count
        step = max(_ENTRIES_IN_MEMORY // pairs, pairs if self._problem.settings.is_full_covariance else 1)
        return (slice(start, min(start + step, terms.rows.size)) for start in range(0, terms.rows.size, step))

    def _ends(self, mode: Mode, frame: _Frame, groups: Array) -> Ends:
        return Ends(mode, self._problem.before_optics.built(flight_of), frame.terms, frame.lag, groups)

    def _traced(self, terms: Terms) -> Factors:
        return self._behind_optics(terms.on_host(terms.views), terms.wavelength)

    def _behind_optics(self, traced: Factors, wavelength: float) -> Factors:
        return traced if self._optics is None else self._optics.terms(traced, wavelength)

    def _before_optics(self, weights: EndChanges, wavelength: float) -> EndChanges:
        if self._optics is None:
            return weights
        return EndChanges(weights.source, *self._optics.transposed(weights.view, weights.single, wavelength))

    def _changes(self, mode: Forward, frame: _Frame, groups: Array, slopes: Array) -> _Changes:
        ends, wavelength = self._ends(mode, frame, groups), frame.terms.wavelength
        traced = frame.terms.on_host(frame.terms.views)
        changed = [replace(traced, **vars(factors)) for factors in ends.forward()] if ends.matter else []
        gains = np.array([gain_of(variation.channel, frame.lag, wavelength) for variation in mode.variations])
        return _Changes(
            self._behind_optics(traced, wavelength),
            [self._behind_optics(part, wavelength) for part in changed],
            (gains[:, None] * slopes).astype(np.complex64),
            self._amplitudes,
        )


@dataclass
class _Changes:
    """The terms of one frame, and what each variation does to their ends and to their logarithms."""

    traced: Factors
    ends: list[Factors]  # none if no variation touches them
    logarithms: Array
    amplitudes: Array

    def terms(self, rows: slice) -> Iterator[Array]:
        """Rows x pairs: the terms, and then their changes."""
        traced = self.traced
        yield (whole := traced.dense(rows) * self.amplitudes)
        for number, logarithm in enumerate(self.logarithms):
            change = whole * logarithm[rows, None]
            if self.ends:
                no_singles = np.zeros((len(traced.single), 1), np.float32)
                at_sources = replace(self.ends[number], view=traced.view)
                at_views = replace(traced, view=self.ends[number].view, single=no_singles)
                change += (at_sources.dense(rows) + at_views.dense(rows)) * self.amplitudes
            yield change


class _Weights:
    """The weights, in backward mode, on the factors and the logarithms of one frame's terms."""

    def __init__(self, traced: Factors, amplitudes: Array):
        self._traced, self._amplitudes = traced, amplitudes
        self.factors = EndChanges(*map(np.zeros_like, (traced.source, traced.view, traced.single)))
        self.logarithm = np.zeros(traced.rows.size, complex)

    def terms(self, rows: slice) -> Array:
        return self._traced.dense(rows) * self._amplitudes

    def add(self, rows: slice, terms: Array, weights: Array) -> None:
        self.logarithm[rows] += np.einsum("rp,rp->r", terms, weights)
        self._traced.add_transposed(rows, weights * self._amplitudes, replace(self._traced, **vars(self.factors)))


def _summer(product: _Product, groups: Array) -> Any:
    """A function that takes a list of (a, b), and yields each group of walks with its sum of a conj(b)."""
    into_groups = csr_array((np.ones(len(groups), np.float32), (groups, np.arange(len(groups)))))

    def summed(pairs: list[tuple[Array, Array]]) -> Iterator[tuple[Any, Array]]:
        if not product.is_matrix:
            yield slice(into_groups.shape[0]), into_groups @ sum(a * b.conj() for a, b in pairs)
            return
        for group, rows in enumerate(np.split(into_groups.indices, into_groups.indptr[1:-1])):
            yield group, reduce(np.add, (a[rows].T @ b[rows].conj() for a, b in pairs))

    return summed
