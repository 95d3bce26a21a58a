"""Coefficients that vary in space."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace

import drjit as dr
import mitsuba as mi
import numpy as np
from scipy.ndimage import map_coordinates

from ..arrays import Array, download, upload_vectors
from ..errors import SpeckleError
from .coefficients import coloured, grey_texture
from .introspection import members


@dataclass(frozen=True, eq=False)
class Voxels:
    """Values at voxel centres. Beyond the outermost ones they stay as they are there."""

    values: Array  # x, y, z
    to_index: Array  # 3 x 4: from the world to coordinates in which the centres are whole numbers
    trilinear: bool

    def at(self, points: Array) -> Array:
        indices = points @ self.to_index[:, :3].T + self.to_index[:, 3]
        return map_coordinates(self.values, indices.T, order=int(self.trilinear), mode="nearest")


Coefficient = float | Voxels


def values_of(coefficient: Coefficient) -> Array:
    return coefficient.values if isinstance(coefficient, Voxels) else np.array([coefficient])


def read_volume(volume: mi.Volume, owner: str, bounds: Array) -> Coefficient:
    """``bounds`` are the corners of the box within which the volume is used."""
    if volume.class_name() == "ConstVolume":
        return grey_texture(members(volume)["value"], owner)
    if volume.class_name() != "GridVolume":
        raise SpeckleError(f"{owner} is a {volume.class_name()}. Give a number or a gridvolume.")
    data = np.array(members(volume)["data"])
    if not (np.isfinite(data).all() and data.min() >= 0) and data.shape[3] == 1:
        raise SpeckleError(f"{owner} has voxels that are negative, NaN or infinite. Give finite values, 0 or more.")
    if data.shape[3] > 3 or not (np.ptp(data, axis=3) <= 1e-5 * data.max(axis=3)).all():
        raise SpeckleError(f"{coloured(owner)} A grid needs a single channel.")
    values = np.ascontiguousarray(data[..., 0].T)

    # Mitsuba shows a volume's transform only in print, and its filter not at all: try both against its values.
    printed = re.search(r"to_local = .*?(\[\[.*?\]\])", str(volume), re.DOTALL)
    assert printed is not None
    to_local = np.array(re.findall(r"[^\s,\[\]]+", printed[1]), float).reshape(4, 4)[:3]
    if np.count_nonzero(to_local[:, :3]) == np.count_nonzero(to_local.diagonal() > 0) == 3:
        low, high = bounds_of(volume)  # exact, where the print has six digits
        to_local = np.column_stack([np.diag(1 / (high - low)), -low / (high - low)])
    to_index = to_local * np.array(values.shape)[:, None] - np.array([0, 0, 0, 0.5])
    interaction = dr.zeros(mi.Interaction3f)
    points = np.random.default_rng(0).uniform(bounds[0], bounds[1], (2048, 3))
    interaction.p = mi.Point3f(upload_vectors(points))
    expected = download(volume.eval_1(interaction), len(points))
    candidates = [Voxels(values, to_index, trilinear) for trilinear in (False, True)]
    misses = [np.abs(voxels.at(points) - expected) for voxels in candidates]
    best = int(misses[1].mean() < misses[0].mean())
    if np.mean(misses[best] > 0.02 * values.max()) > 0.005:
        raise SpeckleError(
            f"{owner} repeats or mirrors within its body. Use wrap_mode clamp, or a grid that covers it."
        )
    return candidates[best]


def bounds_of(volume: mi.Volume) -> Array:
    box = volume.bbox()
    return np.array([box.min, box.max], float)


def scaled(coefficient: Coefficient, factor: float) -> Coefficient:
    return (
        replace(coefficient, values=coefficient.values * factor)
        if isinstance(coefficient, Voxels)
        else coefficient * factor
    )
