import mitsuba as mi

from mi_speckle.bindings.emitters import set_up_source, source_plugin
from mi_speckle.endpoints.beam.source import read_gaussianbeam


@source_plugin
class GaussianBeam(mi.Emitter):
    """Gaussian beams, each a separate illumination.

    waist         the radius at the focus at which the irradiance has fallen to 1 / e^2; required
    focus         where the waist would lie if no body refracted (0, 0, 0); a list gives a beam for each
    irradiance    in the middle of the waist (1)
    to_world      a rotation and shift of them all

    direction, and the lists and sweeps of directions, are those of planewave.
    """

    def __init__(self, props: mi.Properties):
        super().__init__(props)
        set_up_source(self, props, read_gaussianbeam)

    def to_string(self) -> str:
        return f"GaussianBeam[{len(self.sources)} beams]"


mi.register_emitter("gaussianbeam", GaussianBeam)
