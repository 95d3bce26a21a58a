"""A Gaussian beam that has passed the bodies unscattered, as a far view or a camera sees it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace

import drjit as dr
import finufft
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, count_up, download, plane_basis, upload, upload_vectors
from mi_speckle.endpoints.beam.axes import BeamAxes
from mi_speckle.endpoints.beam.passing import EXTENT, PassingBeams, ray_point
from mi_speckle.legs.interface import Leg, Sites
from mi_speckle.mean.fourier import kirchhoff_factor
from mi_speckle.problem.problem import Problem

# A beam that spreads faster is so thin, or so far from its waist, that rays tell what the bodies do to it.
RAY_DIVERGENCE = 0.02
_SAMPLES = {2: 8192, 3: 512}  # along each side of a plane
_MOST_BEND = 0.02
_ONLY = np.zeros(1, int)


class PassingBeam:
    def __init__(self, source: BeamAxes, problem: Problem):
        """``source`` may hold the beam several times, with other footprints from which to survey its routes."""
        self._problem, self._dimension, self._passing = (
            problem,
            problem.settings.dimension,
            PassingBeams(source, problem),
        )
        self._axis, self._waist, self._focus = source.vectors[0], float(source.waist[0]), source.focus[0]
        self._k, self.legs, self.divergence = (
            2 * np.pi / problem.settings.wavelength,
            self._passing.legs,
            self._passing.divergence,
        )
        self._leaving = np.unique(np.concatenate(self._passing.leaving))

    def far_fields(self, views: Array) -> Iterator[tuple[Array, Array]]:
        """For each route, its far field and a point on the ray to each view."""
        for route in self._leaving.tolist():
            yield (self._by_rays if self.divergence >= RAY_DIVERGENCE else self._by_diffraction)(route, views)

    def carried_back(self, points: Array, axis: Array, aperture: float) -> Array:
        """What leaves within a cone, at points that it would have passed had it come in straight lines."""
        return self._virtual_field(self._leaving, points, axis, aperture)

    def _by_rays(self, route: int, views: Array) -> tuple[Array, Array]:
        return self._passing.by_rays(_ONLY, np.array([route]), views, np.array([self._problem.settings.wavelength]))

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
        ring = np.array([(0, 0), (1, 0), (-1, 0), (0, 1), (0, -1)]) * (EXTENT, EXTENT * (self._dimension - 2))
        t = mi.Vector2d(*(upload(mi.Float64, part) for part in ring.T))
        wave, slopes = self._passing.with_slopes(
            dr.opaque(mi.UInt32, route), self._passing.at(_ONLY, self._problem.settings.wavelength), t
        )
        points, directions = download(ray_point(wave, slopes), len(ring)), -download(wave.vector, len(ring))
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
        waist = EXTENT * self._waist * np.linalg.norm(np.linalg.inv(turning), axis=1)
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
        within = leaving_within(axis, aperture)

        def add(total: mi.Complex2f, leg: Leg) -> mi.Complex2f:
            return total + dr.select(within(leg), leg.value, 0)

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
        return (
            self._passing.peak(_ONLY, self._problem.settings.wavelength)
            * np.maximum(views @ self._axis, 0)
            * np.exp(exponent)
        )


def leaving_within(axis: Array, aperture: float) -> Callable[[Leg], mi.Bool]:
    """Whether the light that comes along a leg goes on into a cone."""
    towards = upload_vectors(axis[None])

    def within(leg: Leg) -> mi.Bool:
        onwards = -mi.Vector3d(leg.direction)
        return leg.found & (dr.dot(onwards, towards) > 0) & (dr.norm(dr.cross(onwards, towards)) < aperture)

    return within
