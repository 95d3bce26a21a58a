"""Bare Mitsuba scenes, for ray casts alone."""

from __future__ import annotations

import mitsuba as mi
import numpy as np

from ..arrays import Array, upload


def mesh_of(triangles: Array) -> mi.Mesh:
    mesh = mi.Mesh("triangles", 3 * len(triangles), len(triangles))
    parameters = mi.traverse(mesh)
    parameters["vertex_positions"] = upload(mi.Float, triangles)
    parameters["faces"] = upload(mi.UInt32, np.arange(3 * len(triangles)))
    parameters.update()
    return mesh


def scene_of(shapes: list[mi.Shape]) -> mi.Scene:
    description = {"type": "scene", "embree_use_robust_intersections": True}
    return mi.load_dict(description | {f"shape{n}": shape for n, shape in enumerate(shapes)}, optimize=False)
