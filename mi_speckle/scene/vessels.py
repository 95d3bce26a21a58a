"""A medium with a network of vessels, as grids."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import mitsuba as mi
import numpy as np
from numpy.typing import ArrayLike

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.memory import memory_at_hand

_BYTES_A_VOXEL = 150
_OPTICS = {"mu_a", "mu_s", "g"}


def vessel_medium(
    nodes: ArrayLike,
    segments: ArrayLike,
    radii: ArrayLike,
    speeds: ArrayLike,
    *,
    bounds: ArrayLike,
    voxel_size: ArrayLike,
    tissue: Mapping[str, float],
    blood: Mapping[str, float],
) -> dict[str, Any]:
    """Tissue with flowing vessels, as a dict for a shape's ``interior``.

    Args:
        nodes: n x 3 points, in scene units.
        segments: m x 2 numbers of nodes, from 0. Blood flows from the first to the second.
        radii: One for all segments, or one for each.
        speeds: Likewise, on the axis. The profile is a parabola, so the mean speed is half of it.
        bounds: The lowest and the highest corner of a box that covers the shape.
        voxel_size: One length or three. A third of the least radius is enough.
        tissue: Its ``mu_a``, ``mu_s`` and ``g``, and perhaps its particles' ``diffusion``.
        blood: The same.
    """
    ends, radius, speed = _checked_network(nodes, segments, radii, speeds)
    for name, optics in (("tissue", tissue), ("blood", blood)):
        if set(optics) - {"diffusion"} != _OPTICS or min(optics["mu_a"], optics["mu_s"]) < 0:
            raise SpeckleError(f"vessel_medium: {name} is {optics}. Give mu_a and mu_s, 0 or more, and g.")
    corners, wanted = np.asarray(bounds, float), np.asarray(voxel_size, float)
    if corners.shape != (2, 3) or wanted.size not in (1, 3) or not (np.diff(corners, axis=0) * wanted > 0).all():
        raise SpeckleError("vessel_medium: give bounds as the lowest and the highest corner, and a voxel_size above 0.")
    low, size = corners[0], corners[1] - corners[0]
    counts = np.maximum(np.rint(size / wanted), 1)
    if counts.prod() * _BYTES_A_VOXEL > memory_at_hand():
        raise SpeckleError(f"vessel_medium: {counts.prod():.2g} voxels do not fit in memory. Raise voxel_size.")
    share, velocity = _drawn(ends - low, radius, speed, counts.astype(int), size / counts)
    to_world = mi.ScalarTransform4f().translate(low.tolist()).scale(size.tolist())

    def grid(values: Array) -> dict[str, Any]:
        data = np.ascontiguousarray(values.reshape(*share.shape, -1).transpose(2, 1, 0, 3), np.float32)
        return {
            "type": "gridvolume",
            "data": mi.TensorXf(data),
            "to_world": to_world,
            "filter_type": "nearest",
            "raw": True,
        }

    def particles(optics: Mapping[str, float], **flow: Any) -> dict[str, Any]:
        phase = {"type": "hg", "g": float(optics["g"])}
        return {"type": "moving", "diffusion": float(optics.get("diffusion", 0)), "phase": phase} | flow

    mu_a, mu_s = (tissue[key] * (1 - share) + blood[key] * share for key in ("mu_a", "mu_s"))
    phase = {"type": "blendphase", "weight": grid(blood["mu_s"] * share / np.maximum(mu_s, 1e-30))}
    return {
        "type": "heterogeneous",
        "sigma_t": grid(mu_a + mu_s),
        "albedo": grid(mu_s / np.maximum(mu_a + mu_s, 1e-30)),
        "phase": phase | {"tissue": particles(tissue), "blood": particles(blood, velocity=grid(velocity))},
    }


def _checked_network(nodes: ArrayLike, segments: ArrayLike, *lists: ArrayLike) -> tuple[Array, Array, Array]:
    points, pairs = np.asarray(nodes, float), np.asarray(segments)
    if points.ndim != 2 or points.shape[1] != 3 or not np.isfinite(points).all():
        raise SpeckleError(f"vessel_medium: nodes is {points.shape}, or holds NaN. Give rows of x, y, z.")
    if pairs.ndim != 2 or pairs.shape[1] != 2 or not pairs.size or not np.isin(pairs, np.arange(len(points))).all():
        raise SpeckleError(f"vessel_medium: give segments as rows of two nodes, numbered from 0 to {len(points) - 1}.")
    radii, speeds = (np.asarray(part, float).ravel() for part in lists)
    if {len(radii), len(speeds)} - {1, len(pairs)} or not ((radii > 0).all() and np.isfinite([*radii, *speeds]).all()):
        raise SpeckleError(f"vessel_medium: give radii above 0, and speeds: one, or {len(pairs)} for the segments.")
    ends = points[pairs.astype(int)]
    if not (lengths := np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1)).all():
        raise SpeckleError(f"vessel_medium: segment {lengths.argmin()} has no length. Remove it.")
    return ends, np.broadcast_to(radii, len(pairs)), np.broadcast_to(speeds, len(pairs))


def _drawn(ends: Array, radii: Array, speeds: Array, counts: Array, step: Array) -> tuple[Array, Array]:
    """Each voxel's share of blood, and its velocity. Where vessels meet, that is the one's in which it lies deepest."""
    share, velocity = np.zeros(counts, np.float32), np.zeros((*counts, 3), np.float32)
    deepest, coarse, outside = np.full(counts, np.inf, np.float32), 0, 0
    for (start, stop), radius, speed in zip(ends, radii, speeds, strict=True):
        length = np.linalg.norm(stop - start)
        axis = (stop - start) / length
        width = float((step * np.sqrt(np.maximum(1 - axis**2, 0))).max())  # of a voxel, across the vessel
        first = np.maximum((np.minimum(start, stop) - radius - width) // step, 0).astype(int)
        last = np.minimum((np.maximum(start, stop) + radius + width) // step + 1, counts).astype(int)
        if (last <= first).any():
            outside += 1
            continue
        coarse += radius < width
        box = tuple(map(slice, first, last))
        offsets = (np.moveaxis(np.mgrid[box], 0, -1) + 0.5) * step - start
        distance = np.linalg.norm(offsets - np.clip(offsets @ axis, 0, length)[..., None] * axis, axis=-1)
        covered = np.clip((radius - distance) / width + 0.5, 0, 1)
        # At the wall, the middle of the voxel's part within.
        relative = np.minimum(distance - (1 - covered) * width / 2, radius) / radius
        owned = (covered > 0) & (distance / radius < deepest[box])
        velocity[box][owned] = (speed * (1 - relative[owned] ** 2))[:, None] * axis
        deepest[box][owned] = distance[owned] / radius
        np.maximum(share[box], covered, out=share[box])
    if coarse:
        warn(
            f"vessel_medium: {coarse:,} segments have a radius under a voxel, so their flow is rough. Lower voxel_size."
        )
    if outside:
        warn(f"vessel_medium: {outside:,} segments lie outside bounds, and are left out. Check their units.")
    return share, velocity
