"""The sensor ``camera``: pixels on the focal plane of an ideal lens."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.endpoints.beam.axes import WIDEST_APERTURE, BeamAxes
from mi_speckle.endpoints.camera.lens import Lens
from mi_speckle.endpoints.camera.mean import imaged
from mi_speckle.endpoints.camera.pixel_powers import PixelPowers
from mi_speckle.endpoints.camera.pupil import pupil_directions
from mi_speckle.endpoints.camera.stops import Camera, Pixels
from mi_speckle.endpoints.layouts import FilmSize, pixel_centres, point_grid, read_rotation
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.inputs.properties import Reader
from mi_speckle.mean import unscattered
from mi_speckle.problem.endpoints import LEGS
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings
from mi_speckle.problem.source import Source
from mi_speckle.run.coverage import Sight, sight_of
from mi_speckle.run.flaws import warn_of_limits
from mi_speckle.terms.imaging import optics_of

_SLOW_PIXELS, _SLOW_FRAMES = 128**2, 50


@dataclass(frozen=True, kw_only=True)
class CameraPixels(Pixels):
    def suited(self, settings: Settings) -> tuple[Sensor, Settings]:
        if not (settings.method == "local" or settings.gates or settings.exposures):
            self._warn_if_slow(settings)
            return self, settings
        if settings.dimension == 2 or settings.paired or settings.method == "legs":
            raise SpeckleError(
                "camera: exposures, gates and the method local gather rays in each pixel, which needs dimension 3, "
                "paired false, and a method other than legs. Set those."
            )
        if settings.is_field and (settings.wavelengths or settings.include_mean):
            raise SpeckleError("camera: the method local draws one wavelength, without the mean. Set method to auto.")
        pixels = PixelPowers(**vars(self))
        return pixels, settings if settings.is_field else replace(settings, entries="diagonal")

    def _warn_if_slow(self, settings: Settings) -> None:
        frames = len(settings.times) if settings.is_field else _SLOW_FRAMES * (settings.entries == "diagonal")
        if settings.dimension == 3 and len(self) * frames >= _SLOW_PIXELS * _SLOW_FRAMES and not settings.stops_early:
            may_be_local = not (
                settings.paired or (settings.is_field and (settings.wavelengths or settings.include_mean))
            )
            mend = "With one source, method=local is quick: it works from each pixel's intensity and g1."
            warn(
                f"camera: the full sum for {len(self):,} pixels{f' in {frames:,} frames' if settings.is_field else ''} "
                f"can take an hour or more. {mend if may_be_local else 'Use fewer pixels or frames.'}"
            )

    def in_scene(self, boundary: Boundary, settings: Settings) -> CameraPixels:
        pixels = super().in_scene(boundary, settings)
        if settings.dimension == 2 and np.abs(self.camera.grid.axes[1, ::2]).max() > 1e-6:
            raise SpeckleError("dimension is 2, but the camera looks out of the plane y = 0. Turn it about y alone.")
        return pixels

    @property
    def fingerprint_items(self) -> tuple[Any, ...]:
        return *super().fingerprint_items, "camera", self.camera.numerical_aperture, self.camera.grid.axes

    def obstacles(self, boundary: Boundary) -> dict[str, str]:
        return super().obstacles(boundary) | (
            {LEGS: "a camera has no legs through curved interfaces"} if boundary.has_curved_interfaces else {}
        )

    def describe(self, sources: Source, boundary: Boundary, settings: Settings) -> str:
        return (
            f"views: {len(self):,} pixels at numerical aperture {self.camera.numerical_aperture:g}, "
            f"from {len(self.before_optics(boundary, settings)):,} directions"
        )

    def before_optics(self, boundary: Boundary, settings: Settings) -> Sensor:
        return pupil_directions(self.camera, boundary, settings).in_scene(boundary, settings)


def read_camera(props: mi.Properties, film: FilmSize) -> CameraPixels:
    reader = Reader(props)
    aperture, to_world = _read_lens(reader, film)
    if aperture > WIDEST_APERTURE:
        raise reader.error(
            f"numerical_aperture is {aperture:g}, at which polarisation matters. Give {WIDEST_APERTURE} or less."
        )
    if "shutter_open" in reader or "shutter_close" in reader:
        raise reader.error("a shutter has no effect here. Give the integrator times, and use analysis.expose.")
    points, grid = point_grid(reader, film, to_world[:3, :3])
    if abs(grid.axes[:, 0] @ grid.axes[:, 1]) > 1e-5:
        raise reader.error("to_world shears the field of view. Scale it before you rotate it.")
    # The lens lies along +z, also where to_world mirrors.
    left, _, right = np.linalg.svd(grid.axes * (1, 1, -1 if grid.axes[:, 2] @ to_world[:3, 2] < 0 else 1))
    grid = replace(grid, axes=left @ right)
    pixels = points * np.linalg.norm(to_world[:3, :3], axis=0) @ grid.axes.T + to_world[:3, 3]
    across, up = (2 * np.linalg.norm(to_world[:3, :2], axis=0) / grid.shape[::-1]).tolist()
    camera = Camera(aperture, to_world[:3, 3], grid, (across, up))
    return CameraPixels.of(pixels, points=True, grid=grid, camera=camera, in_sample=reader.flag("in_sample", False))


def _read_lens(reader: Reader, film: FilmSize) -> tuple[float, Array]:
    """The numerical aperture, and the transform of the square from -1 to 1 into the field of view."""
    to_world = reader.to_world()
    if reader.one_of("numerical_aperture", "f_number") == "f_number":
        magnification = reader.number("magnification", above=0)
        aperture = magnification / (2 * reader.number("f_number", above=0) * (1 + magnification))
    else:
        aperture = reader.number("numerical_aperture", above=0)
    if "pixel_pitch" in reader:
        read_rotation(reader, "pixel_pitch sets the field of view")
        side = reader.number("pixel_pitch", above=0) / reader.number("magnification", above=0)
        return aperture, to_world * [*(side * len(line) / 2 for line in pixel_centres(reader, film)), 1, 1]
    if "magnification" in reader and "f_number" not in reader:
        raise reader.error("magnification has no effect without f_number or pixel_pitch. Give one, or remove it.")
    if "to_world" not in reader:
        raise reader.error("to_world is missing. Give one that scales the square from -1 to 1 to the field of view.")
    return aperture, to_world


@optics_of.register(CameraPixels)
def _lens(pixels: CameraPixels, problem: Problem) -> Lens:
    return Lens(problem)


@unscattered.register(CameraPixels)
def _unscattered(pixels: CameraPixels, problem: Problem) -> Array:
    return imaged(problem)


@sight_of.register(CameraPixels)
def _sight(pixels: CameraPixels, problem: Problem, rows: Array) -> Sight:
    """A pixel sees as a focused beam shines, and takes in the aperture's solid angle."""
    camera, wavelength, sides = pixels.camera, problem.settings.wavelength, problem.settings.dimension - 1
    aperture, axes = camera.numerical_aperture, np.tile(camera.grid.axes[:, 2], (len(rows), 1))
    waist = 0.45 * wavelength / aperture
    beams = BeamAxes.of(axes, points=False, waist=np.full(len(rows), waist), focus=pixels.vectors[rows])
    gain = (np.pi * aperture**2 if sides == 2 else 2 * aperture) / (np.sqrt(np.pi / 2) * waist) ** sides
    return Sight(beams, gain, True, float((1 + 2 * camera.half_size * aperture / wavelength).prod()))


@warn_of_limits.register(CameraPixels)
def _warn_of_limits(pixels: CameraPixels, problem: Problem) -> None:
    cosines = problem.sources.vectors[~problem.sources.is_point] @ pixels.camera.grid.axes[:, 2]
    if problem.boundary.masks and ((cosines > 0) & (1 - cosines**2 > pixels.camera.numerical_aperture**2)).any():
        warn(
            "A source passes the masks outside the camera's aperture. The mean leaves out what their edges "
            "diffract into it, as in a dark field. The speckle is not affected."
        )
