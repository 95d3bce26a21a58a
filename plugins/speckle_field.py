import mitsuba as mi

from mi_speckle.model.settings import read_settings
from mi_speckle.plugin_parts import refuse_derivatives, render_for_mitsuba


class SpeckleField(mi.SamplingIntegrator):
    """Random fields with the covariance that ``speckle_cov`` gives.

    realizations   independent fields (1)
    include_mean   add the mean to each field (false)

    docs/plugins.md lists the parameters that both integrators share; ``wavelength`` is required.
    """

    def __init__(self, props: mi.Properties):
        settings = read_settings(props)
        super().__init__(props)
        self.settings = settings

    render = render_for_mitsuba
    render_forward = render_backward = refuse_derivatives

    def to_string(self) -> str:
        return f"SpeckleField[{self.settings}]"


mi.register_integrator("speckle_field", SpeckleField)
