"""The next-event connection: vertices joined to endpoints by their legs.

For a vertex x and an endpoint e it is P(x, e), the sum over the legs L of L times the amplitude s between that leg and
the walk's own segment. |s|^2 is the phase function, per steradian. Kernels hold P in lanes of vertices x endpoints.
"""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi

from mi_speckle.arrays import complex_block_sum, power, split_lanes, take
from mi_speckle.legs.interface import Divisible, Leg, Legs, Sites, reaching_lanes
from mi_speckle.paths.scattering import Scattering
from mi_speckle.paths.starts import Starts
from mi_speckle.paths.walk import Vertex

_FEW_LANES = 2**16  # too few to keep every core busy


@dataclass
class Connection:
    amplitudes: mi.Complex2f  # in lanes of vertices x endpoints: the connection P(x, e)
    start_density: mi.Float  # for each vertex: these endpoints' part of the density q(x) q(w | x) / sigma_t
    position_density: mi.Float  # for each vertex: these endpoints' part of the density q(x) / sigma_t


@dataclass
class LegTable:
    """Stored legs. Each (vertex, endpoint) entry has ``slots`` places, of which ``counts`` are filled."""

    values: mi.Complex2f
    directions: mi.Vector3f
    exits: mi.Vector3d | None
    paths: mi.Float64 | None
    counts: mi.UInt32
    entries: int
    slots: int

    def leg(self, entry: mi.UInt32, slot: mi.UInt32) -> list:
        return take([self.values, self.directions], entry * self.slots + slot)


class Connector:
    """Joins one table of vertices to any endpoints."""

    def __init__(self, vertices: Vertex, scattering: Scattering, starts: Starts):
        self.vertices, self.size = vertices, dr.width(vertices.position)
        self.sites = Sites(vertices.position, vertices.region)
        self._scattering, self._starts = scattering, starts

    def blurred(self, blur: mi.Float) -> Connector:
        """A copy of the connector whose vertices are averaged over their Brownian motion; see ``Vertex.blur``."""
        dr.eval(blur)
        other = copy(self)
        other.vertices = replace(self.vertices, blur=blur)
        return other

    def connect(self, legs: Legs, first_launcher: int | None = None) -> Connection:
        """The connections of all vertices to all endpoints of ``legs``.

        If the endpoints launch walks, ``first_launcher`` is the first endpoint's number among the launchers.
        """
        if first_launcher is None:
            return Connection(self._all_amplitudes(legs), mi.Float(0), mi.Float(0))
        row, endpoint = split_lanes(self.size, legs.size)
        vertex = take(self.vertices, row)

        def add(sums: tuple, leg: Leg) -> tuple:
            amplitude, start, position = sums
            amplitude += dr.select(leg.found, leg.value * self.turning(vertex, leg.direction), 0)
            cosine = dr.dot(leg.direction, vertex.arrival)
            density = self._starts.launch_density(endpoint + first_launcher, leg.exit, leg.spread, leg.optical_depth)
            launches = dr.select(leg.found, density, 0)
            start += dr.select(leg.found, launches * self._scattering.density(vertex.kind, cosine), 0)
            return amplitude, start, position + launches

        empty = (dr.zeros(mi.Complex2f), mi.Float(0), mi.Float(0))
        amplitude, *densities = legs.fold(self.sites, row, endpoint, add, empty)
        dr.eval(amplitude, densities)
        return Connection(amplitude, *(dr.block_sum(part, legs.size) for part in densities))

    def _all_amplitudes(self, whole: Legs) -> mi.Complex2f:
        legs = whole.divided() if isinstance(whole, Divisible) and self.size * whole.size < _FEW_LANES else whole
        amplitudes = self.sparse_amplitudes(*split_lanes(self.size, legs.size), legs)
        return complex_block_sum(amplitudes, legs.size // whole.size)

    def sparse_amplitudes(self, row: mi.UInt32, endpoint: mi.UInt32, legs: Legs) -> mi.Complex2f:
        """The values of ``amplitudes``, worked out only in the lanes that may have a leg."""
        if (lanes := reaching_lanes(legs, self.sites, row, endpoint)) is None:
            return self.amplitudes(row, endpoint, legs)
        own_row, own_endpoint = take([row, endpoint], lanes)
        return _spread(self.amplitudes(own_row, own_endpoint, legs), lanes, dr.width(row))

    def amplitudes(self, row: mi.UInt32, endpoint: mi.UInt32, legs: Legs) -> mi.Complex2f:
        """The connection P(x, e) for the vertex ``row`` and the ``endpoint`` of each lane."""
        vertex = take(self.vertices, row)

        def add(total: mi.Complex2f, leg: Leg) -> mi.Complex2f:
            return total + dr.select(leg.found, leg.value * self.turning(vertex, leg.direction), 0)

        return legs.fold(self.sites, row, endpoint, add, dr.zeros(mi.Complex2f))

    def single(self, rows: mi.UInt32, incoming: LegTable, views: Legs, paired: bool) -> mi.Complex2f:
        """Single scattering, in lanes of ``rows`` x pairs: the sum of L_in s(angle between the legs) L_out over legs.

        ``incoming`` is the result of ``tabulate_all`` for ``rows`` and the sources.
        """
        sources, outgoing = incoming.entries // dr.width(rows), self.tabulate_all(rows, views)
        pairs = sources if paired else sources * views.size
        row, pair = split_lanes(dr.width(rows), pairs)
        source = pair if paired else pair // views.size
        view_entry = row * views.size + (pair if paired else pair - source * views.size)
        vertex = take(self.vertices, take(rows, row))
        return self.scatter_between(vertex, incoming, row * sources + source, outgoing, view_entry)

    def scatter_between(
        self, vertex: Vertex, incoming: LegTable, entry: mi.UInt32, outgoing: LegTable, view_entry: mi.UInt32
    ) -> mi.Complex2f:
        view_legs = take(outgoing.counts, view_entry)

        def add(slot: mi.UInt32, total: mi.Complex2f) -> tuple[mi.UInt32, mi.Complex2f]:
            value, onwards = outgoing.leg(view_entry, slot)
            return slot + 1, total + value * self.scatter_once(incoming, entry, vertex, [onwards])[0]

        start = (dr.zeros(mi.UInt32, dr.width(entry)), dr.zeros(mi.Complex2f))
        return dr.while_loop(start, lambda slot, _: slot < view_legs, add, label="single scattering")[1]

    def irradiance(self, rows: mi.UInt32, sources: Legs) -> mi.Float:
        """The irradiance at the vertices ``rows``, from all the sources together."""
        row, source = split_lanes(dr.width(rows), sources.size)

        def add(total: mi.Float, leg: Leg) -> mi.Float:
            return total + dr.select(leg.found, power(leg.value), 0)

        total = sources.fold(self.sites, take(rows, row), source, add, dr.zeros(mi.Float, len(row)))
        return dr.block_sum(total, sources.size)

    def turning(self, vertex: Vertex, onwards: mi.Vector3f, back: mi.Vector3f | None = None) -> Any:
        """The scattering amplitude s into the direction ``onwards``.

        The light arrives along the walk's segment, or along the leg that leaves the vertex in the direction ``back``.
        """
        arrival = vertex.arrival if back is None else -back
        amplitude = self._scattering.amplitude(vertex.kind, dr.dot(arrival, onwards))
        if vertex.blur is None:
            return amplitude
        return amplitude * dr.exp(-vertex.blur * dr.squared_norm(arrival - onwards))

    def scatter_once(
        self,
        incoming: LegTable,
        entry: mi.UInt32,
        vertex: Vertex,
        onwards: list[mi.Vector3f],
        active: mi.Bool = True,
        part: mi.UInt32 = 0,
        parts: int = 1,
    ) -> list[mi.Complex2f]:
        """For each direction in ``onwards``, the amplitude that the legs of ``entry`` scatter into it.

        Only the legs with the numbers part, part + parts, part + 2 parts, ... are summed.
        """
        count = dr.select(active, take(incoming.counts, entry), 0)

        def add(slot: mi.UInt32, totals: list[mi.Complex2f]) -> tuple[mi.UInt32, list[mi.Complex2f]]:
            value, back = incoming.leg(entry, slot)
            turns = (self.turning(vertex, direction, back) for direction in onwards)
            return slot + parts, [total + value * turn for total, turn in zip(totals, turns, strict=True)]

        start = (mi.UInt32(part), [dr.zeros(mi.Complex2f) for _ in onwards])
        return dr.while_loop(start, lambda slot, _: slot < count, add)[1]

    def tabulate_all(self, rows: mi.UInt32, legs: Legs) -> LegTable:
        row, endpoint = split_lanes(dr.width(rows), legs.size)
        return self.tabulate(take(rows, row), endpoint, legs)

    def tabulate(self, row: mi.UInt32, endpoint: mi.UInt32, legs: Legs, exits: bool = False) -> LegTable:
        size, slots = dr.width(endpoint), legs.most_legs
        lanes, room = reaching_lanes(legs, self.sites, row, endpoint), dr.opaque(mi.UInt32, slots)
        first = (dr.arange(mi.UInt32, size) if lanes is None else lanes) * room
        kinds = {"value": mi.Complex2f, "direction": mi.Vector3f}
        if exits:
            kinds |= {"exit": mi.Vector3d} | ({} if self.vertices.history is None else {"path": mi.Float64})
        columns = {name: dr.empty(kind, size * slots) for name, kind in kinds.items()}
        own_row, own_endpoint = (row, endpoint) if lanes is None else take([row, endpoint], lanes)
        counts = self.store_legs(legs, own_row, own_endpoint, columns, first, 1, room)
        counts = counts if lanes is None else _spread(counts, lanes, size)
        needed = int(dr.max(counts)[0])
        if needed <= slots:
            exit_, path = columns.get("exit"), columns.get("path")
            return LegTable(columns["value"], columns["direction"], exit_, path, counts, size, slots)
        legs.most_legs = 1 << (needed - 1).bit_length()
        return self.tabulate(row, endpoint, legs, exits)

    def store_legs(
        self, legs: Legs, row: mi.UInt32, endpoint: mi.UInt32, columns: dict, first: Any, stride: int, room: mi.UInt32
    ) -> mi.UInt32:
        """Writes each lane's leg number n to the place first + n x stride, for n < room. Returns the numbers of legs.

        ``columns`` has an array for each field of ``Leg`` that is wanted, by the field's name.
        """

        def store(count: mi.UInt32, leg: Leg) -> mi.UInt32:
            for name, column in columns.items():
                dr.scatter(column, getattr(leg, name), first + count * stride, leg.found & (count < room))
            return count + dr.select(leg.found, 1, 0)

        counts = legs.fold(self.sites, row, endpoint, store, dr.zeros(mi.UInt32, len(first)))
        dr.eval(counts, columns)
        return counts


def _spread(values: Any, lanes: mi.UInt32, size: int) -> Any:
    dr.eval(values)
    whole = dr.zeros(type(values), size)
    dr.scatter(whole, values, lanes)
    dr.eval(whole)
    return whole
