import mitsuba as mi

from mi_speckle.bindings.phases import phase_plugin, set_up_phase
from mi_speckle.media.amplitudes import AmplitudeTable


@phase_plugin
class AmplitudeTablePhase(mi.PhaseFunction):
    """A particle's complex scattering amplitude, on any scale, over half or all of the circle.

    filename              .csv, .npy or .mat: angle, real part, imaginary part, or what its titles say
    columns               titles for the file's columns, in place of its own
    angles, real, imag    the same as lists
    unit                  degrees or radians; required, unless the angle's title says
    phase_unit            the same for a column of phases
    convention            what the values are: f, -f, or the S of a Mie code (f)
    absolute_phase        whether the phase at 0 is the true one (true, unless the table is real)
    conjugate             for tables with the time factor e^(+iwt) (false)
    layout                rows or columns, where the file's shape leaves that open
    """

    def __init__(self, props: mi.Properties):
        super().__init__(props)
        set_up_phase(self, props, AmplitudeTable)

    def to_string(self) -> str:
        return "AmplitudeTablePhase[]"


mi.register_phase("amplitude_table", AmplitudeTablePhase)
