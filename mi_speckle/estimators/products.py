"""Sums of a conj(a) over some rows of traced terms, as matrix products."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, power
from ..transport.terms import Terms
from .blas import add_products

_ENTRIES_IN_MEMORY = 2**21


def covariance_triangle(terms: Terms, rows: slice) -> Array:
    """The lower triangle of the covariance's conjugate."""
    total = np.zeros((terms.single.shape[1],) * 2, np.complex64)
    for stack in _stacks(terms, rows):
        add_products(total, stack)
    return total


def variance(terms: Terms, rows: slice) -> Array:
    """|a|^2 over sources x views is again a product of thin matrices."""
    total = power(terms.single[terms.singles_in(rows)]).sum(axis=0, dtype=float)
    source, view, reversed_source, reversed_view = terms.factors(rows)
    if terms.paired:
        return total + power(source * view + reversed_source * reversed_view).sum(axis=0, dtype=float)
    cross = (source * reversed_source.conj()).T @ (view * reversed_view.conj())
    apart = power(source).T @ power(view) + power(reversed_source).T @ power(reversed_view)
    return total + (apart + 2 * cross.real).ravel()


def _stacks(terms: Terms, rows: slice) -> Iterator[Array]:
    """The terms as the rows of matrices of bounded size."""
    yield terms.single[terms.singles_in(rows)]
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
