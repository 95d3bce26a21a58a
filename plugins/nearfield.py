import mitsuba as mi

from mi_speckle.bindings.endpoints import sensor_plugin
from mi_speckle.endpoints.near_field import read_nearfield


@sensor_plugin(read_nearfield)
class NearField(mi.Sensor):
    """Views at points, outside the medium or in it.

    to_world             Alone, it places a grid: the square from -1 to 1 at z = 0. Otherwise it moves all the points.
                         Default: none.
    radius               The radius of a circle about the origin in the plane y = 0, in scene units. Required with
                         ``angles`` or ``count``.
    angles               A list of places on that circle, in degrees from +z towards +x.
    count, start, stop   An arc of such angles: their number, the first and the last. Default: from 0; without ``stop``,
                         a full circle.
    points, filename     A list, or a table in a file, of x, y, z in scene units.
    layout               Whether the file's entries are its ``rows`` or its ``columns``. Default: ``auto``, which
                         decides by the table's shape.

    Give exactly one of ``angles``, ``count``, ``points`` and ``filename``, or else ``to_world`` alone.
    """

    def to_string(self) -> str:
        return f"NearField[{len(self.views)} points]"


mi.register_sensor("nearfield", NearField)
