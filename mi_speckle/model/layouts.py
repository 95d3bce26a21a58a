"""The ways to lay out directions and points: lists, files, angles, rings and grids."""

from __future__ import annotations

from dataclasses import replace

import mitsuba as mi
import numpy as np
from scipy.spatial.transform import Rotation

from ..arrays import Array, unit
from .camera import WIDEST_APERTURE, Camera
from .coefficients import grey_property
from .endpoints import Endpoints
from .limits import refuse_too_many_views
from .pixels import Grid
from .properties import Reader

FilmSize = tuple[int | None, int | None]
_DEFAULT_PIXELS = 256


def read_planewave(props: mi.Properties) -> Endpoints:
    reader = Reader(props)
    irradiance = grey_property(reader, "irradiance", 1.0)
    listed = reader.one_of("direction", "directions", "filename")
    sweep = reader.one_of("tilts", "count")
    angles = None
    if listed in ("directions", "filename"):
        reader.one_of(listed, "tilts", "count")
        directions = reader.triples(listed)
    else:
        directions = reader.vector("direction", (0, 0, 1))[None]
    directions = _normalised(reader, directions)
    if sweep is not None:
        angles = _angles(reader, sweep)
        axis = _normalised(reader, reader.vector("tilt_axis", (0, 1, 0)))
        if abs(axis @ directions[0]) > 1e-6:
            raise reader.error(
                f"tilt_axis {axis} is not perpendicular to the direction, so the tilts would not be the "
                "angles stated. Give a tilt_axis at right angles to it."
            )
        directions = Rotation.from_rotvec(np.radians(angles)[:, None] * axis).apply(directions[0])
    return Endpoints.of(directions @ _rotation(reader).T, points=False, amplitude=np.sqrt(irradiance), angles=angles)


def read_gaussianbeam(props: mi.Properties) -> Endpoints:
    reader, axes = Reader(props), read_planewave(props)
    waist, to_world = reader.number("waist", above=0), reader.to_world()
    foci = (reader.triples("focus") if "focus" in reader else np.zeros((1, 3))) @ _rotation(reader).T + to_world[:3, 3]
    if len(foci) > 1 and len(axes) not in (1, len(foci)):
        raise reader.error(
            f"it has {len(foci)} foci and {len(axes)} directions. Give one of either, or as many of each."
        )
    beams = axes if len(axes) >= len(foci) else axes.take(np.zeros(len(foci), int))
    return replace(beams, waist=np.full(len(beams), waist), focus=foci + np.zeros_like(beams.vectors))


def read_farfield(props: mi.Properties, film: FilmSize) -> Endpoints:
    reader = Reader(props)
    layout = reader.one_of("fov", "angles", "count", "directions", "filename")
    rotation = _rotation(reader)
    angles = grid = None
    if layout is None:
        raise reader.error(
            "no directions are given. Give fov (a grid), count (a ring or arc), angles, directions or filename."
        )
    if layout == "fov":
        directions, grid = _direction_grid(reader, film, rotation)
    elif layout in ("angles", "count"):
        angles = _angles(reader, layout)
        directions = _ring(angles)
    else:
        directions = _normalised(reader, reader.triples(layout))
    return Endpoints.of(directions @ rotation.T, points=False, angles=angles, grid=grid)


def read_nearfield(props: mi.Properties, film: FilmSize) -> Endpoints:
    reader = Reader(props)
    layout = reader.one_of("angles", "count", "points", "filename")
    to_world = reader.to_world()
    angles = grid = None
    if layout is None:
        if "radius" in reader or "to_world" not in reader:
            raise reader.error(
                "no points are given. Give to_world (a grid on a rectangle), radius with count or angles "
                "(a ring or arc), points or filename."
            )
        points, grid = _point_grid(reader, film, to_world[:3, :3])
    elif layout in ("angles", "count"):
        angles = _angles(reader, layout)
        points = reader.number("radius", above=0) * _ring(angles)
    else:
        points = reader.triples(layout)
    return Endpoints.of(points @ to_world[:3, :3].T + to_world[:3, 3], points=True, angles=angles, grid=grid)


def read_camera(props: mi.Properties, film: FilmSize) -> Endpoints:
    reader = Reader(props)
    aperture, to_world = reader.number("numerical_aperture", above=0), reader.to_world()
    if aperture > WIDEST_APERTURE:
        raise reader.error(
            f"numerical_aperture is {aperture:g}, at which polarisation matters. Give {WIDEST_APERTURE} or less."
        )
    if "shutter_open" in reader or "shutter_close" in reader:
        raise reader.error("a shutter has no effect here. Give the integrator times, and use analysis.expose.")
    if "to_world" not in reader:
        raise reader.error("to_world is missing. Give one that scales the square from -1 to 1 to the field of view.")
    points, grid = _point_grid(reader, film, to_world[:3, :3])
    if abs(grid.axes[:, 0] @ grid.axes[:, 1]) > 1e-5:
        raise reader.error("to_world shears the field of view. Scale it before you rotate it.")
    # The lens lies along +z, also where to_world mirrors.
    left, _, right = np.linalg.svd(grid.axes * (1, 1, -1 if grid.axes[:, 2] @ to_world[:3, 2] < 0 else 1))
    grid = replace(grid, axes=left @ right)
    pixels = points * np.linalg.norm(to_world[:3, :3], axis=0) @ grid.axes.T + to_world[:3, 3]
    return replace(Endpoints.of(pixels, points=True, grid=grid), camera=Camera(aperture, to_world[:3, 3], grid))


def _direction_grid(reader: Reader, film: FilmSize, rotation: Array) -> tuple[Array, Grid]:
    """Square pixels, evenly spaced in direction cosines: the image is then a Fourier transform."""
    fov = reader.number("fov", above=0)
    across, up = _pixel_centres(reader, film)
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


def _point_grid(reader: Reader, film: FilmSize, linear: Array) -> tuple[Array, Grid]:
    """Pixel centres of the square from -1 to 1 at z = 0, which is Mitsuba's ``rectangle``."""
    across, up = _pixel_centres(reader, film)
    normal = np.cross(linear[:, 0], linear[:, 1])
    if not normal.any():
        raise reader.error("to_world flattens the rectangle to a line. Give x and y a scale other than 0.")
    x, y = np.meshgrid(across, up)
    half_width, half_height = np.linalg.norm(linear[:, :2], axis=0)
    axes = unit(np.stack([linear[:, 0], linear[:, 1], normal])).T
    points = np.stack([x, y, np.zeros_like(x)], axis=-1).reshape(-1, 3)
    return points, Grid(across * half_width, up * half_height, "scene units", axes)


def _pixel_centres(reader: Reader, film: FilmSize) -> tuple[Array, Array]:
    width = film[0] or film[1] or _DEFAULT_PIXELS
    refuse_too_many_views(reader.name, width * (film[1] or width))
    across, up = ((2 * np.arange(n) + 1 - n) / n for n in (width, film[1] or width))
    return across, up


def _angles(reader: Reader, key: str) -> Array:
    """Degrees: a list, or ``count`` of them from ``start`` to ``stop``, or once round without ``stop``."""
    if key != "count":
        return reader.numbers(key).ravel()
    count, start = reader.integer("count", least=1), reader.number("start", 0.0)
    refuse_too_many_views(reader.name, count)
    return np.linspace(start, reader.number("stop", start + 360), count, endpoint="stop" in reader)


def _ring(degrees: Array) -> Array:
    radians = np.radians(degrees)
    return np.stack([np.sin(radians), np.zeros_like(radians), np.cos(radians)], axis=-1)


def _normalised(reader: Reader, directions: Array) -> Array:
    if not np.linalg.norm(directions, axis=-1).all():
        raise reader.error("a direction is (0, 0, 0). Give every direction a length.")
    return unit(directions)


def _rotation(reader: Reader) -> Array:
    """The turn in to_world. Its shift is of no account: a direction has no position."""
    linear = reader.to_world()[:3, :3]
    if not np.allclose(linear.T @ linear, np.eye(3), atol=1e-4):
        raise reader.error("to_world scales or shears, which would bend directions. Keep to rotations.")
    # A transform built in single precision is orthogonal to 1e-7 only.
    left, _, right = np.linalg.svd(linear)
    return left @ right
