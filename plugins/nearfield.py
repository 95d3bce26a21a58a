import mitsuba as mi

from mi_speckle.bindings.sensors import live_views, sensor_plugin
from mi_speckle.endpoints.near_field import read_nearfield


@sensor_plugin
class NearField(mi.Sensor):
    """Views at points, outside the medium or in it, given in one of these ways.

    to_world alone                  a grid on the square from -1 to 1 at z = 0
    radius, angles                  on a circle about the origin, in degrees from +z towards +x
    radius, count, start, stop      an arc of that circle; without stop, all of it
    points, filename                a list of x, y, z
    to_world                        moves them all
    """

    def __init__(self, props: mi.Properties):
        live = live_views(props, read_nearfield)
        super().__init__(props)
        self.live = live

    def to_string(self) -> str:
        return f"NearField[{len(self.views)} points]"


mi.register_sensor("nearfield", NearField)
