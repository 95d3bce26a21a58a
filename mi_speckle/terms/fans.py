"""What a field's vertices radiate into *fans*: many directions that are known beforehand.

Under a tight focus, single scattering sums thousands of legs for each direction. Fetching a leg costs far more than its
turn, so here each lane takes several directions.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import reduce
from operator import or_

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import complex_block_sum, split_lanes, take, upload
from mi_speckle.terms.terms import Terms

_DIRECTIONS_A_LANE = 8
# Few vertices have many legs each. Shared among lanes, they fill SIMD packets and every core.
_PARTS, _LEGS_A_PART = 16, 16


@dataclass
class Fans:
    """Legs in lanes of vertices x slots x ``width``."""

    values: mi.Complex2f  # 0 where there is no leg
    directions: mi.Vector3f
    slots: int
    width: int

    def sent(self, terms: Terms) -> mi.Complex2f:
        """What each leg adds to a field, in lanes of vertices x slots x sources x ``width``."""
        sources = terms.sources.size
        line, place = split_lanes(terms.rows.size * self.slots * sources, self.width)
        fan = line // sources
        row, leg = fan // self.slots, fan * self.width + place
        weight = take(terms.view_weights, row * sources + line % sources)
        factors = weight * terms.connector.turning(take(terms.connector.vertices, row), take(self.directions, leg))
        if terms.incoming is not None:
            number, root, phase = take([terms.rows.single_number, terms.single_weight_root, terms.phase], row)
            lane = (number * self.slots * sources + line % (self.slots * sources)) * self.width + place
            factors += dr.gather(mi.Complex2f, self._scattered_once(terms), lane, root > 0) * phase * root
        value = take(self.values, leg)
        return dr.select(_is_leg(value), value * factors, 0)

    def _scattered_once(self, terms: Terms) -> mi.Complex2f:
        """The single scattering into each leg's direction, in lanes of ``rows.singles`` x slots x sources x width."""
        assert terms.incoming is not None
        sources, singles = terms.sources.size, terms.rows.singles
        lines, bundles = len(singles) * self.slots * sources, -(-self.width // _DIRECTIONS_A_LANE)
        parts = _PARTS if terms.incoming.slots >= _PARTS * _LEGS_A_PART else 1
        bundle, part = split_lanes(lines * bundles, parts)
        line, first = bundle // bundles, bundle % bundles * _DIRECTIONS_A_LANE
        number, slot = line // (self.slots * sources), line // sources % self.slots
        row = take(upload(mi.UInt32, singles), number)
        start = (row * self.slots + slot) * self.width
        legs = [start + dr.minimum(first + n, self.width - 1) for n in range(_DIRECTIONS_A_LANE)]
        is_lit = reduce(or_, (_is_leg(take(self.values, leg)) for leg in legs))
        directions, vertex = [take(self.directions, leg) for leg in legs], take(terms.connector.vertices, row)
        entry = number * sources + line % sources
        sums = terms.connector.scatter_once(terms.incoming, entry, vertex, directions, is_lit, part, parts)
        dr.eval(sums)
        sums = [complex_block_sum(total, parts) for total in sums]
        line, place = split_lanes(lines, self.width)
        bundle, once = line * bundles + place // _DIRECTIONS_A_LANE, dr.zeros(mi.Complex2f)
        for n, total in enumerate(sums):
            once += dr.gather(mi.Complex2f, total, bundle, place % _DIRECTIONS_A_LANE == n)
        dr.eval(once)
        return once


def _is_leg(value: mi.Complex2f) -> mi.Bool:
    return (value.real != 0) | (value.imag != 0)
