"""Terms with legs, by the gate into which each of their echoes falls. Those in one gate interfere."""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array
from mi_speckle.terms.echoes import echoes_of
from mi_speckle.terms.path_sums import gates_of
from mi_speckle.terms.terms import Terms


def gated(terms: Terms, edges: tuple[float, ...], pairs: int) -> csr_array:
    """Rows x (gates x pairs)."""
    total = csr_array((terms.rows.size, (len(edges) - 1) * pairs), dtype=np.complex64)
    for echoes in echoes_of(terms):
        gate = gates_of(echoes.length, np.array(edges))
        kept = gate >= 0
        total += csr_array((echoes.value[kept], (echoes.row[kept], (gate * pairs + echoes.pair)[kept])), total.shape)
    return total


def gated_variance(terms: csr_array, pairs: int, rows: slice) -> Array:
    return gated_covariance(terms, terms, pairs, rows).real


def gated_covariance(first: csr_array, second: csr_array, pairs: int, rows: slice) -> Array:
    """Gates x pairs."""
    return (first[rows] * second[rows].conj()).sum(axis=0, dtype=complex).reshape(-1, pairs)
