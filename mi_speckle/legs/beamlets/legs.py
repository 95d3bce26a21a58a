"""The legs from vertices to sums of beamlets: one for each segment that passes near the vertex."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, Column, count_up, phasor, power, take
from mi_speckle.legs.beamlets.tracing import BeamletSums, BeamSegments, Order, trace_beamlets
from mi_speckle.legs.interface import Leg, Sites, Visit
from mi_speckle.legs.perturbation import Perturbation
from mi_speckle.paths.flight import Flight, flight_of
from mi_speckle.problem.footprints import drift_of
from mi_speckle.problem.problem import Problem

MANY_BEAMS = 8  # from this number on, most beams of a scan miss any one site
_DARK = 7.0  # minus the logarithm of an amplitude that is left out, relative to that on the beamlet's axis
_NEAR_THE_ORIGIN = 5  # radii of the beamlet, within which a vertex's ray must cross the face at the segment's origin


class SegmentLists:
    """For each endpoint, a list of segments in kernels. A cheap test skips those that pass far from a point."""

    def __init__(self, segments: BeamSegments, lists: csr_array, reach: Array):
        """``lists`` is endpoints x segments. ``reach`` (m x 3) gives the squared radius as c0 + c1 t + c2 t^2."""
        self._first, self.segment = Column(mi.UInt32, lists.indptr), Column(mi.UInt32, np.append(lists.indices, 0))
        self.origin, self.direction, self.reach = (
            Column(mi.Vector3d, part) for part in (segments.origin, segments.direction, reach)
        )
        self.frame = [Column(mi.Vector3d, segments.frame[:, side]) for side in range(2)]
        self.transfer = [Column(mi.Vector4d, segments.transfer[:, n].reshape(-1, 4)) for n in range(4)]

    def place(self, segment: mi.UInt32, point: mi.Vector3d) -> tuple[mi.Float64, list[mi.Float]]:
        """A point's distance along a segment, and its two offsets across it."""
        offset = point - self.origin[segment]
        return dr.dot(offset, self.direction[segment]), [mi.Float(dr.dot(offset, axis[segment])) for axis in self.frame]

    def transfer_at(self, segment: mi.UInt32, along: mi.Float64) -> list[mi.Vector4d]:
        """A, B, C and D at a distance along a segment, each with its entries row by row."""
        a, b, c, d = (column[segment] for column in self.transfer)
        return [a + c * along, b + d * along, c, d]

    def is_near(self, segment: mi.UInt32, point: mi.Vector3d) -> mi.Bool:
        offset, reach = point - self.origin[segment], self.reach[segment]
        along = dr.dot(offset, self.direction[segment])
        return dr.squared_norm(offset) < reach.x + along * (reach.y + along * (reach.z + 1))

    def next_near(self, entry: mi.UInt32, endpoint: mi.UInt32, point: mi.Vector3d) -> mi.UInt32:
        end = self._first[endpoint + 1]

        def is_far(entry: mi.UInt32) -> mi.Bool:
            return (entry < end) & ~self.is_near(self.segment[entry], point)

        start = entry + dr.zeros(mi.UInt32, dr.width((point, endpoint)))
        return dr.while_loop((start,), is_far, lambda entry: (entry + 1,), label="skip")[0]

    def has_any(self, endpoint: mi.UInt32, point: mi.Vector3d) -> mi.Bool:
        return self.next_near(self._first[endpoint], endpoint, point) < self._first[endpoint + 1]

    def fold(self, endpoint: mi.UInt32, point: mi.Vector3d, visit: Callable[[mi.UInt32, Any], Any], state: Any) -> Any:
        """Applies ``state = visit(entry, state)`` to each entry of an endpoint's list that passes near a point."""
        end = self._first[endpoint + 1]

        def advance(entry: mi.UInt32, state: Any) -> tuple[mi.UInt32, Any]:
            return self.next_near(entry + 1, endpoint, point), visit(entry, state)

        start = self.next_near(self._first[endpoint], endpoint, point), state
        return dr.while_loop(start, lambda entry, _: entry < end, advance, label="segments")[1]


def squared_radii(segments: BeamSegments, waist: Array, wavelength: float, dimension: int) -> Array:
    """Segments x 3: the sum of the squared radii along both axes, as c0 + c1 t + c2 t^2. ``waist`` is by segment."""
    x, s = (part[:, : dimension - 1] for part in segments.matrices(wavelength / (np.pi * waist**2)))
    products = [power(x), 2 * (x * s.conj()).real, power(s)]
    return np.stack([part.sum(axis=(1, 2)) for part in products], axis=1) * waist[:, None] ** 2


class _Table:
    """The segments of some sums of beamlets in kernels."""

    def __init__(self, problem: Problem, sums: BeamletSums, order: Order, to_scatterers: bool):
        settings, boundary = problem.settings, problem.boundary
        beams = sums.split(order, settings)
        segments = self.segments = trace_beamlets(beams, problem, for_mean=not to_scatterers)
        is_used = np.isin(segments.index, boundary.indices[boundary.sigma_t > 0]) | (not to_scatterers)
        used, waist = np.flatnonzero(is_used & (segments.gain != 0)), beams.waist[segments.beamlet]
        self.weights = beams.weights @ csr_array(
            (np.ones(len(used)), (segments.beamlet[used], used)), (len(beams.waist), len(waist))
        )
        self.weights.sort_indices()
        self.reach = _DARK * squared_radii(segments, waist, max(settings.all_wavelengths), settings.dimension)
        # A moving particle may enter the beam.
        self.reach *= 1 + (drift := drift_of(boundary, settings) / waist)[:, None]
        self.reach[:, 0] += drift * (1 + drift) * waist**2
        start = np.linalg.det(segments.matrices(settings.wavelength / (np.pi * waist**2))[0])
        self.gain, self.start, self.optical_depth = (
            Column(mi.Complex2f, part.astype(complex)) for part in (segments.gain, start, segments.optical_depth)
        )
        self.index, self.path, self.kappa = (
            Column(mi.Float64, part) for part in (segments.index, segments.path, 1 / (np.pi * waist**2))
        )
        self.most_legs: dict[Order, int] = {}  # by order
        self.tilt = None if beams.tilt is None else Column(mi.Float, beams.tilt[segments.beamlet])
        self.slack = Column(
            mi.Float64,
            _NEAR_THE_ORIGIN * np.sqrt(self.reach[:, 0] / _DARK) / (segments.slant + 1e-3)
            + _NEAR_THE_ORIGIN * np.linalg.norm(segments.ray_offset, axis=1),
        )
        self.parent, self.ray_offset = Column(mi.UInt32, segments.parent + 1), Column(mi.Vector3f, segments.ray_offset)


@dataclass(eq=False)
class TracedLegs:
    """The ``Legs`` to some rows of sums of beamlets, which are split by an ``order`` first.

    A particle answers to the spread of directions within a beamlet, if its lobe is narrow. So with the order -1, or
    as a reference for the errors of other orders, each segment gives a few legs of neighbouring directions. Their
    weights have that spread's first two moments.
    """

    problem: Problem
    sums: BeamletSums
    rows: Array
    order: Order = 1
    to_scatterers: bool = True
    is_reference: bool = False
    perturbation: Perturbation | None = None
    _lists: dict[Order, Any] = field(default_factory=dict)  # by order; those of other frames are the same

    def __post_init__(self) -> None:
        self._table = self.problem.built(_Table, self.sums, 1 if self.order == -1 else self.order, self.to_scatterers)
        if self.order not in self._lists:
            weights = self._table.weights[self.rows]
            self._lists[self.order] = (
                SegmentLists(self._table.segments, weights, self._table.reach),
                Column(mi.Complex2f, np.append(weights.data, 0j)),
                int(np.diff(weights.indptr).max()),
            )
        self._segments, self._weights, longest = self._lists[self.order]
        self.size, self.load = len(self.rows), max(1.0, longest / 4)

    @property
    def most_legs(self) -> int:
        return self._table.most_legs.get(self.order, 1)

    @most_legs.setter
    def most_legs(self, count: int) -> None:
        self._table.most_legs[self.order] = count

    def subset(self, rows: Array) -> TracedLegs:
        return replace(self, rows=self.rows[rows], _lists={})

    def perturbed(self, perturbation: Perturbation) -> TracedLegs:
        return replace(self, perturbation=perturbation)

    def reaching_lanes(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32) -> mi.UInt32 | None:
        if self.size < MANY_BEAMS:
            return None
        # Every frame asks for the same lanes. Dr.Jit gives equal expressions one index while they are kept alive.
        if (key := (self._segments, row.index, endpoint.index)) not in sites.memory:
            reached = self._segments.has_any(endpoint, take(sites.position, row))
            reached |= count_up(dr.width(reached)) < 2  # so that no kernel is empty
            sites.memory[key] = dr.compress(reached), row, endpoint
        return sites.memory[key][0]

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        site, change, first = (
            take(sites, row),
            self.perturbation,
            dr.opaque(mi.Float64, self.problem.settings.wavelength),
        )
        wavelength = dr.rcp(change.inverse_wavelength) if change else first
        moved = site.position + take(change.shift, row) if change else site.position

        def visit_entry(entry: mi.UInt32, both: tuple[mi.Float64, Any]) -> tuple[mi.Float64, Any]:
            leg, nodes = self._leg(site, moved, entry, wavelength, mi.Float(first / wavelength))
            # The beamlets of one beam add up to one pulse, so their legs share one length.
            leg.path = dr.select(dr.abs(leg.path - both[0]) < first, both[0], leg.path)
            is_spread = self.to_scatterers and (self.order == -1 or self.is_reference)
            return dr.select(leg.found, leg.path, both[0]), nodes(leg, visit, both[1]) if is_spread else visit(
                both[1], leg
            )

        return self._segments.fold(endpoint, site.position, visit_entry, (mi.Float64(dr.inf), state))[1]

    def _leg(
        self, site: Sites, moved: mi.Vector3d, entry: mi.UInt32, wavelength: mi.Float64, ratio: mi.Float
    ) -> tuple[Leg, Callable[[Leg, Visit, Any], Any]]:
        """``moved`` is the site in this frame, and ``ratio`` the problem's wavelength over that of this frame."""
        table, lists, flight = self._table, self._segments, self.problem.built(flight_of)
        segment = lists.segment[entry]
        (along, (u, v)), index = lists.place(segment, moved), table.index[segment]
        kappa, (a, b, c, d) = table.kappa[segment] * wavelength, lists.transfer_at(segment, along)
        x, s, x0 = (
            [mi.Complex2f(mi.Float(real[n]), mi.Float(kappa * imaginary[n])) for n in range(4)]
            for real, imaginary in ((a, b), (c, d), (a - c * along, b - d * along))
        )
        det, det0 = (m[0] * m[3] - m[1] * m[2] for m in (x, x0))
        inverse = dr.rcp(det)
        solved = (x[3] * u - x[1] * v) * inverse, (x[0] * v - x[2] * u) * inverse
        slopes = [s[0] * solved[0] + s[1] * solved[1], s[2] * solved[0] + s[3] * solved[1]]
        sag = (slopes[0] * u + slopes[1] * v) * mi.Float(index / 2)
        path, decay = (
            table.path[segment] + index * along + mi.Float64(sag.real),
            sag.imag * mi.Float(dr.two_pi / wavelength),
        )

        # Past both focal lines, det X has turned by over 180 degrees, and its principal root has the wrong sign.
        growth, trace = det / det0, (x[0] * x0[3] + x[3] * x0[0] - x[1] * x0[2] - x[2] * x0[1]) / det0
        is_past = (growth.imag * mi.Float(along) < 0) & ((trace.real < 0) | (growth.real < 0))
        value = table.gain[segment] * dr.sqrt(table.start[segment] / det0) * dr.rcp(dr.sqrt(growth))
        value *= self._weights[entry] * phasor(path / wavelength) * dr.exp(-decay) * dr.select(is_past, mi.Float(-1), 1)
        if table.tilt is not None:
            value *= dr.exp(table.tilt[segment] * (1 - ratio * ratio)) * ratio ** (self.problem.settings.dimension - 1)

        # A ray back along the wavefront's normal gives the attenuation, and shows that the segment reaches the site.
        tilt = sum(axis[segment] * mi.Float64(slope.real) for axis, slope in zip(lists.frame, slopes, strict=True))
        back = -dr.normalize(lists.direction[segment] + tilt)
        is_lit = (decay > -1) & (decay < _DARK) & (flight.caster.index[site.region] == index)
        ray = site.position, back, mi.Float64(dr.inf), mi.Vector3f(0), is_lit
        run = flight.stretch(*ray)
        miss = dr.norm(site.position + back * run.hit.distance - lists.origin[segment])
        is_reached = dr.select(
            table.parent[segment] == 0, ~run.hit.found, run.hit.found & (miss < table.slack[segment])
        )
        depth = run.optical_depth + table.optical_depth[segment]
        leg = Leg(
            found=is_lit & is_reached & ~run.masked,
            value=flight.media.attenuate(value, depth),
            direction=mi.Vector3f(back),
            optical_depth=depth.real,
            spread=mi.Float(0),
            exit=site.position,
            path=path,
            retrace=lambda other: other.stretch(*ray).optical_depth + self._depth_before(other, segment),
        )
        # The matrix S X^-1 over i k n is the covariance of the directions.
        scale = inverse * mi.Complex2f(0, mi.Float(-wavelength / (dr.two_pi * index)))
        covariance = [s[0] * x[3] - s[1] * x[2], s[1] * x[0] - s[0] * x[1], s[3] * x[0] - s[2] * x[1]]
        axes = [mi.Vector3f(axis[segment]) for axis in lists.frame[: self.problem.settings.dimension - 1]]
        return leg, partial(
            _visit_spread, axes, [slope.imag for slope in slopes], [part * scale for part in covariance]
        )

    def _depth_before(self, flight: Flight, segment: mi.UInt32) -> mi.Complex2f:
        """The optical depth of the central ray up to a segment's origin."""
        table, lists = self._table, self._segments

        def add(parent: mi.UInt32, depth: mi.Complex2f) -> tuple[mi.UInt32, mi.Complex2f]:
            ray = (
                lists.origin[parent - 1],
                lists.direction[parent - 1],
                mi.Float64(dr.inf),
                table.ray_offset[parent - 1],
            )
            return table.parent[parent - 1], depth + flight.stretch(*ray, mi.Bool(True)).optical_depth

        start = table.parent[segment], mi.Complex2f(0, 0)
        return dr.while_loop(start, lambda parent, _: parent > 0, add, label="earlier segments")[1]


def _visit_spread(
    axes: list[mi.Vector3f], mean: list[mi.Float], covariance: list[mi.Complex2f], leg: Leg, visit: Visit, state: Any
) -> Any:
    """Visits a stencil of legs about one. Its weights sum any quadratic function of the direction exactly.

    About the leg's own direction, the directions of travel have the mean i ``mean`` along the two ``axes``, and the
    ``covariance`` (uu, uv, vv).
    """
    step = dr.sqrt(3 / len(axes) * (dr.abs(covariance[0]) + dr.abs(covariance[2])))
    uu, uv, vv = (
        (part - mi.Complex2f(mean[i] * mean[j], 0)) / (2 * step * step)
        for part, (i, j) in zip(covariance, ((0, 0), (0, 1), (1, 1)), strict=True)
    )
    u, v = (mi.Complex2f(0, part / (2 * step)) for part in mean)
    nodes = [(mi.Vector3f(0), 1 - 2 * (uu + vv - uv)), (axes[0], uu - uv + u), (-axes[0], uu - uv - u)]
    if len(axes) == 2:
        nodes += [(axes[1], vv - uv + v), (-axes[1], vv - uv - v), (axes[0] + axes[1], uv), (-axes[0] - axes[1], uv)]

    def visit_node(number: mi.UInt32, state: Any) -> tuple[mi.UInt32, Any]:
        tilt, weight = nodes[0]
        for other, node in enumerate(nodes[1:], 1):
            tilt, weight = dr.select(number == other, node, (tilt, weight))
        own = replace(leg, value=leg.value * weight, direction=dr.normalize(leg.direction - tilt * step))
        return number + 1, visit(state, own)

    start = dr.select(leg.found, mi.UInt32(0), len(nodes)), state
    return dr.while_loop(start, lambda number, _: number < len(nodes), visit_node, label="directions")[1]
