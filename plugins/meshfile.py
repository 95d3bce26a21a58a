import mitsuba as mi

from mi_speckle.bindings.live import Live, mesh_plugin, set_up_mesh
from mi_speckle.scene.mesh_files import read_mesh_file


@mesh_plugin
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
        is_flat = props["face_normals"] = props.get("face_normals", True)
        super().__init__(props)
        set_up_mesh(self, live, lambda arrays: arrays, is_flat)

    def to_string(self) -> str:
        return f"MeshFile[{self.face_count()} triangles]"


mi.register_shape("meshfile", MeshFile)
mi.register_shape("stl", MeshFile)
