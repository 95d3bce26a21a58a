"""Meshes that Mitsuba's own loaders do not read."""

from __future__ import annotations

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.inputs.properties import Reader

_FORMATS = (".stl", ".ply", ".obj", ".off", ".glb", ".gltf")


def read_mesh_file(props: mi.Properties) -> tuple[Array, Array]:
    """Vertices in the world, and triangles."""
    import trimesh  # slow to import

    reader = Reader(props)
    path, to_world = reader.path("filename"), reader.to_world()
    if path.suffix.lower() not in _FORMATS:
        raise reader.error(f"cannot tell the format of {path}. Give a file that ends in one of: {', '.join(_FORMATS)}.")
    try:
        mesh = trimesh.load_mesh(path, process=False, skip_materials=True)
    except Exception as error:  # each of its parsers fails in its own way
        raise reader.error(f"cannot read {path}: {error}. Export it again, as binary STL or in triangles.") from None
    if not len(getattr(mesh, "faces", ())):
        raise reader.error(f"{path} holds no faces, or is cut short. Export a closed surface, not a cloud of points.")
    # STL repeats every vertex, and smooth normals need them joined.
    vertices, merged = np.unique(np.asarray(mesh.vertices) + 0.0, axis=0, return_inverse=True)
    return vertices @ to_world[:3, :3].T + to_world[:3, 3], merged.ravel()[mesh.faces]
