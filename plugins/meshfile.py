import mitsuba as mi
import numpy as np

from mi_speckle.model.mesh_files import read_mesh_file


class MeshFile(mi.Mesh):
    """A mesh from an STL, PLY, OBJ, OFF or glTF file, whose faces may be polygons.

    filename       Ends in .stl, .ply, .obj, .off, .glb or .gltf. Its lengths are in scene units. Required.
    face_normals   True keeps the facets flat. False smooths them, but never across a crease. Default: true.
    flip_normals   Turn the mesh inside out. Default: false.
    to_world       Any transform. Default: none.

    It holds a BSDF and media as any shape does. ``stl`` is another name for it.
    """

    def __init__(self, props: mi.Properties):
        vertices, faces = read_mesh_file(props)
        is_flat = props["face_normals"] = props.get("face_normals", True)
        super().__init__(props)
        parameters = mi.traverse(self)
        kinds = {key: type(parameters[key]) for key in ("vertex_positions", "faces")}
        parameters["vertex_positions"] = kinds["vertex_positions"](vertices.ravel().astype(np.float32))
        parameters["faces"] = kinds["faces"](faces.ravel().astype(np.uint32))
        if not is_flat:
            parameters["vertex_normals"] = kinds["vertex_positions"](np.zeros(vertices.size, np.float32))
        parameters.update()
        if not is_flat:
            self.recompute_vertex_normals()

    def to_string(self) -> str:
        return f"MeshFile[{self.face_count()} triangles]"


mi.register_shape("meshfile", MeshFile)
mi.register_shape("stl", MeshFile)
