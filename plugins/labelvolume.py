import mitsuba as mi

from mi_speckle.anatomy.body import read_anatomy
from mi_speckle.bindings.live import Live, live_value, mesh_plugin, set_up_mesh


@mesh_plugin
class LabelVolume(mi.Mesh):
    """A segmented scan: a tissue's label in each voxel, and 0 outside. It gives a smoothed surface and its medium.

    filename             A .mat, .npy, .nii or .nii.gz file of whole numbers, by x, y and z. It may have up to 255
                         different labels.
    variable             The volume's name in a .mat file that holds several variables, such as ``cfg.vol``.
    labels               In a dict, an array instead of a file.
    voxel_size           One length or three, in scene units. Default: the size in a NIfTI header or of MCXLAB's
                         ``unitinmm``, converted to the integrator's ``length_unit``; or else 1.
    coordinates          ``voxels`` puts the corner of the first voxel at the origin. ``header`` places a NIfTI file as
                         its header says. Default: ``voxels``.
    to_world             Any transform, applied after ``coordinates``. Default: none.
    tissues              A table in a file, with a row for each tissue. Its titles are ``label``, ``n`` and the names of
                         the lists below. It may also be a table of MCX or MMC; see docs/tables.md.
    mu_a                 The absorption coefficient, per scene unit. This and the next parameters are each a list for
                         the labels 1, 2, ..., or one number for all labels.
    mu_s, mu_s_reduced   The scattering coefficient, or in its place the reduced coefficient mu_s (1 - g).
    g                    The anisotropy of the Henyey-Greenstein phase function. With ``mu_s``, 1 makes a tissue clear.
                         Default, with ``mu_s_reduced``: 0.
    diffusion            The particles' Brownian coefficient, which is the blood flow index. Default: 0.

    It holds a BSDF, which gives the index of all its tissues. It needs the ``anatomy`` extra.
    """

    def __init__(self, props: mi.Properties):
        live = Live(props, read_anatomy, differentiable=("mu_a", "mu_s", "diffusion"))
        super().__init__(props)
        set_up_mesh(self, live, lambda anatomy: (anatomy.vertices, anatomy.faces), is_flat=False)

    anatomy = live_value()

    def to_string(self) -> str:
        return f"LabelVolume[{self.face_count()} triangles]"


mi.register_shape("labelvolume", LabelVolume)
