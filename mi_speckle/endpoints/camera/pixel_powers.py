"""A camera whose pixels gather power, as fibres do. Its cost does not grow with the grains in view."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.ndimage import distance_transform_edt, maximum_filter, minimum_filter

from mi_speckle import tuning
from mi_speckle.arrays import Array, Column, download, index_within, upload_vectors
from mi_speckle.endpoints.camera.stopped_legs import FocalPlane
from mi_speckle.endpoints.camera.stops import Camera, Pixels
from mi_speckle.errors import SpeckleError
from mi_speckle.estimators.many_modes import MANY_MODES, intake_of
from mi_speckle.film.local_field import lags_between
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.paths.flight import Photon, flight_of
from mi_speckle.paths.free_waves import rays_of
from mi_speckle.problem.problem import Problem, check_endpoints
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source
from mi_speckle.run.coverage import sees_bodies

_AIRY_DEVIATION = 0.21  # of the Gaussian that fits a point's image, in wavelength / aperture
_TILES, _WINDOWS = 4, 96  # along each side: parts that the guide balances, and chief rays that lead the aim
_MOST_LAGS = 512  # each cell's root costs the cube of the frames
_SHARPEST_LOBE = 30  # against an even spread


@dataclass(frozen=True, kw_only=True)
class PixelPowers(Pixels):
    """Each has the mean intensity over its area. For a movie, those are gathered in cells of several pixels."""

    cell: int = 1  # pixels along a side

    @property
    def fingerprint_items(self) -> tuple[Any, ...]:
        lens = self.camera.numerical_aperture, self.camera.grid.axes, self.camera.pitch
        return *super().fingerprint_items, "pixel powers", *lens

    @property
    def cells(self) -> tuple[int, int]:
        """Rows and columns. The last of each may reach beyond the pixels."""
        height, width = self.camera.grid.shape
        return -(-height // self.cell), -(-width // self.cell)

    def describe(self, sources: Source, boundary: Boundary, settings: Settings) -> str:
        return f"views: {len(self):,} pixels at numerical aperture {self.camera.numerical_aperture:g}"

    def before_optics(self, boundary: Boundary, settings: Settings) -> Sensor:
        """The statistics are smooth over a grain, and over a mean free path."""
        if not settings.is_field or self.grid is None:
            return self
        grain = settings.wavelength / (2 * self.camera.numerical_aperture)
        side = max(grain, 1 / max(boundary.sigma_t.max(), 10 / self.camera.half_size.max()))
        cells = replace(self, cell=max(1, round(side / max(self.camera.pitch))), grid=None)
        return cells.take(np.arange(np.prod(cells.cells)))

    @property
    def guiding_rows(self) -> Array:
        """Any row will do, since the rays of a camera are those of its tiles."""
        return np.zeros(1, int)

    @property
    def terms_wanted(self) -> int:
        return tuning.WALKS_FOR_A_CELL if self.grid is None else tuning.WALKS_FOR_A_PIXEL

    def obstacles(self, boundary: Boundary) -> dict[str, str]:
        return MANY_MODES


@check_endpoints.register(PixelPowers)
def _check(pixels: PixelPowers, problem: Problem) -> None:
    if problem.settings.is_field and len(problem.sources) > 1:
        raise SpeckleError("camera: the method local leaves out how sources correlate. Give one, or use auto.")
    if problem.settings.is_field and len(lags_between(problem.settings.times[: _MOST_LAGS + 1])[0]) > _MOST_LAGS:
        raise SpeckleError(
            f"camera: the method local takes up to {_MOST_LAGS} different lags between frames. Give even steps, "
            "and fewer frames; for a series of exposures, raise realizations."
        )


@sees_bodies.register(PixelPowers)
def _sees_bodies(pixels: PixelPowers, problem: Problem) -> Array:
    axis, starts = pixels.camera.grid.axes[:, 2], pixels.vectors + _beyond_bodies(pixels.camera, problem.boundary)
    origin, direction, caster = upload_vectors(starts), upload_vectors(-axis[None]), problem.caster
    hit = caster.cast(origin, direction, mi.Vector3f(0), mi.Bool(True))
    return download(hit.found & ~caster.meets_mask(origin, direction, hit.distance, hit.found), len(pixels))


def _beyond_bodies(camera: Camera, boundary: Boundary) -> Array:
    """The shift towards the lens that takes the focal plane clear of every body and mask."""
    axis = camera.grid.axes[:, 2]
    return axis * ((boundary.bounding_sphere[0] - camera.centre) @ axis + boundary.clear_radius)


@rays_of.register(PixelPowers)
class _TileRays:
    """From the lens, through the tiles of the field of view."""

    def __init__(self, pixels: PixelPowers, problem: Problem):
        self._camera, self._boundary, self.powers = pixels.camera, problem.boundary, np.ones(_TILES**2)

    def draw(self, tile: mi.UInt32, rng: mi.PCG32) -> tuple[mi.Vector3d, mi.Vector3d, mi.Float]:
        x, y = ((mi.Float64(number) + rng.next_float64()) / _TILES for number in (tile % _TILES, tile // _TILES))
        return *self.through(2 * x - 1, 2 * y - 1), mi.Float(1)

    def through(self, x: mi.Float64, y: mi.Float64) -> tuple[mi.Vector3d, mi.Vector3d]:
        """The chief ray's origin and direction, for a place from -1 to 1 along each side."""
        camera = self._camera
        across, up, axis = camera.grid.axes.T
        start = camera.centre + _beyond_bodies(camera, self._boundary)
        rows = (start, across * camera.reach[0], up * camera.reach[1], -axis)
        origin, along_x, along_y, direction = (upload_vectors(row[None]) for row in rows)
        return origin + along_x * x + along_y * y, direction

    def path_at(self, tile: mi.UInt32, origin: mi.Vector3d, direction: mi.Vector3d) -> mi.Float64:
        return dr.dot(
            upload_vectors(self._camera.centre[None]) - origin, upload_vectors(self._camera.grid.axes[None, :, 2])
        )


@intake_of.register(PixelPowers)
class _PixelIntake:
    is_small = is_image = True
    least_contribution = 0.5 / (tuning.BOOST_BEFORE_A_LENS * _SHARPEST_LOBE)

    def __init__(self, pixels: PixelPowers, problem: Problem):
        camera = self._camera = pixels.camera
        self._caster, self._plane, self._cells = problem.caster, FocalPlane(camera), pixels.cells
        self._centre, self._axis = (upload_vectors(row[None]) for row in (camera.centre, camera.grid.axes[:, 2]))
        self._side = (np.array(camera.pitch) * pixels.cell).tolist()
        self._blur = _AIRY_DEVIATION * problem.settings.wavelength / camera.numerical_aperture
        self.windows, self.area = camera.centre[None], float(np.prod(camera.pitch)) * pixels.cell**2
        self._find_windows(_TileRays(pixels, problem), problem)

    def each_taking(
        self, photon: Photon, normal: mi.Vector3d, rng: mi.PCG32, note: Callable[[mi.UInt32, mi.Float64, mi.Bool], None]
    ) -> None:
        direction, camera = mi.Vector3d(photon.direction), self._camera
        cosine = dr.dot(direction, self._axis)
        takes, cells = cosine > (1 - camera.numerical_aperture**2) ** 0.5, []
        crossing = self._plane.crossing(photon.position, direction)
        for place, reach, side, count in zip(
            crossing, camera.reach.tolist(), self._side, self._cells[::-1], strict=True
        ):
            cell = (mi.Float(place + reach) + self._blur * rng.next_float32_normal()) / side
            takes &= (cell >= 0) & (cell < count)
            cells.append(index_within(cell, count))
        if self._caster.convex is None:
            takes &= ~self._caster.cast(photon.position, direction, photon.ray_offset, takes).found
        origin = photon.position + mi.Vector3d(photon.ray_offset)
        takes &= ~self._caster.meets_mask(origin, direction, mi.Float64(dr.inf), takes)
        # The lens gives all rays through a point of the focal plane the same further path.
        note(cells[1] * self._cells[1] + cells[0], dr.dot(self._centre - photon.position, self._axis) / cosine, takes)

    def aim(self, view: mi.UInt32, point: mi.Vector3f) -> tuple[mi.Vector3f, mi.Float, mi.Float]:
        """The aperture, as the surface above the point refracts it."""
        window, in_view = self._window_above(point)
        axis, drop = self._inner_axis[window], self._drop[window]
        return axis, drop, dr.select(in_view & (drop < tuning.WIDEST_AIM), self._depth(window, point), dr.inf)

    def importance_boost(self, photon: Photon, g: mi.Float, sigma_t: mi.Float) -> mi.Float:
        """Branches of one walk reach different pixels, so it pays to split where light is about to enter the lens."""
        point = mi.Vector3f(photon.position)
        window, in_view = self._window_above(point)
        depth = dr.minimum(sigma_t * self._depth(window, point), 1e3)
        kept = dr.maximum(g, 1e-3) ** (1 + depth)  # the mean cosine after the turns still to come
        spread = 1 + kept * (kept - 2 * dr.dot(photon.direction, self._inner_axis[window]))
        lobe = dr.minimum((1 - kept * kept) * dr.rsqrt(dr.maximum(spread, 1e-6)) ** 3, _SHARPEST_LOBE)
        return 1 + dr.select(
            in_view, tuning.BOOST_BEFORE_A_LENS * lobe * dr.exp(depth * (g - 1) / tuning.BOOSTED_DEPTH), 0
        )

    def _depth(self, window: mi.UInt32, point: mi.Vector3f) -> mi.Float:
        return dr.abs(dr.dot(self._window[window] - point, self._slant[window]))

    def _window_above(self, point: mi.Vector3f) -> tuple[mi.UInt32, mi.Bool]:
        camera, offset = self._camera, point - mi.Vector3f(self._centre)
        x, y = (dr.dot(offset, mi.Vector3f((camera.grid.axes[:, n] / camera.reach[n]).tolist())) for n in range(2))
        column, row = (index_within((part + 1) * (_WINDOWS / 2), _WINDOWS) for part in (x, y))
        return row * _WINDOWS + column, (dr.abs(x) < self._sight[0]) & (dr.abs(y) < self._sight[1])

    def _find_windows(self, rays: _TileRays, problem: Problem) -> None:
        """Where chief rays meet a body, and their directions within it."""
        camera, size, line = self._camera, _WINDOWS**2, (2 * np.arange(_WINDOWS) + 1) / _WINDOWS - 1
        origin, direction = rays.through(*(mi.Float64(p.ravel()) for p in np.meshgrid(line, line)))
        hit = problem.caster.cast(origin, direction, mi.Vector3f(0), mi.Bool(True))
        point = origin + direction * dr.select(hit.found, hit.distance, 0)
        interface = problem.built(flight_of).interface(hit, point, direction)
        found = (point, -interface.normal, -interface.onward(mi.Bool(False)), interface.ratio, hit.found)
        *parts, meets = (download(part, size) for part in found)
        nearest = distance_transform_edt(~meets.reshape(_WINDOWS, -1), return_distances=False, return_indices=True)
        points, normals, axes, ratios = (part[(nearest[0] * _WINDOWS + nearest[1]).ravel()] for part in parts)
        image = axes.reshape(_WINDOWS, _WINDOWS, 3)
        bend = np.linalg.norm(maximum_filter(image, (3, 3, 1)) - minimum_filter(image, (3, 3, 1)), axis=2).ravel()
        sines = np.minimum(1.02 * camera.numerical_aperture * ratios + bend / 2, 1)
        slants = normals / np.maximum(np.sum(normals * axes, axis=1), 0.05)[:, None]
        self._window, self._inner_axis, self._slant = (Column(mi.Vector3f, part) for part in (points, axes, slants))
        self._drop = Column(mi.Float, sines**2 / (1 + np.sqrt(1 - sines**2)))
        # Out of focus, or at a slant, light comes from beside the field of view too.
        defocus = np.abs((points - camera.centre) @ camera.grid.axes[:, 2]).max()
        margin = 3 / max(problem.boundary.sigma_t.max(), 1e-30) + 3 * self._blur + camera.numerical_aperture * defocus
        self._sight = (1 + margin / camera.reach).tolist()
