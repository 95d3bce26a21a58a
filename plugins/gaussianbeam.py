import mitsuba as mi

from mi_speckle.bindings.endpoints import source_plugin
from mi_speckle.endpoints.beam.source import read_gaussianbeam


@source_plugin(read_gaussianbeam)
class GaussianBeam(mi.Emitter):
    """Gaussian beams, each a separate source.

    waist                  The radius of the focus, in scene units, and at least 0.64 wavelengths. The focus has the
                           field ``exp(-r**2 / waist**2)``, with phase 0. A wide waist gives a collimated beam.
                           Required.
    focus                  Where the waist would lie if no body refracted, in scene units. A list gives a beam for each
                           point, and pairs up with a list of directions. Default: (0, 0, 0).
    in_sample              Whether ``focus`` is where the geometrical focus really lies, after refraction. ``direction``
                           is still that outside the bodies. Default: false.
    direction              The direction of travel. Default: (0, 0, 1).
    tilts                  A list of degrees by which to rotate ``direction``, with a beam for each. Default: no tilt.
    count, start, stop     Uniformly spaced tilts instead: their number, and the first and last in degrees. Default:
                           from 0; without ``stop``, a full circle.
    tilt_axis              The axis of the tilts, at right angles to ``direction``. Default: (0, 1, 0).
    directions, filename   A list, or a table in a file, of x, y, z, with a beam for each; instead of ``direction`` and
                           tilts.
    layout                 Whether the file's entries are its ``rows`` or its ``columns``. Default: ``auto``, which
                           decides by the table's shape.
    irradiance             The irradiance in the middle of the focus. The power is ``irradiance * pi * waist**2 / 2``,
                           or in 2D ``irradiance * sqrt(pi / 2) * waist``. Default: 1.
    to_world               A rotation and shift, applied to all entries. Default: none.
    """

    def to_string(self) -> str:
        return f"GaussianBeam[{len(self.sources)} beams]"


mi.register_emitter("gaussianbeam", GaussianBeam)
