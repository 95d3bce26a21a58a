import mitsuba as mi

from mi_speckle.bindings.endpoints import sensor_plugin
from mi_speckle.endpoints.confocal import read_confocal


@sensor_plugin(read_confocal)
class ConfocalSensor(mi.Sensor):
    """A view for each source, paired with it: the light that returns into that source's mode.

    film   Not needed. The sensor has no parameters, and takes its views from the scene's emitters.

    For a beam or a wavefront, the squared field is the power that enters its mode, as in a single-mode fibre. A point
    sees the field at its position, without the direct wave. A plane wave sees the far field at exact backscatter.
    """

    def to_string(self) -> str:
        return "ConfocalSensor[]"


mi.register_sensor("confocal", ConfocalSensor)
