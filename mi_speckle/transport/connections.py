"""Vertices joined to endpoints: the matrices that the estimators multiply."""

from __future__ import annotations

from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from ..arrays import Array, as_complex, interleave, split_lanes, take, upload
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
class _LegTable:
    """The legs themselves: ``slots`` places for each vertex and endpoint, of which ``counts`` are filled."""

    values: mi.Complex2f
    directions: mi.Vector3f
    counts: mi.UInt32
    slots: int

    def leg(self, entry: mi.UInt32, slot: mi.UInt32) -> tuple[mi.Complex2f, mi.Vector3f]:
        row = entry * self.slots + slot
        return dr.gather(mi.Complex2f, self.values, row), dr.gather(mi.Vector3f, self.directions, row)


class Connector:
    def __init__(self, scattering: Scattering, starts: Starts):
        self._scattering, self._starts = scattering, starts
        self._slots = 1

    def connect(self, vertices: Vertex, sites: Sites, legs: Legs, first_launcher: int | None = None) -> Connection:
        """``first_launcher`` is the first endpoint's number among the launchers, if they launch walks."""
        size = dr.width(vertices.region)
        row, endpoint = split_lanes(size, legs.size)
        vertex = take(vertices, row)

        def add(sums: tuple, leg: Leg) -> tuple:
            amplitude, start, position = sums
            cosine = dr.dot(leg.direction, vertex.arrival)
            amplitude += dr.select(leg.found, leg.value * self._scattering.amplitude(vertex.kind, cosine), 0)
            if first_launcher is not None:
                launches = self._starts.launch_density(endpoint + first_launcher, leg)
                launches = dr.select(leg.found, launches, 0)
                start += launches * self._scattering.density(vertex.kind, cosine)
                position += launches
            return amplitude, start, position

        empty = (dr.zeros(mi.Complex2f), mi.Float(0), mi.Float(0))
        amplitude, start, position = legs.fold(sites, row, endpoint, add, empty)
        buffer = interleave(amplitude, size * legs.size)
        dr.eval(buffer, start, position)
        if first_launcher is None:
            return Connection(as_complex(buffer, size, legs.size), np.zeros(size), np.zeros(size))
        start, position = (np.array(dr.block_sum(part, legs.size), float) for part in (start, position))
        return Connection(as_complex(buffer, size, legs.size), start, position)

    def single(self, vertices: Vertex, sites: Sites, rows: Array, sources: Legs, views: Legs, paired: bool) -> Array:
        """Single scattering at the chosen sites, by pairs: over both legs, L s(the angle between them) L."""
        size, chosen = len(rows), upload(mi.UInt32, rows)
        incoming, outgoing = self._tabulate(sites, chosen, sources), self._tabulate(sites, chosen, views)
        pairs = sources.size if paired else sources.size * views.size
        row, pair = split_lanes(size, pairs)
        source = pair if paired else pair // views.size
        view = pair if paired else pair - source * views.size
        source_entry, view_entry = row * sources.size + source, row * views.size + view
        kind = take(vertices.kind, take(chosen, row))
        view_legs = dr.gather(mi.UInt32, outgoing.counts, view_entry)
        combinations = dr.gather(mi.UInt32, incoming.counts, source_entry) * view_legs

        def add(done: mi.UInt32, first: mi.UInt32, second: mi.UInt32, total: mi.Complex2f) -> tuple:
            source_leg, back = incoming.leg(source_entry, first)
            view_leg, onwards = outgoing.leg(view_entry, second)
            total += source_leg * view_leg * self._scattering.amplitude(kind, -dr.dot(back, onwards))
            wraps = second + 1 == view_legs
            return done + 1, dr.select(wraps, first + 1, first), dr.select(wraps, 0, second + 1), total

        start = (mi.UInt32(0), mi.UInt32(0), mi.UInt32(0), dr.zeros(mi.Complex2f))
        total = dr.while_loop(start, lambda done, *_: done < combinations, add, label="single scattering")[3]
        return as_complex(interleave(total, size * pairs), size, pairs)

    def _tabulate(self, sites: Sites, chosen: mi.UInt32, legs: Legs) -> _LegTable:
        size = dr.width(chosen)
        row, endpoint = split_lanes(size, legs.size)
        slots = self._slots
        values, directions = (dr.empty(kind, size * legs.size * slots) for kind in (mi.Complex2f, mi.Vector3f))

        def store(count: mi.UInt32, leg: Leg) -> mi.UInt32:
            place, fits = (row * legs.size + endpoint) * slots + count, leg.found & (count < slots)
            dr.scatter(values, leg.value, place, fits)
            dr.scatter(directions, leg.direction, place, fits)
            return count + dr.select(leg.found, 1, 0)

        counts = legs.fold(sites, take(chosen, row), endpoint, store, dr.zeros(mi.UInt32, dr.width(row)))
        dr.eval(counts, values, directions)
        needed = int(dr.max(counts)[0])
        if needed <= slots:
            return _LegTable(values, directions, counts, slots)
        self._slots = 1 << (needed - 1).bit_length()
        return self._tabulate(sites, chosen, legs)
