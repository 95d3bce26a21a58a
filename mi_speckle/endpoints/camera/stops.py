"""A camera as data: its pixels, its pupil and its field stops."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.geometry.boundary import Boundary
from mi_speckle.legs.apparent_depth import apparent_shifts
from mi_speckle.problem.pixels import Grid
from mi_speckle.problem.problem import Problem
from mi_speckle.problem.sensor import Sensor
from mi_speckle.problem.settings import Settings

Kind = TypeVar("Kind", bound="Pixels")


@dataclass(frozen=True, eq=False)
class Camera:
    numerical_aperture: float
    centre: Array
    grid: Grid
    pitch: tuple[float, float]  # of the pixels on the focal plane, along x and y

    @property
    def reach(self) -> Array:
        """From the centre to the pixels' outer edges."""
        return self.half_size + np.array(self.pitch) / 2

    @property
    def half_size(self) -> Array:
        return np.array([self.grid.x[-1], self.grid.y[-1]])


@dataclass(frozen=True, eq=False)
class Stop:
    """Passes the rays that cross the focal plane within ``half_size``, and fades out over ``taper`` beyond that."""

    camera: Camera
    half_size: Array
    taper: float
    slope: float = 0.0  # by which it widens with the defocus of a ray's vertex


@dataclass(frozen=True, eq=False)
class Pupil:
    camera: Camera
    cosines: tuple[Array, Array]  # along x and y
    areas: Array  # y x x: the solid angle of each direction; 0 outside the aperture
    stop: Stop
    reach: Stop  # just wide enough for the vertices that light a pixel
    defocus: float  # the farthest that the bodies lie from the focal plane


def pupil_of(problem: Problem) -> Pupil:
    views: Any = problem.before_optics.views
    return views.pupil


@dataclass(frozen=True, kw_only=True)
class Pixels(Sensor):
    camera: Camera
    in_sample: bool = False  # whether the camera's centre is still the true one, after refraction

    name = "camera"

    def in_scene(self: Kind, boundary: Boundary, settings: Settings) -> Kind:
        pixels, camera = super().in_scene(boundary, settings), self.camera
        if not self.in_sample:
            return pixels
        shift = apparent_shifts(boundary, camera.centre[None], -camera.grid.axes[None, :, 2], "camera")[0]
        camera = replace(camera, centre=camera.centre + shift)
        return replace(pixels, vectors=pixels.vectors + shift, camera=camera, in_sample=False)

    @property
    def positions(self) -> Array:
        """None: the pixels are seen from outside, wherever their plane lies."""
        return np.empty((0, 3))

    @property
    def attributes(self) -> dict[str, Any]:
        return super().attributes | {"numerical_aperture": self.camera.numerical_aperture}
