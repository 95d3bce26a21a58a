import mitsuba as mi

from mi_speckle.bindings.endpoints import sensor_plugin
from mi_speckle.endpoints.fibre.kinds import read_fibres


@sensor_plugin(read_fibres)
class Fiber(mi.Sensor):
    """Multimode fibres or other wide detectors, each a view that gives the scattered power over all its modes.

    points, filename        A list, or a table in a file, of the tips' centres: x, y, z in scene units. Required.
    layout                  Whether the file's entries are its ``rows`` or its ``columns``. Default: ``auto``, which
                            decides by the table's shape.
    radius                  The radius of the core, in scene units. Required.
    inner_radius            The inner radius of a ring, in scene units. Default: 0.
    numerical_aperture      The sine of the half angle that the fibre accepts, outside the bodies. It may be up to 1.
                            Required.
    direction, directions   The direction in which the light travels into the fibre. Default: each tip moves to the
                            nearest point of the bodies' surface, lies in contact with it, and looks along its normal.
    to_world                A rotation and shift, applied to all entries. Default: none.

    Each list has one entry for all tips, or one for each.
    """

    def to_string(self) -> str:
        return f"Fiber[{len(self.views)} tips]"


mi.register_sensor("fiber", Fiber)
