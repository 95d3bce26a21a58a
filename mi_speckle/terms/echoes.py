"""Terms taken apart by optical length. An *echo* is a sub-path with one leg to a source and one to a view."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, choose, count_up, download, download_matrix, put, split_lanes, take, upload
from mi_speckle.legs.interface import Leg, Legs, reaching_lanes
from mi_speckle.legs.perturbation import MirroredLegs
from mi_speckle.paths.walk import ranges_within
from mi_speckle.terms.connections import LegTable
from mi_speckle.terms.factors import parts_of
from mi_speckle.terms.terms import Terms

_ECHOES_IN_MEMORY = 2**21
_ONE_LENGTH = 0.02  # wavelengths, within which a group index spreads the plane waves of one beam


@dataclass
class Echoes:
    """The values of a row's echoes add up to its term."""

    row: Array
    pair: Array
    value: Array
    length: Array  # optical


@dataclass
class _LegList:
    """In the order of their rows, and then of their endpoints."""

    row: Array
    endpoint: Array
    value: Array
    path: Array
    entry: Array  # in the table of the legs that it joins

    def take(self, rows: Array) -> _LegList:
        return _LegList(*(part[rows] for part in vars(self).values()))


@dataclass
class _Pulse:
    """Consecutive legs of one length, in a kernel."""

    value: mi.Complex2f  # their sum, each with its turn
    path: mi.Float64
    first_leg: mi.UInt32  # its place in the table of the legs


def echoes_of(terms: Terms) -> Iterator[Echoes]:
    """In pieces of bounded size."""
    rows, history = terms.rows, terms.connector.vertices.history
    assert history is not None
    (sources, bare_sources), is_mirrored = _listed(terms, terms.sources), isinstance(terms.views, MirroredLegs)
    views, bare_views = (sources, bare_sources) if is_mirrored else _listed(terms, terms.views)
    gain = float(terms.views.gain[0]) if isinstance(terms.views, MirroredLegs) else 1.0
    root, twin = (download_matrix(part, rows.size, 1)[:, 0] for part in (terms.weight_root * gain, terms.twin))
    lengths = download(history.length + (0 if terms.lengthening is None else terms.lengthening), rows.size)
    own = np.arange(rows.size)
    parts = parts_of(own, rows.first, root, twin)
    if is_mirrored:  # a path and its reverse have the same legs
        parts = [replace(parts[0], factor=sum(part.factor for part in parts))]
    for part in parts:
        is_forward = part.view_row is own
        at_end, at_start = (views, sources) if is_forward else (sources, views)
        at_end = at_end.take(np.flatnonzero(part.factor[at_end.row]))
        for end, start in _joined(at_end, rows.first[at_end.row], at_start, terms):
            pair = _pair(*((start, end) if is_forward else (end, start)), terms)
            value = end.value * start.value * part.factor[end.row]
            yield Echoes(end.row, pair, value, end.path + start.path + lengths[end.row])
    outgoing = views.take(np.flatnonzero(np.isin(views.row, rows.singles)))
    for out, back in _joined(outgoing, outgoing.row, sources, terms):
        row, way_in, way_out = (upload(mi.UInt32, part) for part in (out.row, back.entry, out.entry))
        vertex = take(terms.connector.vertices, row)
        once = terms.connector.scatter_between(vertex, bare_sources, way_in, bare_views, way_out)
        value = download(once * take(terms.single_weight_root, row) * gain, len(out.row))
        yield Echoes(out.row, _pair(back, out, terms), value, out.path + back.path)


def _listed(terms: Terms, legs: Legs) -> tuple[_LegList, LegTable]:
    """The legs with their turns, those of one length joined; and a table of what was joined, without turns."""
    connector, slots = terms.connector, legs.most_legs
    row, endpoint = split_lanes(connector.size, legs.size)
    if (lanes := reaching_lanes(legs, connector.sites, row, endpoint)) is not None:
        row, endpoint = take([row, endpoint], lanes)
    size, room = dr.width(row), dr.opaque(mi.UInt32, slots)
    vertex, first, apart = (
        take(connector.vertices, row),
        count_up(size) * room,
        dr.opaque(mi.Float64, _ONE_LENGTH * terms.wavelength),
    )
    value, direction, joined = (dr.empty(kind, size * slots) for kind in (mi.Complex2f, mi.Vector3f, mi.UInt32))
    table = _Pulse(*(dr.empty(kind, size * slots) for kind in (mi.Complex2f, mi.Float64, mi.UInt32)))

    def store(state: tuple[mi.UInt32, mi.UInt32, _Pulse], leg: Leg) -> tuple[mi.UInt32, mi.UInt32, _Pulse]:
        count, pulses, pulse = state
        is_new, fits = dr.abs(leg.path - pulse.path) > apart, leg.found & (count < room)
        pulse, pulses = (
            choose(is_new, _Pulse(mi.Complex2f(0, 0), leg.path, first + count), pulse),
            pulses + dr.select(is_new, 1, 0),
        )
        pulse.value += leg.value * connector.turning(vertex, leg.direction)
        put([value, direction], [leg.value, leg.direction], first + count, fits)
        put(table, pulse, first + pulses - 1, fits)
        dr.scatter(joined, first + count + 1 - pulse.first_leg, pulse.first_leg, fits)
        return dr.select(leg.found, (count + 1, pulses, pulse), state)

    nothing = dr.zeros(mi.UInt32, size), mi.UInt32(0), _Pulse(mi.Complex2f(0, 0), mi.Float64(dr.inf), mi.UInt32(0))
    counts, pulses, _ = legs.fold(connector.sites, row, endpoint, store, nothing)
    dr.eval(counts, pulses, value, direction, joined, table)
    if (needed := int(dr.max(counts)[0])) > slots:
        legs.most_legs = 1 << (needed - 1).bit_length()
        return _listed(terms, legs)
    pulses, bare = (
        download(pulses, size).astype(np.int64),
        LegTable(value, direction, None, None, joined, size * slots, 1),
    )
    lane = np.repeat(np.arange(size), pulses)
    ends = np.divmod(lane if lanes is None else download(lanes, size)[lane].astype(np.int64), legs.size)
    places = lane * slots + np.arange(len(lane)) - (np.cumsum(pulses) - pulses)[lane]
    found = take(table, upload(mi.UInt32, np.append(places, [0, 0])))  # so that no kernel is empty
    dr.eval(found)
    values, paths, entries = (download(part, len(lane) + 2)[:-2] for part in vars(found).values())
    return _LegList(ends[0], ends[1], values, paths, entries), bare


def _joined(legs: _LegList, rows: Array, others: _LegList, terms: Terms) -> Iterator[tuple[_LegList, _LegList]]:
    """Each leg with each of the others at a row of its own."""
    wanted, keys = rows, others.row
    if terms.paired:
        wanted, keys = rows * terms.views.size + legs.endpoint, keys * terms.views.size + others.endpoint
    begin = np.searchsorted(keys, wanted)
    counts = np.searchsorted(keys, wanted, "right") - begin
    met = np.flatnonzero(counts)
    for part in ranges_within(counts[met], _ECHOES_IN_MEMORY):
        own, sizes = met[part], counts[met[part]]
        offsets = np.repeat(begin[own] - np.cumsum(sizes) + sizes, sizes)
        yield legs.take(np.repeat(own, sizes)), others.take(np.arange(len(offsets)) + offsets)


def _pair(source: _LegList, view: _LegList, terms: Terms) -> Array:
    return view.endpoint if terms.paired else source.endpoint * terms.views.size + view.endpoint
