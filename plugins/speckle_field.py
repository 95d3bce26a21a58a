import mitsuba as mi

from mi_speckle.bindings.integrators import refuse_derivatives, render_for_mitsuba
from mi_speckle.bindings.live import Live, live_parameters, live_value
from mi_speckle.problem.settings import STOCK_KEYS, read_settings


@live_parameters
class SpeckleField(mi.SamplingIntegrator):
    """Random fields with the covariance that ``speckle_cov`` gives.

    realizations   independent fields (1)
    include_mean   add the mean to each field (false)

    docs/plugins.md lists the parameters that both integrators share; ``wavelength`` is required.
    """

    def __init__(self, props: mi.Properties):
        live = Live(props, read_settings, hidden=STOCK_KEYS)
        super().__init__(props)
        self.live = live

    settings = live_value()
    render = render_for_mitsuba
    render_forward = render_backward = refuse_derivatives

    def to_string(self) -> str:
        return f"SpeckleField[{self.settings}]"


mi.register_integrator("speckle_field", SpeckleField)
