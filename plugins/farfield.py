import mitsuba as mi

from mi_speckle.bindings.sensors import live_views, sensor_plugin
from mi_speckle.endpoints.far_field import read_farfield


@sensor_plugin
class FarField(mi.Sensor):
    """Views at infinity, given as directions of travel in one of these ways.

    fov                     a grid about +z, this many degrees across the film's width
    angles                  a list of degrees from +z towards +x
    count, start, stop      an arc of such angles; without stop, a full ring
    directions, filename    a list of x, y, z
    to_world                a rotation of them all
    """

    def __init__(self, props: mi.Properties):
        live = live_views(props, read_farfield)
        super().__init__(props)
        self.live = live

    def to_string(self) -> str:
        return f"FarField[{len(self.views)} directions]"


mi.register_sensor("farfield", FarField)
