from collections.abc import Sequence

import mitsuba as mi
import numpy as np

from mi_speckle.arrays import Array
from mi_speckle.bindings.live import Live
from mi_speckle.scene.mesh_files import read_mesh_file


class MeshFile(mi.Mesh):
    """A mesh from an STL, PLY, OBJ, OFF or glTF file, whose faces may be polygons.

    filename       Ends in .stl, .ply, .obj, .off, .glb or .gltf. Its lengths are in scene units. Required.
    face_normals   True keeps the facets flat. False smooths them, but never across a crease. Default: true.
    flip_normals   Turn the mesh inside out. Default: false.
    to_world       Any transform. Default: none.

    It holds a BSDF and media as any shape does. ``stl`` is another name for it.
    """

    def __init__(self, props: mi.Properties):
        live = Live(props, read_mesh_file)
        self.is_flat = props["face_normals"] = props.get("face_normals", True)
        super().__init__(props)
        self.live: Live | None = None  # so that filling sees a plain mesh
        self._fill(*live.value)
        self.live = live

    def traverse(self, callback: mi.TraversalCallback) -> None:
        mi.Mesh.traverse(self, callback)
        if self.live is not None:
            self.live.show(callback)

    def parameters_changed(self, keys: Sequence[str] = ()) -> None:
        if self.live is not None and {"filename", "to_world"} & set(keys):
            self.live.update(keys)
            self._fill(*self.live.value)
        else:
            mi.Mesh.parameters_changed(self, keys)

    def _fill(self, vertices: Array, faces: Array) -> None:
        parameters = mi.traverse(self)
        floats, integers = type(parameters["vertex_positions"]), type(parameters["faces"])
        parameters["vertex_positions"] = floats(vertices.ravel().astype(np.float32))
        parameters["faces"] = integers(faces.ravel().astype(np.uint32))
        if not self.is_flat:
            parameters["vertex_normals"] = floats(np.zeros(vertices.size, np.float32))
        parameters.update()
        if not self.is_flat:
            self.recompute_vertex_normals()

    def to_string(self) -> str:
        return f"MeshFile[{self.face_count()} triangles]"


mi.register_shape("meshfile", MeshFile)
mi.register_shape("stl", MeshFile)
