"""Views at infinity. Each gives the factor in front of e^(ikr) / r^((D - 1) / 2), with its phase at the origin."""

from __future__ import annotations

from dataclasses import dataclass

import mitsuba as mi
import numpy as np

from mi_speckle import tuning
from mi_speckle.arrays import Array
from mi_speckle.endpoints.layouts import FilmSize, normalised, pixel_centres, read_angles, read_rotation, ring_of
from mi_speckle.inputs.properties import Reader
from mi_speckle.problem.pixels import Grid, grains_and_steps
from mi_speckle.problem.sensor import Sensor


@dataclass(frozen=True)
class FarField(Sensor):
    name = "farfield"

    @property
    def terms_wanted(self) -> int:
        return tuning.TERMS_FOR_A_LIST if self.grid is None else tuning.TERMS_FOR_AN_IMAGE

    def pixels_a_grain(self, wavelength: float, light_moments: Array) -> float:
        sides = [] if self.grid is None else grains_and_steps(self.grid, wavelength, light_moments)
        return float(min((grain / np.radians(step) for grain, step in sides), default=np.inf))


def read_farfield(props: mi.Properties, film: FilmSize) -> FarField:
    reader = Reader(props)
    layout = reader.one_of("fov", "angles", "count", "directions", "filename")
    rotation = read_rotation(reader)
    angles = grid = None
    if layout is None:
        raise reader.error(
            "no directions are given. Give fov (a grid), count (a ring or arc), angles, directions or filename."
        )
    if layout == "fov":
        directions, grid = _direction_grid(reader, film, rotation)
    elif layout in ("angles", "count"):
        angles = read_angles(reader, layout)
        directions = ring_of(angles)
    else:
        directions = normalised(reader, reader.triples(layout))
    return FarField.of(directions @ rotation.T, points=False, angles=angles, grid=grid)


def _direction_grid(reader: Reader, film: FilmSize, rotation: Array) -> tuple[Array, Grid]:
    """Square pixels, evenly spaced in direction cosines: the image is then a Fourier transform."""
    fov = reader.number("fov", above=0)
    across, up = pixel_centres(reader, film)
    half_width = np.sin(np.radians(fov / 2))
    x, y = across * half_width, up * half_width * len(up) / len(across)
    if fov > 180 or x[0] ** 2 + y[0] ** 2 >= 1:
        raise reader.error(
            f"fov {fov:g} puts the grid's corners more than 90 degrees from its axis. "
            "Give a smaller fov, or a ring or a list of directions."
        )
    cos_x, cos_y = np.meshgrid(x, y)
    directions = np.stack([cos_x, cos_y, np.sqrt(1 - cos_x**2 - cos_y**2)], axis=-1).reshape(-1, 3)
    return directions, Grid(np.degrees(np.arcsin(x)), np.degrees(np.arcsin(y)), "degrees", rotation)
