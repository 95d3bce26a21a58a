import mitsuba as mi

from mi_speckle.bindings.phases import phase_plugin, set_up_phase
from mi_speckle.media.mie import MieParticles


@phase_plugin
class MiePhase(mi.PhaseFunction):
    """Spheres or, in a 2D render, cylinders along y.

    radius             In scene units, and up to 63 wavelengths in the host. Required, unless ``radii`` is given.
    spread             The coefficient of variation of a log-normal distribution with that mean radius, taken in 25
                       classes. Default: one size.
    radii, weights     Lists of sizes and of their relative numbers instead. Each size is a particle type.
                       Default: equal numbers.
    index              The real part of the particle's refractive index. Required.
    absorption_index   Its imaginary part, 0 or more. Default: 0.
    medium_index       The host's refractive index. Default: 1.
    wavelength         In vacuum, in scene units; give the integrator's. Required.
    """

    def __init__(self, props: mi.Properties):
        super().__init__(props)
        set_up_phase(self, props, MieParticles)

    def to_string(self) -> str:
        return "MiePhase[]"


mi.register_phase("mie", MiePhase)
