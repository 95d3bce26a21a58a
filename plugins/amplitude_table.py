import mitsuba as mi

from mi_speckle.model.amplitudes import AmplitudeTable
from mi_speckle.plugin_parts import evaluate_phase, sample_phase, set_up_phase


class AmplitudeTablePhase(mi.PhaseFunction):
    """A particle's complex scattering amplitude, on any scale, over half or all of the circle.

    filename              .csv, .npy or .mat: angle, real part, imaginary part
    angles, real, imag    the same as lists
    unit                  degrees or radians; required
    absolute_phase        whether the phase at 0 is the true one (true, unless the table is real)
    conjugate             for tables with the time factor e^(+iwt) (false)
    layout                rows or columns, where the file's shape leaves that open
    """

    def __init__(self, props: mi.Properties):
        super().__init__(props)
        set_up_phase(self, AmplitudeTable(props))

    sample = sample_phase
    eval_pdf = evaluate_phase

    def to_string(self) -> str:
        return "AmplitudeTablePhase[]"


mi.register_phase("amplitude_table", AmplitudeTablePhase)
