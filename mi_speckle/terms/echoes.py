"""Terms taken apart by optical length. An *echo* is a sub-path with one leg to a source and one to a view."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, download, download_matrix, split_lanes, take, upload
from mi_speckle.legs.interface import Legs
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


def echoes_of(terms: Terms) -> Iterator[Echoes]:
    """In pieces of bounded size."""
    rows, history = terms.rows, terms.connector.vertices.history
    assert history is not None
    (sources, bare_sources), is_mirrored = _listed(terms, terms.sources), isinstance(terms.views, MirroredLegs)
    views, bare_views = (sources, bare_sources) if is_mirrored else _listed(terms, terms.views)
    gain = float(terms.views.gain[0]) if isinstance(terms.views, MirroredLegs) else 1.0
    root, twin = (download_matrix(part, rows.size, 1)[:, 0] for part in (terms.weight_root * gain, terms.twin))
    lengths = download(history.length, rows.size)
    own = np.arange(rows.size)
    for part in parts_of(own, rows.first, root, twin):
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
    connector = terms.connector
    table = connector.tabulate(*split_lanes(connector.size, legs.size), legs, exits=True)
    counts = download(table.counts, table.entries).astype(np.int64)
    entry = np.repeat(np.arange(table.entries), counts)
    row, endpoint = np.divmod(entry, legs.size)
    if not len(entry):
        return _LegList(row, endpoint, np.empty(0, np.complex64), np.empty(0), entry), table
    place = upload(mi.UInt32, entry * table.slots + np.arange(len(entry)) - (np.cumsum(counts) - counts)[entry])
    value, direction, path = take([table.values, table.directions, table.paths], place)
    turned = value * connector.turning(take(connector.vertices, upload(mi.UInt32, row)), direction)
    dr.eval(value, direction, path, turned)
    paths = download(path, len(entry))
    is_apart = np.abs(np.diff(paths, prepend=0)) > _ONE_LENGTH * terms.wavelength
    starts = np.flatnonzero((np.diff(entry, prepend=-1) != 0) | is_apart)
    values, sizes = np.add.reduceat(download(turned, len(entry)), starts), np.zeros(len(entry), np.uint32)
    sizes[starts] = np.diff(starts, append=len(entry))
    bare = LegTable(value, direction, None, None, upload(mi.UInt32, sizes), len(entry), slots=1)
    return _LegList(row[starts], endpoint[starts], values, paths[starts], starts), bare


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
