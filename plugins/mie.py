import mitsuba as mi

from mi_speckle.bindings.phases import phase_plugin, set_up_phase
from mi_speckle.media.mie import MieParticles


@phase_plugin
class MiePhase(mi.PhaseFunction):
    """Spheres or, in a 2D render, cylinders. Lengths are in scene units.

    radius                     the mean radius
    spread                     its coefficient of variation, for a log-normal distribution
    radii, weights             a list of sizes instead, and how many there are of each
    index, absorption_index    the particle's n + ik (k is 0 by default)
    medium_index               the host's (1)
    wavelength                 in vacuum
    """

    def __init__(self, props: mi.Properties):
        super().__init__(props)
        set_up_phase(self, props, MieParticles)

    def to_string(self) -> str:
        return "MiePhase[]"


mi.register_phase("mie", MiePhase)
