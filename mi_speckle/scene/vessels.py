"""A medium with a network of vessels, as grids."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import mitsuba as mi
import numpy as np
from numpy.typing import ArrayLike

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError, warn
from mi_speckle.geometry.triangles import distinct_points
from mi_speckle.geometry.vessel_voxels import Segments, VesselVoxels
from mi_speckle.memory import refuse_beyond_memory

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

    A segment is a cylinder with round ends. The grids keep the blood's volume and its flux at any radius. Where
    segments overlap, their blood counts once and their flows add up.

    Args:
        nodes: n x 3 points, in scene units.
        segments: m x 2 numbers of nodes, from 0. Blood flows from the first to the second.
        radii: One radius for all segments, or one for each.
        speeds: The speed on the axis: one for all segments, or one for each. The profile is a parabola, so the
            mean speed is half of this speed.
        bounds: The lowest and the highest corner of a box that covers the shape.
        voxel_size: One length or three. A third of the least radius resolves every vessel.
        tissue: The tissue's ``mu_a``, ``mu_s`` and ``g``, and optionally its particles' ``diffusion``.
        blood: The blood's ``mu_a``, ``mu_s`` and ``g``, and optionally its particles' ``diffusion``.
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
    what = f"vessel_medium: a grid of {counts.prod():.2g} voxels"
    refuse_beyond_memory(what, counts.prod() * _BYTES_A_VOXEL, "Raise voxel_size.")
    share, velocity = _voxelised(ends - low, radius, speed, counts.astype(int), size / counts)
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
    """The m x 2 x 3 end points of the segments, and each segment's radius and speed."""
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


def _voxelised(ends: Array, radii: Array, speeds: Array, counts: Array, step: Array) -> tuple[Array, Array]:
    """Each voxel's volume fraction of blood, and the mean velocity of that blood."""
    nodes = distinct_points(ends)[1]  # nodes at one place count as one
    kept = np.sort(np.unique(np.sort(nodes), axis=0, return_index=True)[1])
    if repeated := len(ends) - len(kept):
        warn(f"vessel_medium: {repeated:,} segments repeat an earlier one, and are left out. List each vessel once.")
    is_joined = np.bincount(nodes[kept].ravel())[nodes] > 1
    low, high = ends.min(axis=1) - radii[:, None], ends.max(axis=1) + radii[:, None]
    is_inside = ((high > 0) & (low < counts * step)).all(axis=1)[kept]
    if outside := np.count_nonzero(~is_inside):
        warn(f"vessel_medium: {outside:,} segments lie outside bounds, and are left out. Check their units.")
    vectors = (ends[:, 1] - ends[:, 0]).T
    lengths = np.linalg.norm(vectors, axis=0)
    segments = Segments(ends[:, 0].T, vectors / lengths, lengths, radii, speeds, is_joined.T)[kept[is_inside]]
    voxels = VesselVoxels(segments, counts, step)
    # a voxel's width across each segment
    widths = (step[:, None] * np.sqrt(np.maximum(1 - segments.axis**2, 0))).max(axis=0)
    if thin := np.count_nonzero(segments.radius < widths):
        warn(
            f"vessel_medium: {thin:,} segments have a radius under a voxel. The blood keeps its volume and its flux, "
            "but it is spread over whole voxels with one velocity in each. So the blood's root-mean-square speed is "
            f"{max(1 - voxels.rms_speed_kept, 0):.0%} too low, and light scatters less often twice in one vessel. "
            "Lower voxel_size."
        )
    return voxels.share, voxels.velocity
