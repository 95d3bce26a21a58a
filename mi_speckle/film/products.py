"""Sums of a conj(a) over some rows of traced terms, as matrix products."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import combinations, product

import numpy as np

from mi_speckle.arrays import Array, power
from mi_speckle.film.blas import hermitian_triangle
from mi_speckle.terms.factors import Factors

_ENTRIES_IN_MEMORY = 2**21


def covariance_triangle(terms: Factors, rows: slice) -> Array:
    """The lower triangle of the covariance's conjugate."""
    return hermitian_triangle(_stacks(terms, rows), terms.single.shape[1])


def variance(terms: Factors, rows: slice) -> Array:
    """|a|^2 over sources x views is again a product of thin matrices."""
    total = power(terms.singles(rows)).sum(axis=0, dtype=float)
    parts = terms.later_parts(rows)
    if terms.paired:
        return total + power(terms.multiplied(parts)).sum(axis=0, dtype=float)
    apart = sum(power(source).T @ power(view) for source, view in parts)
    cross = sum((a[0] * b[0].conj()).T @ (a[1] * b[1].conj()) for a, b in combinations(parts, 2))
    return total + np.ravel(apart + 2 * cross.real)


def cross_covariance(first: Factors, second: Factors, rows: slice) -> Array:
    """Between two frames of the same terms."""
    stacks = zip(_stacks(first, rows), _stacks(second, rows), strict=True)
    return reduce(np.add, (a.T @ b.conj() for a, b in stacks))


def cross_variance(first: Factors, second: Factors, rows: slice) -> Array:
    """The diagonal of ``cross_covariance``."""
    if first.paired:
        stacks = zip(_stacks(first, rows), _stacks(second, rows), strict=True)
        return reduce(np.add, ((a * b.conj()).sum(axis=0, dtype=complex) for a, b in stacks))
    total = (first.singles(rows) * second.singles(rows).conj()).sum(axis=0, dtype=complex)
    conjugates = [(source.conj(), view.conj()) for source, view in second.later_parts(rows)]
    for a, b in product(first.later_parts(rows), conjugates):
        total += ((a[0] * b[0]).T @ (a[1] * b[1])).ravel()
    return total


def _stacks(terms: Factors, rows: slice) -> Iterator[Array]:
    """The terms as the rows of matrices of bounded size."""
    yield terms.singles(rows)
    pairs = terms.single.shape[1]
    step = max(1, _ENTRIES_IN_MEMORY // pairs)
    for start in range(rows.start, rows.stop, step):
        yield terms.multiplied(terms.later_parts(slice(start, min(start + step, rows.stop))))
