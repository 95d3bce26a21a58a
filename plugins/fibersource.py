import mitsuba as mi

from mi_speckle.bindings.endpoints import source_plugin
from mi_speckle.endpoints.fibre.kinds import read_fibre_sources


@source_plugin(read_fibre_sources)
class FiberSource(mi.Emitter):
    """Multimode fibres that shine uniformly over their cores and apertures, each a separate source.

    points, filename        A list, or a table in a file, of the tips' centres: x, y, z in scene units. Required.
    layout                  Whether the file's entries are its ``rows`` or its ``columns``. Default: ``auto``, which
                            decides by the table's shape.
    radius                  The radius of the core, in scene units. Required.
    inner_radius            The inner radius of a ring, in scene units. Default: 0.
    numerical_aperture      The sine of the half angle that the light fills, outside the bodies. It may be up to 1.
                            Required.
    direction, directions   The direction in which the light leaves the fibre. Default: each tip moves to the nearest
                            point of the bodies' surface, and shines along its normal.
    power                   The power of each fibre. Default: 1.
    to_world                A rotation and shift, applied to all entries. Default: none.

    The modes have no common phase, so this source gives no mean field, and has no ``confocal`` view.
    """

    def to_string(self) -> str:
        return f"FiberSource[{len(self.sources)} tips]"


mi.register_emitter("fibersource", FiberSource)
