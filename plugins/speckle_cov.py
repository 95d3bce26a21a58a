import mitsuba as mi

from mi_speckle.model.settings import read_settings
from mi_speckle.plugin_parts import refuse_derivatives, render_for_mitsuba


class SpeckleCovariance(mi.SamplingIntegrator):
    """The covariance of the scattered field between (source, view) pairs, with standard errors.

    entries        all (default), or diagonal for the variance alone

    docs/plugins.md lists the parameters that both integrators share; ``wavelength`` is required.
    """

    def __init__(self, props: mi.Properties):
        settings = read_settings(props)
        super().__init__(props)
        self.settings = settings

    render = render_for_mitsuba
    render_forward = render_backward = refuse_derivatives

    def to_string(self) -> str:
        return f"SpeckleCovariance[{self.settings}]"


mi.register_integrator("speckle_cov", SpeckleCovariance)
