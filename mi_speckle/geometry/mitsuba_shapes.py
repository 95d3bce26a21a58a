"""Conversions between arrays and Mitsuba's shapes and scenes.

All uses of Mitsuba's ``Mesh`` constructor and of its buffers are here, since they change between Mitsuba's versions.
"""

from __future__ import annotations

import drjit as dr
import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array, upload

_FACES_A_THREAD = 2**14  # the size of Dr.Jit's blocks on a CPU


def mesh_of(triangles: Array) -> mi.Mesh:
    """A Mitsuba mesh of n x 3 x 3 triangles."""
    mesh = mi.Mesh("triangles", 3 * len(triangles), len(triangles))
    parameters = mi.traverse(mesh)
    parameters["vertex_positions"] = upload(mi.Float, triangles)
    parameters["faces"] = upload(mi.UInt32, np.arange(3 * len(triangles)))
    parameters.update()
    return mesh


def shape_of(kind: str, data: Array) -> mi.Shape:
    """A mesh from its triangles if ``kind`` is "mesh", or else that plugin's shape from its to_world."""
    return mesh_of(data) if kind == "mesh" else mi.load_dict({"type": kind, "to_world": mi.ScalarTransform4f(data)})


def scenes_of(*parts: list[mi.Shape]) -> list[mi.Scene]:
    """A scene for each list of shapes. One kernel can trace all of these scenes.

    Under OptiX a kernel has one binding table, and rays hit nothing in a scene with another table. Scenes share a table
    if they all hold one host scene that has every kind of shape.
    """
    if len(parts) == 1 or not mi.variant().startswith("cuda"):
        return [_scene_of(shapes) for shapes in parts]
    kinds = [mesh_of(np.eye(3)[None]), *(shape_of(kind, np.eye(4)) for kind in ("sphere", "disk", "cylinder"))]
    host = _scene_of(kinds)
    return [_scene_of([*shapes, host]) for shapes in parts]


def _scene_of(children: list[mi.Object]) -> mi.Scene:
    description = {"type": "scene", "embree_use_robust_intersections": True}
    return mi.load_dict(description | {f"child{n}": child for n, child in enumerate(children)}, optimize=False)


def mesh_arrays(shape: mi.Mesh) -> tuple[Array, Array]:
    """A mesh's vertices (m x 3) and the vertex numbers of its faces (n x 3)."""
    vertices = np.array(shape.vertex_positions_buffer(), float).reshape(-1, 3)
    return vertices, np.array(shape.faces_buffer(), np.int64).reshape(-1, 3)


def vertex_normals(shape: mi.Mesh) -> Array:
    """A mesh's vertex normals (m x 3), with reproducible digits.

    Mitsuba computes missing normals on several threads, which add in any order. That changes their last digits, and so
    the scene's fingerprint. Such normals are computed again here on one thread.
    """
    given, threads = np.array(shape.vertex_normals_buffer(), float).reshape(-1, 3), dr.thread_count()
    if shape.face_count() <= _FACES_A_THREAD:
        return given
    twin = mi.Mesh("twin", shape.vertex_count(), shape.face_count(), has_vertex_normals=True)
    parameters = mi.traverse(twin)
    parameters["vertex_positions"], parameters["faces"] = shape.vertex_positions_buffer(), shape.faces_buffer()
    dr.set_thread_count(1)
    try:
        parameters.update()
        derived = np.array(twin.vertex_normals_buffer(), float).reshape(-1, 3)
    finally:
        dr.set_thread_count(threads)
    return derived if np.allclose(derived, given, rtol=0, atol=1e-6) else given


def fill_mesh(shape: mi.Mesh, vertices: Array, faces: Array, is_flat: bool) -> None:
    """Replaces the vertices and faces of a mesh, and computes smooth normals unless the mesh is flat."""
    parameters = mi.traverse(shape)
    floats, integers = type(parameters["vertex_positions"]), type(parameters["faces"])
    parameters["vertex_positions"] = floats(vertices.ravel().astype(np.float32))
    parameters["faces"] = integers(faces.ravel().astype(np.uint32))
    if not is_flat:
        parameters["vertex_normals"] = floats(np.zeros(vertices.size, np.float32))
    parameters.update()
    if not is_flat:
        shape.recompute_vertex_normals()
