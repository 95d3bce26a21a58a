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


def gated_covariance(first: csr_array | None, second: csr_array, pairs: int, rows: slice) -> Array:
    """Gates x pairs, between two frames. Without a ``first`` it is the variance of the second, which is real."""
    products = (second if first is None else first)[rows] * second[rows].conj()
    total = products.sum(axis=0, dtype=complex).reshape(-1, pairs)
    return total.real if first is None else total
