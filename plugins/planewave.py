import mitsuba as mi

from mi_speckle.model.layouts import read_planewave
from mi_speckle.plugin_parts import preview_methods, set_up_source


@preview_methods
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
        set_up_source(self, read_planewave(props))

    def to_string(self) -> str:
        return f"PlaneWave[{len(self.sources)} directions]"


mi.register_emitter("planewave", PlaneWave)
