"""Terms taken apart by optical length. An *echo* is a sub-path with one leg to a source and one to a view."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, download, download_matrix, split_lanes, take, upload
from mi_speckle.legs.interface import Legs
from mi_speckle.legs.mirrored import MirroredLegs
from mi_speckle.paths.walk import ranges_within
from mi_speckle.terms.terms import Terms

_ECHOES_IN_MEMORY = 2**21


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
    direction: Array | None = None

    def take(self, rows: Array) -> _LegList:
        return _LegList(*(None if part is None else part[rows] for part in vars(self).values()))  # type: ignore[arg-type]


def echoes_of(terms: Terms) -> Iterator[Echoes]:
    """In pieces of bounded size."""
    rows, history = terms.rows, terms.connector.vertices.history
    assert history is not None
    (sources, bare_sources), is_mirrored = _listed(terms, terms.sources), isinstance(terms.views, MirroredLegs)
    views, bare_views = (sources, bare_sources) if is_mirrored else _listed(terms, terms.views)
    gain = float(terms.views.gain[0]) if isinstance(terms.views, MirroredLegs) else 1.0
    root, twin = (download_matrix(part, rows.size, 1)[:, 0] for part in (terms.weight_root * gain, terms.twin))
    lengths = download(history.length, rows.size)
    for at_end, at_start, factor, is_forward in ((views, sources, root, True), (sources, views, root * twin, False)):
        at_end = at_end.take(np.flatnonzero(factor[at_end.row]))
        for end, start in _joined(at_end, rows.first[at_end.row], at_start, terms):
            pair = _pair(*((start, end) if is_forward else (end, start)), terms)
            yield Echoes(
                end.row, pair, end.value * start.value * factor[end.row], end.path + start.path + lengths[end.row]
            )
    for out, back in _joined(bare_views, bare_views.row, bare_sources, terms):
        assert out.direction is not None and back.direction is not None
        row, ways = (
            upload(mi.UInt32, out.row),
            [mi.Vector3f(*(upload(mi.Float, part) for part in d.T)) for d in (out.direction, back.direction)],
        )
        turn = terms.connector.turning(take(terms.connector.vertices, row), *ways) * take(terms.single_weight_root, row)
        value = out.value * back.value * download(turn * gain, len(out.row))
        yield Echoes(out.row, _pair(back, out, terms), value, out.path + back.path)


def _listed(terms: Terms, legs: Legs) -> tuple[_LegList, _LegList]:
    """All legs with their turns, those of one length joined; and the legs of single scattering without."""
    connector = terms.connector
    table = connector.tabulate(*split_lanes(connector.size, legs.size), legs, exits=True)
    counts = download(table.counts, table.entries).astype(np.int64)
    entry = np.repeat(np.arange(table.entries), counts)
    row, endpoint = np.divmod(entry, legs.size)
    if not len(entry):
        return (_LegList(row, endpoint, np.empty(0, np.complex64), np.empty(0)),) * 2
    place = upload(mi.UInt32, entry * table.slots + np.arange(len(entry)) - (np.cumsum(counts) - counts)[entry])
    value, direction, path = take([table.values, table.directions, table.paths], place)
    turned = value * connector.turning(take(connector.vertices, upload(mi.UInt32, row)), direction)
    dr.eval(value, direction, path, turned)
    bare = _LegList(row, endpoint, *(download(part, len(entry)) for part in (value, path, direction)))
    starts = np.flatnonzero((np.diff(entry, prepend=-1) != 0) | (np.diff(bare.path, prepend=0) != 0))
    joined = _LegList(
        row[starts], endpoint[starts], np.add.reduceat(download(turned, len(entry)), starts), bare.path[starts]
    )
    return joined, bare.take(np.flatnonzero(np.isin(row, terms.rows.singles)))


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
