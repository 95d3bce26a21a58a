"""Each vertex's legs to one far view, kept apart. For views nearby, a leg changes as if it radiated from its exit."""

from __future__ import annotations

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import count_up, split_lanes, take
from mi_speckle.legs.interface import Legs
from mi_speckle.terms.terms import Terms


class VirtualSources:
    def __init__(self, terms: Terms, views: Legs, view: mi.UInt32):
        """``view`` has a lane for each vertex, or one lane for all vertices."""
        vertices = terms.connector.size
        table = terms.connector.tabulate(count_up(vertices), view + dr.zeros(mi.UInt32, vertices), views, exits=True)
        row, slot = split_lanes(vertices, table.slots)
        self._place = dr.compress(slot < take(table.counts, row))
        self._table, self.size = table, dr.width(self._place)

    @property
    def row(self) -> mi.UInt32:
        """The row of each leg's vertex."""
        return self._place // self._table.slots

    def emit(self, terms: Terms) -> tuple[mi.UInt32, mi.UInt32, mi.Vector3d, mi.Complex2f]:
        """In lanes of legs x sources: the leg, the source, the exit, and what the leg adds to the field at its view.

        ``terms`` may be those of any frame.
        """
        leg, source = split_lanes(self.size, terms.sources.size)
        row, place = take([self.row, self._place], leg)
        value, direction, exit_ = take([self._table.values, self._table.directions, self._table.exits], place)
        if terms.perturbation is not None:
            value *= terms.perturbation.factor(row, direction, take(self._table.paths, place))
            exit_ += take(terms.perturbation.shift, row)
        return leg, source, exit_, value * terms.radiated(row, source)(direction)
