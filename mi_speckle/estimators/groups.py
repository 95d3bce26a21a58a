"""Groups of consecutive walks: the independent parts of a covariance, or the realizations of a field."""

from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from ..transport.terms import Terms


def split_by_group(chunks: Iterable[Terms], group_size: int) -> Iterator[tuple[int, Terms, slice]]:
    for terms in chunks:
        group = terms.walk // group_size
        for start, stop in pairwise([0, *(np.flatnonzero(np.diff(group)) + 1).tolist(), len(group)]):
            yield int(group[start]), terms, slice(start, stop)
