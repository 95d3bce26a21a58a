"""A Gaussian beam that has passed the bodies unscattered, as a far view or a camera sees it."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import drjit as dr
import finufft
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, count_up, download, phasor, plane_basis, upload, upload_vectors
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.endpoints.beam.legs import BeamLegs, BeamRoutes
from mi_speckle.endpoints.beam.wavefronts import Beam, Beams, Wavefront
from mi_speckle.legs.interface import Leg, Sites
from mi_speckle.mean.fourier import kirchhoff_factor
from mi_speckle.paths.flight import Flight
from mi_speckle.problem.problem import Problem

# A beam that spreads faster is so thin, or so far from its waist, that rays tell what the bodies do to it.
_RAY_DIVERGENCE = 0.02
_EXTENT = 3.3  # waists, or divergences; the amplitude there is 2e-5
_SAMPLES = {2: 8192, 3: 512}  # along each side of a plane
_MOST_BEND = 0.02
_STEP = 0.01  # of t, in finite differences


class PassingBeam:
    def __init__(self, source: BeamAxes, problem: Problem, flight: Flight):
        """``source`` may hold the beam several times, with other footprints from which to survey its routes."""
        self._problem, self._dimension = problem, problem.settings.dimension
        self._axis, self._waist, self._focus = source.vectors[0], float(source.waist[0]), source.focus[0]
        self._k = 2 * np.pi / problem.settings.wavelength
        self.divergence = 2 / (self._k * self._waist)
        order = 1 if self.divergence < 0.002 else 3 if self.divergence < 0.05 else 37
        self._routes = BeamRoutes(source.reversed(), problem, flight, to_scatterers=False)
        self.legs = BeamLegs(source.reversed(), self._routes, self._routes.of_endpoint, None, order)
        found = np.unique(np.concatenate(self.legs.chosen))
        self._leaving = np.array([route for route in found if self._routes.tree.index[route] == 1])

    def far_fields(self, views: Array) -> Iterator[tuple[Array, Array]]:
        """For each route, its far field and a point on the ray to each view."""
        for route in self._leaving.tolist():
            yield (self._by_rays if self.divergence >= _RAY_DIVERGENCE else self._by_diffraction)(route, views)

    def carried_back(self, points: Array, axis: Array, aperture: float) -> Array:
        """What leaves within a cone, at points that it would have passed had it come in straight lines."""
        return self._virtual_field(self._leaving, points, axis, aperture)

    def _by_rays(self, route: int, views: Array) -> tuple[Array, Array]:
        """Each view gets the one plane wave that the route turns its way."""
        beam, number, view = self._beam(), dr.opaque(mi.UInt32, route), upload_vectors(views)
        t = dr.zeros(mi.Vector2d, len(views))
        for _ in range(6):
            wave, slopes = self._with_slopes(number, beam, t)
            first, second = _duals(slopes[0].vector, slopes[1].vector, wave.vector)[:2]
            t += mi.Vector2d(*(dr.dot(dual, -view - wave.vector) for dual in (first, second)))
            t = dr.clip(t, -_EXTENT, _EXTENT)
            dr.eval(t)
        wave, slopes = self._with_slopes(number, beam, t)
        point, found = _ray_point(wave, slopes), dr.norm(wave.vector + view) < 1e-4 * self.divergence
        trace = self._routes.trace(self._routes.beyond_bodies(point, wave), number, wave, beam.direction(t), found)
        free = dr.exp(-mi.Float(dr.squared_norm(t))) * mi.Float(dr.dot(beam.direction(t), beam.axis))
        # The cone widens as the beam narrows.
        value = (
            self._routes.transmission(trace) * phasor(wave.offset * (self._k / dr.two_pi)) * (free / trace.narrowing)
        )
        value, point = dr.select(trace.valid, (value, point), (mi.Complex2f(0, 0), mi.Vector3d(0)))
        dr.eval(value, point)
        return self._peak * download(value, len(views)), download(point, len(views))

    def _by_diffraction(self, route: int, views: Array) -> tuple[Array, Array]:
        """The transform of the field on a plane across the beam. This takes in the shadow of a small body."""
        plane = self._plane(route)
        if plane is None:
            return self._by_rays(route, views)
        centre, frame, half_size, overfills = plane
        counts = np.array([_SAMPLES[self._dimension], _SAMPLES[3] if self._dimension == 3 else 1])
        steps = 2 * half_size / counts
        x, y = (step * (np.arange(count) - count // 2) for step, count in zip(steps, counts, strict=True))
        points = (centre + x[:, None, None] * frame[0] + y[:, None] * frame[1]).reshape(-1, 3)
        mean, field = np.zeros(len(views), complex), np.zeros(len(points), complex)
        if half_size.all():
            field += self._virtual_field(np.array([route]), points, frame[2], 1.0)
        if overfills and route == 0:
            # Beside the bodies the beam is free, so only the difference from that needs a plane.
            field -= self._free_field(points)
            mean += self._free_far_field(views)
        local = views @ frame.T
        rates = self._k * local[:, :2] * steps
        seen = (local[:, 2] > 0) & (np.abs(rates) < np.pi).all(axis=1)
        if seen.any():
            transform = finufft.nufft2d2(*rates[seen].T.copy(), field.reshape(counts), eps=1e-8, isign=-1)
            factor = -1j * kirchhoff_factor(self._k, self._dimension) * steps[: self._dimension - 1].prod()
            mean[seen] += factor * local[seen, 2] * np.exp(-1j * self._k * views[seen] @ centre) * transform
        return mean, np.broadcast_to(centre, views.shape)

    def _plane(self, route: int) -> tuple[Array, Array, Array, bool] | None:
        """The middle, frame and half size of the part of a plane that the bodies touch, and whether that is less.

        None near the critical angle, where the cone is too distorted for a plane.
        """
        ring = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]) * (_EXTENT, _EXTENT * (self._dimension - 2))
        t = mi.Vector2d(*(upload(mi.Float64, part) for part in ring.T))
        wave, slopes = self._with_slopes(dr.opaque(mi.UInt32, route), self._beam(), t)
        points, directions = download(_ray_point(wave, slopes), len(ring)), -download(wave.vector, len(ring))
        bend, spread = (
            np.linalg.norm(part) for part in (directions[1:].mean(axis=0) - directions[0], np.ptp(directions, axis=0))
        )
        if not bend < _MOST_BEND * spread:
            return None
        boundary = self._problem.boundary
        frame = np.vstack([plane_basis(directions[0], self._dimension), directions[0]])
        points, directions = points @ frame.T, directions @ frame.T
        tangents = directions[:, :2] / directions[:, 2:]
        places = points[:, :2] - points[:, 2:] * tangents
        # At the bodies, unless the beam is so wide there that its wavefront would outrun the samples.
        focal = -np.sum((places - places[0]) * tangents) / np.sum(tangents**2)
        leeway = 8 * self._waist / self.divergence
        depth = np.clip(boundary.bounding_sphere[0] @ frame[2], focal - leeway, focal + leeway)
        places += depth * tangents
        turning = np.array([download(slope.vector, len(ring))[0] for slope in slopes]) @ frame[:2].T / self.divergence
        waist = _EXTENT * self._waist * np.linalg.norm(np.linalg.inv(turning), axis=1)
        half_size = np.hypot(np.abs(places - places[0]).max(axis=0), waist)

        corners, radius = boundary.outline_points
        corners = corners @ frame.T
        blur = radius + np.abs(corners[:, 2] - depth) * np.abs(tangents).max()
        low = np.maximum(places[0] - half_size, (corners[:, :2] - blur[:, None]).min(axis=0))
        high = np.maximum(low, np.minimum(places[0] + half_size, (corners[:, :2] + blur[:, None]).max(axis=0)))
        if self._dimension == 2:
            low[1], high[1] = -half_size[1], half_size[1]
        overfills = bool((high - low < 2 * half_size * (1 - 1e-9)).any())
        # A little more, so that the samples do not fall on the edge of a shadow.
        return np.append((low + high) / 2, depth) @ frame, frame, (high - low) / 2 * 1.002, overfills

    def _virtual_field(self, routes: Array, points: Array, axis: Array, aperture: float) -> Array:
        towards = upload_vectors(axis[None])

        def add(total: mi.Complex2f, leg: Leg) -> mi.Complex2f:
            onwards = -mi.Vector3d(leg.direction)
            within = (dr.dot(onwards, towards) > 0) & (dr.norm(dr.cross(onwards, towards)) < aperture)
            return total + dr.select(leg.found & within, leg.value, 0)

        legs, sites = replace(self.legs, chosen=[routes], is_virtual=True), Sites(upload_vectors(points), mi.UInt32(0))
        return download(legs.fold(sites, count_up(len(points)), mi.UInt32(0), add, dr.zeros(mi.Complex2f)), len(points))

    def _free_field(self, points: Array) -> Array:
        """The paraxial formula, which errs by the divergence squared."""
        along = (points - self._focus) @ self._axis
        across = np.square(points - self._focus - along[:, None] * self._axis).sum(axis=1)
        q = 1 + 1j * along * self.divergence / self._waist
        return np.exp(1j * self._k * along - across / (self._waist**2 * q)) / q ** ((self._dimension - 1) / 2)

    def _free_far_field(self, views: Array) -> Array:
        sines = np.square(np.cross(views, self._axis)).sum(axis=1)
        exponent = -sines / self.divergence**2 - 1j * self._k * views @ self._focus
        return self._peak * np.maximum(views @ self._axis, 0) * np.exp(exponent)

    @property
    def _peak(self) -> complex:
        """The far field of the free beam, along its axis."""
        return (
            -1j * kirchhoff_factor(self._k, self._dimension) * (np.sqrt(np.pi) * self._waist) ** (self._dimension - 1)
        )

    def _beam(self) -> Beam:
        return Beams(self.legs.endpoints, self._dimension).at(
            mi.UInt32(0), dr.opaque(mi.Float64, self._k / (2 * np.pi))
        )

    def _with_slopes(self, route: mi.UInt32, beam: Beam, t: mi.Vector2d) -> tuple[Wavefront, list[Wavefront]]:
        """A wave, and its derivatives by both parts of t."""
        steps = [mi.Vector2d(step) * _STEP for step in ((0, 0), (1, 0), (-1, 0), (0, 1), (0, -1))]
        wave, *others = self._routes.wavefronts.along(
            route + dr.zeros(mi.UInt32, dr.width(t)), beam, [t + step for step in steps]
        )
        pairs = zip(others[::2], others[1::2], strict=True)
        return wave, [
            Wavefront((a.vector - b.vector) / (2 * _STEP), (a.offset - b.offset) / (2 * _STEP)) for a, b in pairs
        ]


def _duals(a: mi.Vector3d, b: mi.Vector3d, c: mi.Vector3d) -> list[mi.Vector3d]:
    volume = dr.dot(a, dr.cross(b, c))
    return [dr.cross(*pair) / volume for pair in ((b, c), (c, a), (a, b))]


def _ray_point(wave: Wavefront, slopes: list[Wavefront]) -> mi.Vector3d:
    """A wave's ray is where its path does not vary with t."""
    first, second, _ = _duals(slopes[0].vector, slopes[1].vector, wave.vector)
    return first * slopes[0].offset + second * slopes[1].offset
