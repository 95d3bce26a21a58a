"""Coefficients that vary in space, read from Mitsuba's volumes."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.ndimage import map_coordinates

from mi_speckle.arrays import Array, download, upload_vectors
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.inputs.introspection import coloured, grey_texture, members


@dataclass(frozen=True, eq=False)
class Voxels:
    """A scalar grid with values at the voxels' centres. Beyond the outermost centres the values are clamped.

    Attributes:
        values: An array by x, y and z.
        to_index: A 3 x 4 affine map from the world to coordinates in which the centres are whole numbers.
        trilinear: True for trilinear interpolation, and false for the nearest voxel.
    """

    values: Array
    to_index: Array
    trilinear: bool

    def at(self, points: Array) -> Array:
        return map_coordinates(self.values, self.indices_of(points).T, order=int(self.trilinear), mode="nearest")

    def indices_of(self, points: Array) -> Array:
        return points @ self.to_index[:, :3].T + self.to_index[:, 3]

    def to_world(self, indices: Array) -> Array:
        return np.linalg.solve(self.to_index[:, :3], (indices - self.to_index[:, 3]).T).T


Coefficient = float | Voxels


def values_of(coefficient: Coefficient) -> Array:
    return coefficient.values if isinstance(coefficient, Voxels) else np.array([coefficient])


def read_volume(volume: mi.Volume, owner: str, bounds: Array) -> Coefficient:
    """A scalar volume as a number or a grid. ``bounds`` (2 x 3) are the corners of the box in which it is used."""
    if volume.class_name() == "ConstVolume":
        return grey_texture(members(volume)["value"], owner)
    if volume.class_name() != "GridVolume":
        raise SpeckleError(f"{owner} is a {volume.class_name()}. Give a number or a gridvolume.")
    data = np.array(members(volume)["data"])
    if not (np.isfinite(data).all() and data.min() >= 0) and data.shape[3] == 1:
        raise SpeckleError(f"{owner} has voxels that are negative, NaN or infinite. Give finite values, 0 or more.")
    if data.shape[3] > 3 or not (np.ptp(data, axis=3) <= 1e-5 * data.max(axis=3)).all():
        raise SpeckleError(f"{coloured(owner)} A grid needs a single channel.")
    return _voxels(volume, data, None, owner, bounds)


def read_vectors(volume: mi.Volume, owner: str, bounds: Array) -> tuple[Voxels, ...]:
    """A volume of three channels as three grids: the components along the world's x, y and z."""
    data = np.array(members(volume)["data"]) if volume.class_name() == "GridVolume" else np.empty((0,) * 4)
    if data.shape[3] != 3 or not np.isfinite(data).all():
        raise SpeckleError(
            f"{owner} must be a gridvolume with three channels of finite values. Give one, with raw true."
        )
    return tuple(_voxels(volume, data, channel, owner, bounds) for channel in range(3))


def layout_of(volume: mi.Volume) -> Voxels:
    """A grid's first channel, with its true filter even if its values are uniform.

    A uniform grid does not reveal its filter, so its values are replaced by a ramp for a moment.
    """
    parameters = mi.traverse(volume)
    with dr.resume_grad():
        held = type(parameters["data"])(parameters["data"])
    data = np.array(held)
    voxels = Voxels(np.ascontiguousarray(data[..., 0].T), _to_index(volume, data.shape[2::-1]), trilinear=False)
    evaluate = partial(_evaluate, volume, 0 if data.shape[3] == 3 else None)
    if np.ptp(voxels.values):
        return replace(voxels, trilinear=_is_trilinear(evaluate, voxels))
    slope = np.linspace(0, 1, data.size, dtype=np.float32).reshape(data.shape)
    try:
        parameters.update({"data": type(held)(slope)})
        return replace(voxels, trilinear=_is_trilinear(evaluate, replace(voxels, values=slope[..., 0].T)))
    finally:
        with dr.resume_grad():
            parameters.update({"data": held})


def _voxels(volume: mi.Volume, data: Array, channel: int | None, owner: str, bounds: Array) -> Voxels:
    values, evaluate = np.ascontiguousarray(data[..., channel or 0].T), partial(_evaluate, volume, channel)
    voxels = Voxels(values, _to_index(volume, values.shape), trilinear=False)
    voxels = replace(voxels, trilinear=_is_trilinear(evaluate, voxels))
    _check_wrapping(evaluate, voxels, owner, bounds)
    return voxels


def _to_index(volume: mi.Volume, shape: tuple[int, ...]) -> Array:
    """The map from the world to a grid's indices, 3 x 4.

    Mitsuba gives a volume's bounding box exactly, but its rotation only as printed text with six digits.
    """
    printed = re.search(r"to_local = .*?(\[\[.*?\]\])", str(volume), re.DOTALL)
    assert printed is not None
    linear = np.array(re.findall(r"[^\s,\[\]]+", printed[1]), float).reshape(4, 4)[:3, :3]
    low, high = bounds_of(volume)
    if np.count_nonzero(linear) == np.count_nonzero(linear.diagonal() > 0) == 3:
        to_local = np.column_stack([np.diag(1 / (high - low)), -low / (high - low)])
    else:
        to_local = np.column_stack([linear, 0.5 - linear @ (low + high) / 2])
    return to_local * np.array(shape)[:, None] - np.array([0, 0, 0, 0.5])


def _is_trilinear(evaluate: Callable[[Array], Array], voxels: Voxels) -> bool:
    """Whether Mitsuba interpolates the grid. It is evaluated a third of the way across its steepest step."""
    steps = [np.abs(np.diff(voxels.values, axis=axis)) for axis in range(3)]
    axis = int(np.argmax([step.max(initial=0) for step in steps]))
    if not steps[axis].any():
        return False
    place = np.array([np.unravel_index(steps[axis].argmax(), steps[axis].shape)]) + np.eye(3)[axis] / 3
    point = voxels.to_world(place)
    nearest, blended = (replace(voxels, trilinear=trilinear).at(point) - evaluate(point) for trilinear in (False, True))
    return bool(abs(blended) < abs(nearest))


def _check_wrapping(evaluate: Callable[[Array], Array], voxels: Voxels, owner: str, bounds: Array) -> None:
    """Refuses a grid that repeats or mirrors within ``bounds``, since it would be rendered as clamped.

    Along each axis, the line of voxels that varies most is evaluated beyond both of its ends.
    """
    corners = voxels.indices_of(np.array(list(product(*bounds.T))))
    for axis, size in enumerate(voxels.values.shape):
        lines = np.moveaxis(voxels.values, axis, -1)
        spread = np.abs(lines[..., -1] - lines[..., 0]) + np.ptp(lines, axis=-1)
        line = np.unravel_index(spread.argmax(), spread.shape)
        for end, sign, reach in ((0, -1, -corners[:, axis].min()), (size - 1, 1, corners[:, axis].max() - size + 1)):
            beyond = np.append(0.4, np.arange(1, size + 1))
            beyond = beyond[beyond < reach + 0.49 * (beyond >= 1)]
            if not len(beyond) or not spread.any():
                continue
            places = np.insert(np.tile(np.array(line, float), (len(beyond), 1)), axis, end + sign * beyond, axis=1)
            differs = np.abs(evaluate(voxels.to_world(places)) - lines[line][end]) > 0.05 * np.ptp(lines[line])
            remedy = "Use wrap_mode clamp, or a grid that covers it."
            if differs[beyond >= 1].any():
                raise SpeckleError(f"{owner} repeats or mirrors within its body. {remedy}")
            if differs.any():
                warn(f"{owner} repeats, but its outermost half voxel is rendered as if it were clamped. {remedy}")
                return


def _evaluate(volume: mi.Volume, channel: int | None, points: Array) -> Array:
    """Mitsuba's value of a volume, or of one of its three channels, at n x 3 points."""
    interaction = dr.zeros(mi.Interaction3f)
    interaction.p = mi.Point3f(upload_vectors(points))
    return download(volume.eval_1(interaction) if channel is None else volume.eval_3(interaction)[channel], len(points))


def bounds_of(volume: mi.Volume) -> Array:
    """The lowest and the highest corner of a volume's bounding box, 2 x 3."""
    box = volume.bbox()
    return np.array([box.min, box.max], float)


def scaled(coefficient: Coefficient, factor: float) -> Coefficient:
    if isinstance(coefficient, Voxels):
        return replace(coefficient, values=coefficient.values * factor)
    return coefficient * factor
