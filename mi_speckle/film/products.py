"""Sums of a conj(a) over some rows of traced terms, as matrix products."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import product

import numpy as np

from mi_speckle.arrays import Array, power
from mi_speckle.film.blas import hermitian_triangle
from mi_speckle.terms.host_terms import HostTerms

_ENTRIES_IN_MEMORY = 2**21


def covariance_triangle(terms: HostTerms, rows: slice) -> Array:
    """The lower triangle of the covariance's conjugate."""
    return hermitian_triangle(_stacks(terms, rows), terms.single.shape[1])


def variance(terms: HostTerms, rows: slice) -> Array:
    """|a|^2 over sources x views is again a product of thin matrices."""
    total = power(terms.singles(rows)).sum(axis=0, dtype=float)
    source, view, reversed_source, reversed_view = terms.factors(rows)
    if terms.paired:
        return total + power(source * view + reversed_source * reversed_view).sum(axis=0, dtype=float)
    cross = (source * reversed_source.conj()).T @ (view * reversed_view.conj())
    apart = power(source).T @ power(view) + power(reversed_source).T @ power(reversed_view)
    return total + (apart + 2 * cross.real).ravel()


def cross_covariance(first: HostTerms, second: HostTerms, rows: slice) -> Array:
    """Between two frames of the same terms."""
    stacks = zip(_stacks(first, rows), _stacks(second, rows), strict=True)
    return reduce(np.add, (a.T @ b.conj() for a, b in stacks))


def cross_variance(first: HostTerms, second: HostTerms, rows: slice) -> Array:
    """The diagonal of ``cross_covariance``."""
    if first.paired:
        stacks = zip(_stacks(first, rows), _stacks(second, rows), strict=True)
        return reduce(np.add, ((a * b.conj()).sum(axis=0, dtype=complex) for a, b in stacks))
    total = (first.singles(rows) * second.singles(rows).conj()).sum(axis=0, dtype=complex)
    a, b = first.factors(rows), [factor.conj() for factor in second.factors(rows)]
    for m, n in product((0, 2), repeat=2):
        total += ((a[m] * b[n]).T @ (a[m + 1] * b[n + 1])).ravel()
    return total


def _stacks(terms: HostTerms, rows: slice) -> Iterator[Array]:
    """The terms as the rows of matrices of bounded size."""
    yield terms.singles(rows)
    pairs = terms.single.shape[1]
    step = max(1, _ENTRIES_IN_MEMORY // pairs)
    for start in range(rows.start, rows.stop, step):
        source, view, reversed_source, reversed_view = terms.factors(slice(start, min(start + step, rows.stop)))
        if terms.paired:
            yield source * view + reversed_source * reversed_view
        else:
            stack = source[:, :, None] * view[:, None]
            stack += reversed_source[:, :, None] * reversed_view[:, None]
            yield stack.reshape(len(stack), pairs)
