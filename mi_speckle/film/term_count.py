"""The effective number of terms in a field, (sum of p)^2 / (sum of p^2) over their powers p at one view."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.source import Source
from mi_speckle.terms.estimator import Estimator
from mi_speckle.terms.factors import Factors
from mi_speckle.terms.imaging import blurs_of, grains_within
from mi_speckle.terms.terms import Terms


@dataclass
class ChunkPowers:
    """The terms of one chunk at the view that ``TermCounter`` uses. Its methods do not call Dr.Jit."""

    terms: Factors
    blurs: Array | None
    sources: Source

    @cached_property
    def powers(self) -> Array:
        """The power of each term, as vertices x the scene's sources."""
        terms, summed = self.terms, self.sources.summed
        return replace(terms, source=summed(terms.source), single=summed(terms.single)).powers()

    def moments(self) -> Array:
        """The chunk's contribution to the sums that ``empty_moments`` describes."""
        powers = self.powers
        if self.blurs is None:
            return np.array([powers.sum(axis=0), np.square(powers).sum(axis=0)])
        *places, radius = self.blurs.T
        spread = [part @ powers for place in places for part in (place, place**2 + radius**2 / (2 + len(places)))]
        return np.array([powers.sum(axis=0), (1 / grains_within(self.blurs)) @ np.square(powers), *spread])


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
