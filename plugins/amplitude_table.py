import mitsuba as mi

from mi_speckle.bindings.phases import phase_plugin
from mi_speckle.media.amplitudes import AmplitudeTable


@phase_plugin(AmplitudeTable)
class AmplitudeTablePhase(mi.PhaseFunction):
    """A particle's complex scattering amplitude, on any scale, over half or all of the circle.

    filename             A table in a text, .npy or .mat file. Its titles say what the columns hold. Without titles,
                         they hold the angle and the real and imaginary parts, or the angle and the amplitude.
    columns              A title for each column of numbers, such as ``"theta, skip, intensity"``, where ``skip`` leaves
                         a column out. Default: the file's titles.
    layout               Whether the file's entries are its ``rows`` or its ``columns``. Default: ``auto``, which
                         decides by the table's shape.
    angles, real, imag   Lists instead of a file. Default for ``imag``: 0.
    unit                 The unit of the angles: ``degrees`` or ``radians``. Required, unless the angle's title states a
                         unit. If both do, they must agree.
    phase_unit           The unit of a file's column of phases, by the same rules.
    convention           What the values are, up to a positive factor: ``f``, ``-f``, or the ``S`` of a Mie code.
                         Default: ``f``.
    conjugate            True for a table with the time factor e^(+iwt). Default: false.
    absolute_phase       Whether the table's phase is absolute, so that it sets the medium's phase delay. Default: true,
                         unless the table is real.
    """

    def to_string(self) -> str:
        return "AmplitudeTablePhase[]"


mi.register_phase("amplitude_table", AmplitudeTablePhase)
