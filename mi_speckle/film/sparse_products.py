"""The sums of ``products``, for terms that each reach few of many views."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, power
from mi_speckle.terms.factors import Factors


def covariance_triangle(terms: Factors, rows: slice) -> Array:
    return np.tril(cross_covariance(terms, terms, rows).conj())


def variance(terms: Factors, rows: slice) -> Array:
    whole = terms.sparse
    entries = slice(*whole.indptr[np.searchsorted(terms.rows.later, [rows.start, rows.stop])])
    return np.bincount(whole.indices[entries], power(whole.data[entries]), whole.shape[1]).astype(float)


def cross_covariance(first: Factors, second: Factors, rows: slice) -> Array:
    return (_part(first, rows).T @ _part(second, rows).conj()).toarray()


def cross_variance(first: Factors, second: Factors, rows: slice) -> Array:
    return (_part(first, rows) * _part(second, rows).conj()).sum(axis=0)


def _part(terms: Factors, rows: slice) -> csr_array:
    return terms.sparse[slice(*np.searchsorted(terms.rows.later, [rows.start, rows.stop]))].astype(complex)
