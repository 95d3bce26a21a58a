import mitsuba as mi

from mi_speckle.model.layouts import read_farfield
from mi_speckle.plugin_parts import read_sensor


class FarField(mi.Sensor):
    """Views at infinity, given as directions of travel in one of these ways.

    fov                     a grid about +z, this many degrees across the film's width
    angles                  a list of degrees from +z towards +x
    count, start, stop      an arc of such angles; without stop, a full ring
    directions, filename    a list of x, y, z
    to_world                a rotation of them all
    """

    def __init__(self, props: mi.Properties):
        views = read_sensor(props, read_farfield)
        super().__init__(props)
        self.views = views

    def to_string(self) -> str:
        return f"FarField[{len(self.views)} directions]"


mi.register_sensor("farfield", FarField)
