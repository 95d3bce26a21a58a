import mitsuba as mi

from mi_speckle.bindings.endpoints import sensor_plugin
from mi_speckle.endpoints.far_field import read_farfield


@sensor_plugin(read_farfield)
class FarField(mi.Sensor):
    """Views at infinity, given as directions of travel.

    fov                    A grid about +z, this many degrees across the film's width. Its pixels are square, and
                           uniformly spaced in direction cosines.
    angles                 A list of degrees from +z towards +x.
    count, start, stop     An arc of such angles: their number, the first and the last. Default: from 0; without
                           ``stop``, a full circle.
    directions, filename   A list, or a table in a file, of x, y, z.
    layout                 Whether the file's entries are its ``rows`` or its ``columns``. Default: ``auto``, which
                           decides by the table's shape.
    to_world               A rotation of all the directions. A shift has no effect. Default: none.

    Give exactly one of ``fov``, ``angles``, ``count``, ``directions`` and ``filename``.
    """

    def to_string(self) -> str:
        return f"FarField[{len(self.views)} directions]"


mi.register_sensor("farfield", FarField)
