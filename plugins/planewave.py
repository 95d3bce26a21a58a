import mitsuba as mi

from mi_speckle.bindings.emitters import set_up_source, source_plugin
from mi_speckle.endpoints.plain_sources import read_planewave


@source_plugin
class PlaneWave(mi.Emitter):
    """Plane waves, each a separate illumination.

    direction               of travel (0, 0, 1)
    tilts                   a list of degrees by which to turn it about tilt_axis (0, 1, 0)
    count, start, stop      evenly spaced tilts instead
    directions, filename    a list of directions instead
    irradiance              of each wave (1)
    to_world                a rotation of them all
    """

    def __init__(self, props: mi.Properties):
        super().__init__(props)
        set_up_source(self, props, read_planewave)

    def to_string(self) -> str:
        return f"PlaneWave[{len(self.sources)} directions]"


mi.register_emitter("planewave", PlaneWave)
