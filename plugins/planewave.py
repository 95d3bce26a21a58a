import mitsuba as mi

from mi_speckle.bindings.endpoints import source_plugin
from mi_speckle.endpoints.plain_sources import read_planewave


@source_plugin(read_planewave)
class PlaneWave(mi.Emitter):
    """Plane waves, each a separate source.

    direction              The direction of travel. Default: (0, 0, 1).
    tilts                  A list of degrees by which to rotate ``direction``, with a wave for each. Default: no tilt.
    count, start, stop     Uniformly spaced tilts instead: their number, and the first and last in degrees. Default:
                           from 0; without ``stop``, a full circle.
    tilt_axis              The axis of the tilts, at right angles to ``direction``. Default: (0, 1, 0).
    directions, filename   A list, or a table in a file, of x, y, z, with a wave for each; instead of ``direction`` and
                           tilts.
    layout                 Whether the file's entries are its ``rows`` or its ``columns``. Default: ``auto``, which
                           decides by the table's shape.
    irradiance             The irradiance of each wave, in power per unit area. Default: 1.
    to_world               A rotation of all the directions. A shift has no effect. Default: none.
    """

    def to_string(self) -> str:
        return f"PlaneWave[{len(self.sources)} directions]"


mi.register_emitter("planewave", PlaneWave)
