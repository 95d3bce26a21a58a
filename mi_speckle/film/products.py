"""Sums of products of terms, such as a conj(a), as matrix products.

The terms of a chunk are the rows of a matrix with a column for each pair. The matrix is sparse if each term reaches few
of many views. These functions run on background threads, so they use NumPy's products, which release the interpreter's
lock. SciPy's BLAS functions hold the lock.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from functools import reduce
from itertools import combinations, product
from operator import iadd

import numpy as np
from scipy.sparse import csr_array, issparse

from mi_speckle.arrays import Array, power
from mi_speckle.terms.factors import Factors

_ENTRIES_IN_MEMORY = 2**21
_LEAST_ROWS = 2048  # of a product that gives a covariance, since each one also costs a pass over the whole result
_ROWS_IN_CACHE = 128
_SIDE_WORTH_SPLITTING = 256


def covariance_triangle(terms: Factors, rows: slice) -> Array:
    """The lower triangle of the sum of conj(a_i) a_j over some rows, pairs x pairs."""
    if issparse(terms.view):
        return np.tril(cross_covariance(terms, terms, rows).conj())
    parts = _split(rows, max(_ENTRIES_IN_MEMORY // terms.single.shape[1], _LEAST_ROWS))
    return hermitian_triangle([terms.singles(part), terms.multiplied(terms.later_parts(part))] for part in parts)


def variance(terms: Factors, rows: slice) -> Array:
    """The sum of |a|^2 over some rows, for each pair."""
    if issparse(terms.view):
        whole = terms.sparse
        entries = slice(*whole.indptr[np.searchsorted(terms.rows.later, [rows.start, rows.stop])])
        return np.bincount(whole.indices[entries], power(whole.data[entries]), whole.shape[1]).astype(float)
    total = power(terms.singles(rows)).sum(axis=0, dtype=float)
    parts = terms.later_parts(rows)
    if terms.paired:
        return total + power(terms.multiplied(parts)).sum(axis=0, dtype=float)
    # |a|^2 is again a sum of (source factor) x (view factor), so the terms need not be formed.
    apart = sum(power(source).T @ power(view) for source, view in parts)
    cross = sum((a[0] * b[0].conj()).T @ (a[1] * b[1].conj()) for a, b in combinations(parts, 2))
    return total + np.ravel(apart + 2 * cross.real)


def cross_covariance(first: Factors, second: Factors, rows: slice) -> Array:
    """The sum of a_i conj(b_j) over some rows, pairs x pairs. a and b are the terms of one chunk in two frames."""
    if issparse(second.view):
        return (_sparse_rows(first, rows).T @ _sparse_rows(second, rows).conj()).toarray()
    stacks = zip(_stacks(first, rows), _stacks(second, rows), strict=True)
    return reduce(np.add, (a.T @ b.conj() for a, b in stacks))


def cross_variance(first: Factors, second: Factors, rows: slice) -> Array:
    """The sum of a conj(b) over some rows, for each pair. a and b are the terms of one chunk in two frames."""
    if issparse(second.view):
        return (_sparse_rows(first, rows) * _sparse_rows(second, rows).conj()).sum(axis=0)
    if first.paired:
        stacks = zip(_stacks(first, rows), _stacks(second, rows), strict=True)
        return reduce(np.add, ((a * b.conj()).sum(axis=0, dtype=complex) for a, b in stacks))
    total = (first.singles(rows) * second.singles(rows).conj()).sum(axis=0, dtype=complex)
    conjugates = [(source.conj(), view.conj()) for source, view in second.later_parts(rows)]
    for a, b in product(first.later_parts(rows), conjugates):
        total += ((a[0] * b[0]).T @ (a[1] * b[1])).ravel()
    return total


def transposed_product(a: Array, b: Array) -> Array:
    """a^T b for complex matrices. Large ones take three real products in place of four."""
    if min(*a.shape, *b.shape) < _SIDE_WORTH_SPLITTING:
        return a.T @ b
    x, y, u, v = (part.copy() for part in (a.real, a.imag, b.real, b.imag))
    reals, imaginaries = x.T @ u, y.T @ v
    x += y
    u += v
    mixed, product = x.T @ u, np.empty(reals.shape, np.result_type(a, b))
    mixed -= reals
    np.subtract(reals, imaginaries, out=product.real)
    np.subtract(mixed, imaginaries, out=product.imag)
    return product


def hermitian_triangle(groups: Iterable[list[Array]]) -> Array:
    """The lower triangle of the sum of a^H a over complex matrices a, in single precision.

    With a = x + iy and m = x^T y, a^H a = (x + y)^T (x + y) - m - m^T + i (m - m^T). That is three quarters of the work
    of BLAS's cherk. The matrices of each group are stacked into one product.
    """
    squares, mixed = reduce(iadd, map(_real_products, groups))
    total = np.zeros(mixed.shape, np.complex64)
    for start in range(0, len(total), _ROWS_IN_CACHE):
        band, before = slice(start, start + _ROWS_IN_CACHE), slice(start + _ROWS_IN_CACHE)
        transposed = mixed[before, band].T.copy()
        np.subtract(mixed[band, before], transposed, out=total.imag[band, before])
        transposed += mixed[band, before]
        np.subtract(squares[band, before], transposed, out=total.real[band, before])
        total[band, band] = np.tril(total[band, band])
    return total


def _real_products(matrices: list[Array]) -> Array:
    """(x + y)^T (x + y) and x^T y, where x + iy holds the rows of all the matrices."""
    x = np.concatenate([matrix.real for matrix in matrices], dtype=np.float32)
    y = np.concatenate([matrix.imag for matrix in matrices], dtype=np.float32)
    products = np.empty((2, x.shape[1], x.shape[1]), np.float32)
    np.matmul(x.T, y, out=products[1])
    x += y
    np.matmul(x.T, x, out=products[0])  # NumPy sees that it is symmetric, and computes only one triangle
    return products


def _stacks(terms: Factors, rows: slice) -> Iterator[Array]:
    """The terms of some rows, as dense matrices of bounded size."""
    yield terms.singles(rows)
    for part in _split(rows, max(1, _ENTRIES_IN_MEMORY // terms.single.shape[1])):
        yield terms.multiplied(terms.later_parts(part))


def _split(rows: slice, step: int) -> list[slice]:
    return [slice(start, min(start + step, rows.stop)) for start in range(rows.start, rows.stop, step)]


def _sparse_rows(terms: Factors, rows: slice) -> csr_array:
    return terms.sparse[slice(*np.searchsorted(terms.rows.later, [rows.start, rows.stop]))].astype(complex)
