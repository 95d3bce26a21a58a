"""First vertices drawn inside traced beamlets. Their density is a closed form, so it needs no legs to be solved for."""

from __future__ import annotations

import math
from copy import copy
from functools import singledispatch
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.sparse import csr_array

from mi_speckle.arrays import Array, Column, download, take, upload, upload_vectors
from mi_speckle.legs.beamlets.legs import SegmentLists, squared_radii
from mi_speckle.legs.beamlets.tracing import BeamletSums, BeamSegments, trace_beamlets
from mi_speckle.legs.interface import Leg, Sites, Visit
from mi_speckle.paths.flight import Photon, flight_of
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.footprints import drift_of
from mi_speckle.problem.problem import Problem

_DEEPEST = 8.0  # the optical depth along a segment beyond which only the defensive share starts walks
_UNIFORM_SHARE = 0.35  # of the starts along a segment; the others follow the attenuation
_WIDTHS = {1.1: 0.8, 2.5: 0.2}  # factors on the beamlet's radius, and their shares
_REACH = 25.0  # the squared distance from the axis beyond which none is drawn, over the sum of the squared radii
_MARGIN = 4  # radii, by which an oblique face lets the beamlet's flank begin earlier or end later


class BeamletLaunches:
    """Draws points in the beamlets of each launcher. As ``Legs``, it gives their density over sigma_t as the spread."""

    def __init__(self, problem: Problem, beams: BeamletSums):
        """Each row of ``beams.weights`` is a launcher, and holds the shares of its beamlets."""
        settings, self._flight = problem.settings, problem.built(flight_of)
        self._sides, wavelength = settings.dimension - 1, max(settings.all_wavelengths)
        whole = trace_beamlets(beams, problem)
        # Segments that meet no medium get no share, but one stays so that no table is empty.
        segments = self._segments = whole.take(np.union1d(np.flatnonzero(whole.own_depth.real > 0), [0]))
        waist, depth = beams.waist[segments.beamlet], np.minimum(0.999 * segments.own_depth.real, _DEEPEST)
        # A movie needs the particles that will enter the beam.
        drift = drift_of(problem.boundary, settings) if settings.is_field else 0.0
        radii = squared_radii(segments, waist, wavelength, settings.dimension) + np.array([4 * drift**2, 0, 0])
        start, stop = (self._distance_to(segments, share * depth) for share in (1e-3, 1))
        stop, margin = np.maximum(stop, start + 1e-3 * waist), _MARGIN * np.sqrt(radii[:, 0])
        self._span = Column(mi.Vector4d, np.column_stack([start, stop - start, margin, np.maximum(depth, 1e-6)]))
        self._scales = Column(mi.Vector2d, np.column_stack([waist, wavelength / (np.pi * waist)]) / 2)
        self._blur, self._reach = dr.opaque(mi.Float, drift), _REACH * radii

        arriving = segments.throughput * np.exp(-segments.optical_depth.real)
        # The root favours faint reflections, which a sensor may single out.
        strengths = np.sqrt(arriving) * (1 - np.exp(-np.maximum(depth, 0.3))) * (depth > 0)
        shares = csr_array(beams.weights[:, segments.beamlet] * strengths)
        shares.eliminate_zeros()
        self._keep(csr_array(shares / np.maximum(shares.sum(axis=1), 1e-300)[:, None]))

    def _keep(self, shares: csr_array) -> None:
        self._shares, self._lists = shares, SegmentLists(self._segments, shares, self._reach)
        self._share, totals = Column(mi.Float, np.append(shares.data, 0)), np.append(0, np.cumsum(shares.data))
        self._totals, self._before = Column(mi.Float64, totals), Column(mi.Float64, totals[shares.indptr])
        self.size, self.most_legs, self.load = shares.shape[0], 1, 1.0

    def subset(self, rows: Array) -> BeamletLaunches:
        other = copy(self)
        other._keep(self._shares[rows])
        return other

    def draw(self, launcher: mi.UInt32, rng: mi.PCG32) -> tuple[mi.Bool, mi.Vector3d, mi.Vector3f]:
        """Whether a point is drawn, the point, and the direction of the light there. It may lie outside the media."""
        lists, before, after = self._lists, self._before[launcher], self._before[launcher + 1]
        total = dr.lerp(before, after, rng.next_float64())
        entry = dr.binary_search(0, max(self._shares.nnz - 1, 0), lambda row: self._totals[mi.UInt32(row) + 1] <= total)
        segment = lists.segment[mi.UInt32(entry)]
        (start, length, margin, depth), sample1 = self._span[segment], rng.next_float64()
        attenuated = -dr.log(1 - sample1 * (1 - dr.exp(-depth))) / depth * length
        is_uniform = rng.next_float32() < _UNIFORM_SHARE
        along = start + dr.select(is_uniform, sample1 * (length + 2 * margin) - margin, attenuated)
        (narrow, wide), (share, _) = _WIDTHS, _WIDTHS.values()
        width, point = dr.select(rng.next_float32() < share, mi.Float(narrow), wide), lists.origin[segment]
        point += lists.direction[segment] * along
        columns = self._columns(segment, along)
        normals = [rng.next_float32_normal() for _ in columns]
        for side in range(self._sides):
            offset = sum(column[side] * normal for column, normal in zip(columns, normals, strict=True))
            point += lists.frame[side][segment] * mi.Float64(offset * width)
        return (after > before) & lists.is_near(segment, point), point, mi.Vector3f(lists.direction[segment])

    def fold(self, sites: Sites, row: mi.UInt32, endpoint: mi.UInt32, visit: Visit, state: Any) -> Any:
        site, lists = take(sites, row), self._lists
        sigma_t = dr.maximum(self._flight.media.sigma_t(site.region, site.position), 1e-30)

        def visit_entry(entry: mi.UInt32, state: Any) -> Any:
            segment = lists.segment[entry]
            spread = self._share[entry] * self._density(segment, site.position) / sigma_t
            back, nothing = mi.Vector3f(-lists.direction[segment]), mi.Complex2f(0, 0)
            way = site.position, mi.Float64(0), lambda _: nothing
            return visit(state, Leg(spread > 0, mi.Complex2f(dr.sqrt(spread), 0), back, mi.Float(0), spread, *way))

        return lists.fold(endpoint, site.position, visit_entry, state)

    def _density(self, segment: mi.UInt32, point: mi.Vector3d) -> mi.Float:
        """Of the points that are drawn in one segment, per volume."""
        (along, (u, v)), (start, length, margin, depth) = self._lists.place(segment, point), self._span[segment]
        share, rate = mi.Float((along - start) / length), mi.Float(depth)
        attenuated = rate * dr.exp(-rate * share) / mi.Float(length * (1 - dr.exp(-depth)))
        line = dr.select((share >= 0) & (share <= 1), (1 - _UNIFORM_SHARE) * attenuated, 0)
        is_within = dr.abs(along - start - length / 2) <= length / 2 + margin
        line += dr.select(is_within, mi.Float(_UNIFORM_SHARE / (length + 2 * margin)), 0)
        columns = self._columns(segment, along)
        uu, uv, vv = (sum(mi.Float64(c[i]) * mi.Float64(c[j]) for c in columns) for i, j in ((0, 0), (0, 1), (1, 1)))
        uv, vv = (uv, vv) if self._sides == 2 else (mi.Float64(0), mi.Float64(1))
        u, v, det = mi.Float64(u), mi.Float64(v), uu * vv - uv * uv
        squared = mi.Float((vv * u * u - 2 * uv * u * v + uu * v * v) / det)
        across = sum(
            share * dr.exp(squared * (-0.5 / width**2)) / (2 * math.pi * width**2) ** (self._sides / 2)
            for width, share in _WIDTHS.items()
        )
        return line * across * mi.Float(dr.rsqrt(det))

    def _columns(self, segment: mi.UInt32, along: mi.Float64) -> list[mi.Vector2f]:
        """Offsets across a segment. Their sum with independent normal factors is distributed as the beamlet's power."""
        (a, b, _, _), scales = self._lists.transfer_at(segment, along), self._scales[segment]
        own = [mi.Vector4f(a * scales.x), mi.Vector4f(b * scales.y)]
        blurs = [mi.Vector2f(self._blur, 0), mi.Vector2f(0, self._blur)]
        return [mi.Vector2f(matrix[n], matrix[2 + n]) for matrix in own for n in range(2)] + blurs

    def _distance_to(self, segments: BeamSegments, depths: Array) -> Array:
        """Along each segment, to where its optical depth has some value; 0 if it has none."""
        origin, direction, offset = map(upload_vectors, (segments.origin, segments.direction, segments.ray_offset))
        left, zero = upload(mi.Float, depths), mi.UInt32(0)
        photon = Photon(origin, mi.Vector3f(direction), mi.Vector3f(offset), zero, left, zero)
        photon, collided = self._flight.to_collision(photon, mi.PCG32(len(depths)), left > 0)
        return download(dr.select(collided, dr.dot(photon.position - origin, direction), 0), len(depths))


@singledispatch
def beamlet_launches(sources: Endpoints, problem: Problem, order: int) -> BeamletLaunches | None:
    """Hook: the launches in the sources' beamlets, or None if the sources launch rays."""
    return None
