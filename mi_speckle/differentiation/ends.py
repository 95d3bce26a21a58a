"""The ends of sub-paths, differentiated: the attenuation along each leg, and the turn into it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, download_matrix, split_lanes, take, upload
from mi_speckle.differentiation.modes import Mode, effect_at, is_nonzero
from mi_speckle.differentiation.variations import Variation, gain_of
from mi_speckle.estimators.photons.cone_legs import TurnConnector
from mi_speckle.legs.interface import Leg, Legs
from mi_speckle.media.voxels import EntryVisitor
from mi_speckle.paths.flight import Flight
from mi_speckle.paths.replay import Deflection, Sums
from mi_speckle.paths.walk import Vertex
from mi_speckle.terms.connections import LegTable
from mi_speckle.terms.terms import Terms


@dataclass
class EndChanges:
    """Changes of ``Factors.source``, ``view`` and ``single``; in backward mode, the weights on those changes."""

    source: Array
    view: Array
    single: Array


class Ends:
    def __init__(self, mode: Mode, flight: Flight, terms: Terms, lag: float, groups: Array):
        """``terms`` are those of one frame. ``groups`` has the group of walks for each of their rows."""
        self._mode, self._flight, self._terms, self._groups = mode, flight, terms, upload(mi.UInt32, groups)
        has_turned = isinstance(terms.connector, TurnConnector)  # a photon's turns belong to its path
        self._turning = [
            (number, variation.at_turn, _opaque(gain))
            for number, variation in enumerate(mode.variations)
            if (gain := complex(gain_of(variation.channel, lag, terms.wavelength)))
            and variation.at_turn is not None
            and (variation.moves_images or not has_turned)
        ]
        self._dimming = [
            (number, variation, _opaque(-variation.extinction / 2))
            for number, variation in enumerate(mode.variations)
            if variation.extinction
        ]

    @property
    def matter(self) -> bool:
        return bool(self._turning or self._dimming)

    def forward(self) -> list[EndChanges]:
        """For each variation, the changes of the terms' factors."""
        terms, rows = self._terms, self._terms.rows
        pairs = terms.sources.size * (1 if terms.paired else terms.views.size)
        parts = [
            [download_matrix(part, rows.size, legs.size) for part in self._connections(legs, 1).values()]
            for legs in (terms.sources, terms.views)
        ]
        if not len(rows.singles):
            parts.append([np.empty((0, pairs), np.complex64)] * len(parts[0]))
        else:
            parts.append([download_matrix(part, len(rows.singles), pairs) for part in self._singles(1).values()])
        return [EndChanges(*factors) for factors in zip(*parts, strict=True)]

    def backward(self, weights: EndChanges) -> None:
        self._connections(self._terms.sources, _lanes(weights.source))
        self._connections(self._terms.views, _lanes(weights.view))
        if weights.single.size:
            self._singles(_lanes(weights.single))

    def _connections(self, legs: Legs, weight: Any) -> Sums:
        connector = self._terms.connector
        row, endpoint = split_lanes(connector.size, legs.size)
        vertex = take(connector.vertices, row)

        def visit(sums: Sums, leg: Leg) -> Sums:
            part = dr.select(leg.found, leg.value * connector.turning(vertex, leg.direction) * weight, 0)
            return self._turned(self._dimmed(sums, leg, part), vertex, vertex.arrival, leg.direction, part)

        sums = legs.fold(connector.sites, row, endpoint, visit, self._blank(row))
        dr.eval(sums)
        return sums

    def _singles(self, weight: Any) -> Sums:
        """Differentiates single scattering: the legs to each end in turn, against a table of the other end's legs."""
        terms, connector = self._terms, self._terms.connector
        chosen, sources, views = upload(mi.UInt32, terms.rows.singles), terms.sources, terms.views
        assert terms.incoming is not None
        outgoing = connector.tabulate_all(chosen, views)
        number, pair = split_lanes(dr.width(chosen), sources.size * (1 if terms.paired else views.size))
        source = pair if terms.paired else pair // views.size
        view, row = pair if terms.paired else pair - source * views.size, take(chosen, number)
        vertex, weight = take(connector.vertices, row), weight * take(terms.single_weight_root, row)

        def visit(others: LegTable, entry: mi.UInt32, with_turn: bool, sums: Sums, leg: Leg) -> Sums:
            def add(slot: mi.UInt32, total: mi.Complex2f, sums: Sums) -> tuple[mi.UInt32, mi.Complex2f, Sums]:
                value, back = others.leg(entry, slot)
                part = leg.value * value * connector.turning(vertex, leg.direction, back) * weight
                sums = self._turned(sums, vertex, -back, leg.direction, part) if with_turn else sums
                return slot + 1, total + part, sums

            count = dr.select(leg.found, take(others.counts, entry), 0)
            start = (dr.zeros(mi.UInt32, dr.width(row)), mi.Complex2f(0, 0), sums)
            _, total, sums = dr.while_loop(start, lambda slot, *_: slot < count, add, label="other legs")
            return self._dimmed(sums, leg, total)

        against_sources = partial(visit, terms.incoming, number * sources.size + source, True)
        sums = views.fold(connector.sites, row, view, against_sources, self._blank(row))
        if self._dimming:
            against_views = partial(visit, outgoing, number * views.size + view, False)
            sums = sources.fold(connector.sites, row, source, against_views, sums)
        dr.eval(sums)
        return sums

    def _blank(self, row: mi.UInt32) -> Sums:
        return self._mode.blank(mi.Complex2f(0, 0), take(self._groups, row))

    def _turned(self, sums: Sums, vertex: Vertex, before: mi.Vector3f, after: mi.Vector3f, part: mi.Complex2f) -> Sums:
        turn = Deflection(vertex.region, vertex.position, vertex.kind, before, after)
        for number, effect, gain in self._turning:
            sums = self._mode.add(sums, number, part * gain, effect_at(effect, turn))
        return sums

    def _dimmed(self, sums: Sums, leg: Leg, part: mi.Complex2f) -> Sums:
        def retraced(sums: Sums) -> Sums:
            for number, variation, gain in self._dimming:
                sums = self._mode.add(sums, number, part * gain, partial(self._along, leg, variation))
            return sums

        return dr.if_stmt((sums,), is_nonzero(part), retraced, lambda sums: sums) if self._dimming else sums

    def _along(self, leg: Leg, variation: Variation, on_entry: EntryVisitor) -> mi.Float:
        assert variation.along is not None
        return leg.retrace(self._flight.measuring(partial(variation.along, on_entry))).real


def _opaque(value: complex) -> mi.Complex2f:
    return mi.Complex2f(dr.opaque(mi.Float, value.real), dr.opaque(mi.Float, value.imag))


def _lanes(values: Array) -> mi.Complex2f:
    return mi.Complex2f(upload(mi.Float, values.real), upload(mi.Float, values.imag))
