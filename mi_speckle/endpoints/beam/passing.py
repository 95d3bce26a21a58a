"""Many beams at many wavelengths, all at once, after they have passed the bodies unscattered.

Rays decide what the bodies do to them, so an edge that clips a beam does not diffract it.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from mi_speckle.arrays import Array, download, phasor, upload, upload_vectors
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.endpoints.beam.legs import BeamLegs, BeamRoutes
from mi_speckle.endpoints.beam.saddle import STENCIL
from mi_speckle.endpoints.beam.wavefronts import Beam, Beams, Wavefront
from mi_speckle.mean.direct import direct_field
from mi_speckle.mean.fourier import kirchhoff_factor
from mi_speckle.paths.flight import flight_of
from mi_speckle.problem.problem import Problem

EXTENT = 3.3  # waists, or divergences; the amplitude there is 2e-5
_STEP = 0.01  # of t, in finite differences
_SETTLED = 1e-3  # a step of t, after which Newton's method has an error of about its square
_LANES_IN_MEMORY = 2**20

Passed = Callable[["mi.Vector3d", "mi.Vector3d"], "mi.Float"]  # the amplitude that a stop leaves to a ray


class PassingBeams:
    def __init__(self, beams: BeamAxes, problem: Problem):
        self.beams, self._problem, self._dimension = beams, problem, problem.settings.dimension
        self._flight, self._table = problem.built(flight_of), Beams(beams.reversed(), self._dimension)
        self.routes = BeamRoutes(beams.reversed(), problem, self._flight, to_scatterers=False)
        self.divergence = float(beams.divergences(problem.settings.wavelength).max())
        order = 1 if self.divergence < 0.002 else 3 if self.divergence < 0.05 else 37
        self.legs = BeamLegs(beams.reversed(), self.routes, self.routes.of_endpoint, None, order)
        self.leaving = [routes[np.array(self.routes.tree.index)[routes] == 1] for routes in self.routes.of_endpoint]

    def at_views(self, mixing: csr_array | None = None) -> Array:
        """Wavelengths x pairs, for a problem's own points or directions. ``mixing`` makes its sources of the beams."""
        problem, views, is_paired = self._problem, self._problem.views, self._problem.settings.paired
        if views.is_point[0]:
            is_direct = is_paired and mixing is None
            found = direct_field(
                problem, problem.settings.all_wavelengths, views, self.legs, is_direct, partial(mixed, mixing)
            )
            return (found if is_direct or not is_paired else found.diagonal(axis1=1, axis2=2)).reshape(len(found), -1)
        return np.array(
            [
                (part.diagonal() if is_paired else part.toarray()).ravel()
                for part in self.far_fields(views.vectors, mixing)
            ]
        )

    def far_fields(self, views: Array, mixing: csr_array | None, passed: Passed | None = None) -> Iterator[csr_array]:
        """For each wavelength, sources x views. Each beam reaches only those within its cones."""
        beam, route, wavelengths = *self.ways(), np.array(self._problem.settings.all_wavelengths)
        wave, slopes = self.with_slopes(upload(mi.UInt32, route), self.at(beam, wavelengths.max()), mi.Vector2d(0))
        reach = 1.3 * EXTENT * np.max([download(dr.norm(slope.vector), len(beam)) for slope in slopes], axis=0)
        ways = np.flatnonzero(np.isfinite(reach))
        seen = KDTree(views).query_ball_point(-download(wave.vector, len(beam))[ways], reach[ways])
        way, view = np.repeat(ways, list(map(len, seen))), np.concatenate([*seen, []]).astype(int)
        total = csr_array((len(wavelengths) * len(self.beams), len(views)), dtype=complex)
        for start in range(0, len(way) * len(wavelengths), _LANES_IN_MEMORY):
            entry, colour = np.divmod(
                np.arange(start, min(start + _LANES_IN_MEMORY, len(way) * len(wavelengths))), len(wavelengths)
            )
            rows = beam[way[entry]]
            values = self.by_rays(rows, route[way[entry]], views[view[entry]], wavelengths[colour], passed)[0]
            total += csr_array((values, (colour * len(self.beams) + rows, view[entry])), total.shape)
        for start in range(0, total.shape[0], len(self.beams)):
            own = total[start : start + len(self.beams)]
            yield own if mixing is None else mixing @ own

    def by_rays(
        self, rows: Array, routes: Array, views: Array, wavelengths: Array, passed: Passed | None = None
    ) -> tuple[Array, Array]:
        """In each lane, the view gets the one plane wave that the route turns its way. Also a point on its ray."""
        beam, route, view = self.at(rows, wavelengths), upload(mi.UInt32, routes), upload_vectors(views)
        t, inverses = dr.zeros(mi.Vector2d, len(views)), upload(mi.Float64, 1 / wavelengths)
        for _ in range(6):
            wave, slopes = self.with_slopes(route, beam, t)
            first, second = _duals(slopes[0].vector, slopes[1].vector, wave.vector)[:2]
            step = mi.Vector2d(*(dr.dot(dual, -view - wave.vector) for dual in (first, second)))
            moved = dr.clip(t + step, -EXTENT, EXTENT)
            t, is_moving = moved, (dr.norm(moved - t) > _SETTLED) & (dr.norm(moved) < EXTENT)
            dr.eval(t, is_moving)
            if not dr.any(is_moving):
                break
        wave, slopes = self.with_slopes(route, beam, t)
        point, found = ray_point(wave, slopes), dr.norm(wave.vector + view) < 1e-4 * beam.divergence
        trace = self.routes.trace(self.routes.beyond_bodies(point, wave), route, wave, beam.direction(t), found)
        free = dr.exp(-mi.Float(dr.squared_norm(t))) * mi.Float(dr.dot(beam.direction(t), beam.axis))
        detuning = inverses - dr.opaque(mi.Float64, 1 / self._problem.settings.wavelength)
        turns = wave.offset * inverses + self._flight.group_excess(trace.retrace) * detuning
        # The cone widens as the beam narrows.
        value = self.routes.transmission(trace) * phasor(turns) * (free / trace.narrowing)
        value = value if passed is None else value * passed(point, view)
        value, point = dr.select(trace.valid, (value, point), (mi.Complex2f(0, 0), mi.Vector3d(0)))
        dr.eval(value, point)
        return self.peak(rows, wavelengths) * download(value, len(views)), download(point, len(views))

    def at(self, rows: Array, wavelengths: Array | float) -> Beam:
        return self._table.at(upload(mi.UInt32, rows), upload(mi.Float64, 1 / np.asarray(wavelengths)))

    def peak(self, rows: Array, wavelengths: Array | float) -> Array:
        """The far field of a free beam, along its axis."""
        factor = kirchhoff_factor(2 * np.pi / wavelengths, self._dimension)
        return -1j * factor * (np.sqrt(np.pi) * self.beams.waist[rows]) ** (self._dimension - 1)

    def with_slopes(self, route: mi.UInt32, beam: Beam, t: mi.Vector2d) -> tuple[Wavefront, list[Wavefront]]:
        """A wave, and its derivatives by both parts of t."""
        places = [t + mi.Vector2d(step) * _STEP for step in STENCIL[:5]]
        wave, *others = self.routes.wavefronts.along(route + dr.zeros(mi.UInt32, dr.width(t)), beam, places)
        pairs = zip(others[::2], others[1::2], strict=True)
        return wave, [
            Wavefront((a.vector - b.vector) / (2 * _STEP), (a.offset - b.offset) / (2 * _STEP)) for a, b in pairs
        ]

    def ways(self) -> tuple[Array, Array]:
        """Each beam with each route by which it leaves."""
        return np.repeat(np.arange(len(self.beams)), list(map(len, self.leaving))), np.concatenate(self.leaving)


def mixed(mixing: csr_array | None, values: Array) -> Array:
    """Along the second of three axes."""
    if mixing is None:
        return values
    matrix = (mixing.toarray() if mixing.nnz > np.prod(mixing.shape) / 8 else mixing).astype(values.dtype)
    return np.stack([matrix @ part for part in values])


def _duals(a: mi.Vector3d, b: mi.Vector3d, c: mi.Vector3d) -> list[mi.Vector3d]:
    volume = dr.dot(a, dr.cross(b, c))
    return [dr.cross(*pair) / volume for pair in ((b, c), (c, a), (a, b))]


def ray_point(wave: Wavefront, slopes: list[Wavefront]) -> mi.Vector3d:
    """A wave's ray is where its path does not vary with t."""
    first, second, _ = _duals(slopes[0].vector, slopes[1].vector, wave.vector)
    return first * slopes[0].offset + second * slopes[1].offset
