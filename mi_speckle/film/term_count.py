"""The effective number of terms in a field, (sum of p)^2 / (sum of p^2) over their powers p at one view."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mi_speckle.arrays import Array, power
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.source import Source
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.factors import Factors
from mi_speckle.terms.imaging import blurs_of, grains_within
from mi_speckle.terms.terms import Terms

_MANY_IMAGES, _SAMPLED_SHARE = 2048, 0.05


@dataclass
class ChunkPowers:
    """The terms of one chunk at the view that ``TermCounter`` uses. Its methods do not call Dr.Jit."""

    terms: Factors
    blurs: Array | None
    sources: Source

    @cached_property
    def totals(self) -> Array:
        """The power of each vertex's term, summed over the sources."""
        rows, _, powers = self._sample
        return powers.sum(axis=1) if len(rows) == self.terms.rows.size else self._strengths

    def moments(self) -> Array:
        """The chunk's contribution to the sums that ``empty_moments`` describes."""
        rows, boosts, powers = self._sample
        if self.blurs is None:
            return np.array([boosts @ powers, boosts @ np.square(powers)])
        *places, radius = self.blurs[rows].T
        factors = [part for place in places for part in (place, place**2 + radius**2 / (2 + len(places)))]
        spread = [(boosts * factor) @ powers for factor in factors]
        return np.array([boosts @ powers, (boosts / grains_within(self.blurs[rows])) @ np.square(powers), *spread])

    @cached_property
    def _strengths(self) -> Array:
        return self.terms.powers().sum(axis=1)

    @cached_property
    def _sample(self) -> tuple[Array, Array, Array]:
        """Some vertices, the number for which each stands, and their powers for each of the scene's sources.

        Mixing thousands of images for every vertex would take longer than the render. So the weak ones are thinned.
        """
        terms, summed, size = self.terms, self.sources.summed, self.terms.rows.size
        if summed(terms.source[:1]).size <= _MANY_IMAGES:
            whole = replace(terms, source=summed(terms.source), single=summed(terms.single))
            return np.arange(size), np.ones(size), whole.powers()
        chances = np.minimum(self._strengths * (_SAMPLED_SHARE * size / max(self._strengths.sum(), 1e-300)), 1)
        rows = np.flatnonzero(np.random.default_rng(int(terms.rows.walk[0])).random(size) < chances)
        return rows, 1 / chances[rows], power(summed(terms.dense(slice(0, size))[rows])).astype(float)


class TermCounter:
    """Finds the terms' powers at the middle view or, if paired, at the view of each source.

    A confined sensor's pixel sees only the terms whose blur covers it, so there the terms' places and blurs count too.
    """

    def __init__(self, estimator: Estimator):
        problem = self._problem = estimator.problem
        self._legs = None if problem.settings.paired else estimator.probes(np.array([problem.views.middle]))
        self._blurs = blurs_of(problem.views, problem)

    def powers_of(self, terms: Terms) -> ChunkPowers:
        blurs = self._blurs.of(terms.connector, self._legs) if self._blurs and self._legs else None
        return ChunkPowers(terms.on_host(self._legs), blurs, self._problem.sources)


def empty_moments(problem: Problem) -> Array:
    """Zeros for the sums of p and p^2 by source; for a confined sensor also of p x and p x^2 along each side."""
    sides = blurs.sides if (blurs := blurs_of(problem.views, problem)) else 0
    return np.zeros((2 + 2 * sides, problem.sources.summed(np.zeros((1, len(problem.sources)), complex)).size))


def effective_terms(moments: Array) -> Array:
    total, squares, *spread = moments
    terms = total**2 / np.maximum(squares, 1e-300)
    for first, second in zip(spread[::2], spread[1::2], strict=True):
        mean, square = (part / np.maximum(total, 1e-300) for part in (first, second))
        terms /= np.sqrt(1 + 12 * np.maximum(square - mean**2, 0))  # grains across the lit area
    return terms
