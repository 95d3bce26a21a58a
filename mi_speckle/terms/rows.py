"""How the rows of a chunk of terms hang together. All its frames share this."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, upload


@dataclass
class Rows:
    walk: Array
    first: Array  # the row of its walk's first vertex
    later: Array  # the rows that have a term of multiple scattering ...
    singles: Array  # ... and of single scattering
    start: int  # the number of row 0 among the rows of its paths

    @property
    def size(self) -> int:
        return len(self.walk)

    def later_in(self, rows: slice) -> Array:
        return self.later[slice(*np.searchsorted(self.later, [rows.start, rows.stop]))]

    def singles_in(self, rows: slice) -> slice:
        """Of ``singles``."""
        return slice(*np.searchsorted(self.singles, [rows.start, rows.stop]))

    @cached_property
    def edges(self) -> mi.UInt32:
        """The row at which each walk begins, and the end."""
        return upload(mi.UInt32, np.concatenate([[0], 1 + np.flatnonzero(np.diff(self.first)), [self.size]]))

    @cached_property
    def single_number(self) -> mi.UInt32:
        """Each row's place in ``singles``, if it has one."""
        number = np.zeros(self.size, np.uint32)
        number[self.singles] = np.arange(len(self.singles))
        return upload(mi.UInt32, number)
