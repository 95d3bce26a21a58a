"""The ways to lay out directions and points: lists, files, angles, rings and grids."""

from __future__ import annotations

import numpy as np

from mi_speckle.arrays import Array, unit
from mi_speckle.inputs.properties import Reader
from mi_speckle.problem.memory import refuse_too_many_views
from mi_speckle.problem.pixels import Grid

FilmSize = tuple[int | None, int | None]
_DEFAULT_PIXELS = 256


def point_grid(reader: Reader, film: FilmSize, linear: Array) -> tuple[Array, Grid]:
    """Pixel centres of the square from -1 to 1 at z = 0, which is Mitsuba's ``rectangle``."""
    across, up = pixel_centres(reader, film)
    normal = np.cross(linear[:, 0], linear[:, 1])
    if not normal.any():
        raise reader.error("to_world flattens the rectangle to a line. Give x and y a scale other than 0.")
    x, y = np.meshgrid(across, up)
    half_width, half_height = np.linalg.norm(linear[:, :2], axis=0)
    axes = unit(np.stack([linear[:, 0], linear[:, 1], normal])).T
    points = np.stack([x, y, np.zeros_like(x)], axis=-1).reshape(-1, 3)
    return points, Grid(across * half_width, up * half_height, "scene units", axes)


def pixel_centres(reader: Reader, film: FilmSize) -> tuple[Array, Array]:
    width = film[0] or film[1] or _DEFAULT_PIXELS
    refuse_too_many_views(reader.name, width * (film[1] or width))
    across, up = ((2 * np.arange(n) + 1 - n) / n for n in (width, film[1] or width))
    return across, up


def read_angles(reader: Reader, key: str) -> Array:
    """Degrees: a list, or ``count`` of them from ``start`` to ``stop``, or once round without ``stop``."""
    if key != "count":
        return reader.numbers(key).ravel()
    count, start = reader.integer("count", least=1), reader.number("start", 0.0)
    refuse_too_many_views(reader.name, count)
    return np.linspace(start, reader.number("stop", start + 360), count, endpoint="stop" in reader)


def ring_of(degrees: Array) -> Array:
    radians = np.radians(degrees)
    return np.stack([np.sin(radians), np.zeros_like(radians), np.cos(radians)], axis=-1)


def normalised(reader: Reader, directions: Array) -> Array:
    if not np.linalg.norm(directions, axis=-1).all():
        raise reader.error("a direction is (0, 0, 0). Give every direction a length.")
    return unit(directions)


def read_rotation(reader: Reader, why_not: str = "that would bend directions") -> Array:
    """The turn in to_world. Its shift is of no account: a direction has no position."""
    linear = reader.to_world()[:3, :3]
    if not np.allclose(linear.T @ linear, np.eye(3), atol=1e-4):
        raise reader.error(f"to_world scales or shears, but {why_not}. Keep to rotations.")
    # A transform built in single precision is orthogonal to 1e-7 only.
    left, _, right = np.linalg.svd(linear)
    return left @ right
