"""Bare Mitsuba scenes, for ray casts alone."""

from __future__ import annotations

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, upload


def mesh_of(triangles: Array) -> mi.Mesh:
    mesh = mi.Mesh("triangles", 3 * len(triangles), len(triangles))
    parameters = mi.traverse(mesh)
    parameters["vertex_positions"] = upload(mi.Float, triangles)
    parameters["faces"] = upload(mi.UInt32, np.arange(3 * len(triangles)))
    parameters.update()
    return mesh


def shape_of(kind: str, data: Array) -> mi.Shape:
    """A mesh from its triangles, or a round shape from its to_world."""
    return mesh_of(data) if kind == "mesh" else mi.load_dict({"type": kind, "to_world": mi.ScalarTransform4f(data)})


def scenes_of(*parts: list[mi.Shape]) -> list[mi.Scene]:
    """Scenes that one kernel can trace.

    Under OptiX a kernel has one binding table, and the rays of a scene with another meet nothing. Scenes share a table
    if each holds the same host, and that has every kind of shape.
    """
    if len(parts) == 1 or not mi.variant().startswith("cuda"):
        return [_scene_of(shapes) for shapes in parts]
    kinds = [mesh_of(np.eye(3)[None]), *(shape_of(kind, np.eye(4)) for kind in ("sphere", "disk", "cylinder"))]
    host = _scene_of(kinds)
    return [_scene_of([*shapes, host]) for shapes in parts]


def _scene_of(children: list[mi.Object]) -> mi.Scene:
    description = {"type": "scene", "embree_use_robust_intersections": True}
    return mi.load_dict(description | {f"child{n}": child for n, child in enumerate(children)}, optimize=False)
