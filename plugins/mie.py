import mitsuba as mi

from mi_speckle.bindings.phases import phase_plugin
from mi_speckle.media.mie import MieParticles


@phase_plugin(MieParticles)
class MiePhase(mi.PhaseFunction):
    """Spheres or, in a 2D render, cylinders along y.

    radius             The particle's radius, in scene units, and up to 63 wavelengths in the host. Required, unless
                       ``radii`` is given.
    spread             The coefficient of variation of a log-normal distribution with that mean radius, taken in 25
                       classes. Default: one size.
    radii, weights     Lists of sizes and of their relative numbers instead. Each size is a particle type.
                       Default: equal numbers.
    index              The real part of the particle's refractive index. Required.
    absorption_index   The imaginary part of the particle's index, 0 or more. Default: 0.
    medium_index       The host's refractive index. Default: 1.
    wavelength         The wavelength in vacuum, in scene units. Give the same value as to the integrator. Required.
    """

    def to_string(self) -> str:
        return "MiePhase[]"


mi.register_phase("mie", MiePhase)
