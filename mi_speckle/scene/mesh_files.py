"""Reads the mesh files of the ``meshfile`` plugin, which Mitsuba's loaders do not support."""

from __future__ import annotations

import json
import re
from pathlib import Path

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.errors import SpeckleError
from mi_speckle.geometry.triangles import distinct_points
from mi_speckle.inputs.properties import Reader
from mi_speckle.memory import refuse_beyond_memory

_FORMATS = (".stl", ".ply", ".obj", ".off", ".glb", ".gltf")
_BYTES_A_FACE = 1500  # to read a face, and to make it a part of the boundary


def read_mesh_file(props: mi.Properties) -> tuple[Array, Array]:
    """The vertices in world coordinates (m x 3), and the vertex numbers of the triangles (n x 3)."""
    import trimesh  # slow to import

    reader = Reader(props)
    path, to_world = reader.path("filename"), reader.to_world()
    if path.suffix.lower() not in _FORMATS:
        raise reader.error(f"cannot tell the format of {path}. Give a file that ends in one of: {', '.join(_FORMATS)}.")
    try:
        faces = _faces_in(path)
        what = f"{reader.name}: {path}, with {faces:,} faces,"
        refuse_beyond_memory(what, faces * _BYTES_A_FACE, "Simplify the mesh to fewer faces.")
        mesh = trimesh.load_mesh(path, process=False, skip_materials=True)
    except SpeckleError:
        raise
    except Exception as error:  # each of trimesh's parsers raises different exceptions
        raise reader.error(f"cannot read {path}: {error}. Export it again, as binary STL or in triangles.") from None
    if not len(getattr(mesh, "faces", ())):
        raise reader.error(f"{path} holds no faces, or is cut short. Export a closed surface, not a cloud of points.")
    # STL repeats every vertex, and smooth normals need them joined.
    vertices, merged = distinct_points(np.asarray(mesh.vertices))
    return vertices @ to_world[:3, :3].T + to_world[:3, 3], merged[mesh.faces]


def _faces_in(path: Path) -> int:
    """The number of faces in a file, from its header or else by counting keywords. This is far faster than parsing."""
    suffix = path.suffix.lower()
    with path.open("rb") as file:
        start = file.read(2**16)
        if suffix in (".ply", ".off"):
            found = re.search(
                rb"element\s+face\s+(\d+)" if suffix == ".ply" else rb"OFF\s+(?:#.*\s+)*\d+\s+(\d+)", start
            )
            return int(found[1]) if found else 0
        if suffix == ".stl" and path.stat().st_size == 84 + 50 * (count := int.from_bytes(start[80:84], "little")):
            return count
        file.seek(20 if suffix == ".glb" else 0)
        if suffix in (".glb", ".gltf"):
            scene = json.loads(file.read(int.from_bytes(start[12:16], "little") if suffix == ".glb" else -1))
            meshes = [scene["meshes"][node["mesh"]] for node in scene.get("nodes", ()) if "mesh" in node]
            parts = [part for mesh in meshes for part in mesh["primitives"]]
            lists = [part.get("indices", part["attributes"].get("POSITION", 0)) for part in parts]
            return sum(scene["accessors"][number]["count"] for number in lists) // 3
        word = b"endfacet" if suffix == ".stl" else b"\nf "
        return sum(block.count(word) for block in iter(lambda: file.read(2**24), b""))
