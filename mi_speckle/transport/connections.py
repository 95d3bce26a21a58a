"""Vertices joined to endpoints: the matrices that the estimators multiply."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, as_complex, download, interleave, split_lanes, take, upload
from .legs.interface import Leg, Legs, Sites
from .scattering import Scattering
from .starts import Starts
from .walk import Vertex


@dataclass
class Connection:
    amplitudes: Array  # vertices x endpoints: P, each leg times s between it and the walk's own segment
    start_density: Array  # per vertex: these endpoints' part of q(x) q(w | x) / sigma_t ...
    position_density: Array  # ... and of q(x) / sigma_t


@dataclass
class LegTable:
    """The legs themselves: ``slots`` places for each entry, of which ``counts`` are filled."""

    values: mi.Complex2f
    directions: mi.Vector3f
    exits: mi.Vector3d
    counts: mi.UInt32
    slots: int

    def leg(self, entry: mi.UInt32, slot: mi.UInt32) -> list:
        return take([self.values, self.directions], entry * self.slots + slot)


class Connector:
    """Joins one table of vertices to any endpoints."""

    def __init__(self, vertices: Vertex, scattering: Scattering, starts: Starts):
        self.vertices, self.size = vertices, dr.width(vertices.position)
        self._sites = Sites(vertices.position, vertices.region)
        self._scattering, self._starts = scattering, starts

    def connect(self, legs: Legs, first_launcher: int | None = None) -> Connection:
        """``first_launcher`` is the first endpoint's number among the launchers, if they launch walks."""
        row, endpoint = split_lanes(self.size, legs.size)
        vertex = take(self.vertices, row)

        def add(sums: tuple, leg: Leg) -> tuple:
            amplitude, start, position = sums
            cosine = dr.dot(leg.direction, vertex.arrival)
            amplitude += dr.select(leg.found, leg.value * self._scattering.amplitude(vertex.kind, cosine), 0)
            if first_launcher is not None:
                launches = dr.select(leg.found, self._starts.launch_density(endpoint + first_launcher, leg), 0)
                start += dr.select(leg.found, launches * self._scattering.density(vertex.kind, cosine), 0)
                position += launches
            return amplitude, start, position

        empty = (dr.zeros(mi.Complex2f), mi.Float(0), mi.Float(0))
        amplitude, *densities = legs.fold(self._sites, row, endpoint, add, empty)
        buffer = interleave(amplitude, self.size * legs.size)
        if first_launcher is None:
            dr.eval(buffer)
            return Connection(as_complex(buffer, self.size, legs.size), np.zeros(1), np.zeros(1))
        dr.eval(buffer, densities)
        start, position = (dr.block_sum(part, legs.size).numpy().astype(float) for part in densities)
        return Connection(as_complex(buffer, self.size, legs.size), start, position)

    def single(self, rows: Array, sources: Legs, views: Legs, paired: bool) -> Array:
        """Single scattering at the chosen vertices, by pairs: over both legs, L s(the angle between them) L."""
        chosen = upload(mi.UInt32, rows)
        incoming, outgoing = self._tabulate_all(chosen, sources), self._tabulate_all(chosen, views)
        pairs = sources.size if paired else sources.size * views.size
        row, pair = split_lanes(len(rows), pairs)
        source = pair if paired else pair // views.size
        view_entry = row * views.size + (pair if paired else pair - source * views.size)
        kind, view_legs = take(self.vertices.kind, take(chosen, row)), take(outgoing.counts, view_entry)

        def add(slot: mi.UInt32, total: mi.Complex2f) -> tuple[mi.UInt32, mi.Complex2f]:
            value, onwards = outgoing.leg(view_entry, slot)
            return slot + 1, total + value * self._scatter_once(incoming, row * sources.size + source, kind, onwards)

        start = (dr.zeros(mi.UInt32, len(rows) * pairs), dr.zeros(mi.Complex2f))
        total = dr.while_loop(start, lambda slot, _: slot < view_legs, add, label="single scattering")[1]
        return as_complex(interleave(total, len(rows) * pairs), len(rows), pairs)

    def irradiance(self, rows: Array, sources: Legs) -> Array:
        """At the chosen vertices, from all the sources together."""
        row, source = split_lanes(len(rows), sources.size)

        def add(total: mi.Float, leg: Leg) -> mi.Float:
            return total + dr.select(leg.found, leg.value.real**2 + leg.value.imag**2, 0)

        total = sources.fold(self._sites, take(upload(mi.UInt32, rows), row), source, add, dr.zeros(mi.Float, len(row)))
        return dr.block_sum(total, sources.size).numpy()

    def radiators(self, views: Legs, view: mi.UInt32, single_rows: Array, sources: Legs) -> Radiators:
        """Each vertex's legs to one view, kept apart. ``view`` has a lane for each vertex, or one for all."""
        table = self._tabulate(
            dr.arange(mi.UInt32, self.size), view + dr.zeros(mi.UInt32, self.size), views, exits=True
        )
        row, slot = np.nonzero(np.arange(table.slots) < download(table.counts, self.size)[:, None])
        if not len(row):
            return Radiators(row, np.empty((0, 3)), np.empty(0, np.complex64), row, np.empty((0, sources.size)))
        place, vertex = upload(mi.UInt32, row * table.slots + slot), take(self.vertices, upload(mi.UInt32, row))
        values, directions, exits = take([table.values, table.directions, table.exits], place)
        multiple = values * self._scattering.amplitude(vertex.kind, dr.dot(directions, vertex.arrival))
        buffer = interleave(multiple, len(row))
        dr.eval(buffer, exits)

        singles = np.flatnonzero(np.isin(row, single_rows, kind="table"))
        single = np.empty((0, sources.size), np.complex64)
        if len(singles):
            incoming = self._tabulate_all(upload(mi.UInt32, single_rows), sources)
            lane, source = split_lanes(len(singles), sources.size)
            value, onwards, kind = take([values, directions, vertex.kind], take(upload(mi.UInt32, singles), lane))
            entry = take(upload(mi.UInt32, np.searchsorted(single_rows, row[singles])), lane) * sources.size + source
            total = value * self._scatter_once(incoming, entry, kind, onwards)
            single = as_complex(interleave(total, len(singles) * sources.size), len(singles), sources.size)
        return Radiators(row, download(exits, len(row)), as_complex(buffer, len(row)), singles, single)

    def _scatter_once(
        self, incoming: LegTable, entry: mi.UInt32, kind: mi.UInt32, onwards: mi.Vector3f
    ) -> mi.Complex2f:
        count = take(incoming.counts, entry)

        def add(slot: mi.UInt32, total: mi.Complex2f) -> tuple[mi.UInt32, mi.Complex2f]:
            value, back = incoming.leg(entry, slot)
            return slot + 1, total + value * self._scattering.amplitude(kind, -dr.dot(back, onwards))

        return dr.while_loop((mi.UInt32(0), dr.zeros(mi.Complex2f)), lambda slot, _: slot < count, add)[1]

    def _tabulate_all(self, chosen: mi.UInt32, legs: Legs) -> LegTable:
        row, endpoint = split_lanes(dr.width(chosen), legs.size)
        return self._tabulate(take(chosen, row), endpoint, legs)

    def _tabulate(self, row: mi.UInt32, endpoint: mi.UInt32, legs: Legs, exits: bool = False) -> LegTable:
        size, slots = dr.width(endpoint), legs.most_legs
        first, room = dr.arange(mi.UInt32, size) * dr.opaque(mi.UInt32, slots), dr.opaque(mi.UInt32, slots)
        columns = [dr.empty(kind, size * slots) for kind in (mi.Complex2f, mi.Vector3f)]
        columns.append(dr.empty(mi.Vector3d, size * slots) if exits else mi.Vector3d(0))

        def store(count: mi.UInt32, leg: Leg) -> mi.UInt32:
            for column, value in list(zip(columns, (leg.value, leg.direction, leg.exit), strict=True))[: 2 + exits]:
                dr.scatter(column, value, first + count, leg.found & (count < room))
            return count + dr.select(leg.found, 1, 0)

        counts = legs.fold(self._sites, row, endpoint, store, dr.zeros(mi.UInt32, size))
        dr.eval(counts, columns)
        needed = int(dr.max(counts)[0])
        if needed <= slots:
            return LegTable(columns[0], columns[1], columns[2], counts, slots)
        legs.most_legs = 1 << (needed - 1).bit_length()
        return self._tabulate(row, endpoint, legs, exits)


@dataclass
class Radiators:
    """Legs to a far view. For views nearby, each changes as if it radiated from its ``exit``."""

    row: Array  # its vertex
    exit: Array
    multiple: Array  # its part of P
    singles: Array  # which of the legs scatter once as well ...
    single: Array  # ... and their part of that, by source
