import mitsuba as mi

from mi_speckle.bindings.integrators import refuse_derivatives, render_for_mitsuba
from mi_speckle.bindings.live import Live, live_parameters, live_value
from mi_speckle.problem.settings import STOCK_KEYS, read_settings


@live_parameters
class SpeckleField(mi.SamplingIntegrator):
    """Random fields with the covariance that ``speckle_cov`` gives.

    realizations   The number of independent fields. More than one excludes ``target_error`` and ``time_limit``.
                   Default: 1.
    include_mean   Add the mean to each field. Default: false.
    samples        The number of walks in each realization. Default: as many as a pilot expects to give Gaussian
                   speckle.
    target_error   Stop once 1 / sqrt(``effective_terms``) is this small, and no pair is undersampled. Default: none.
    tolerance      As for ``speckle_cov``, and also the relative L2 error allowed to a Fourier image. Default: 0.01.

    It takes all other parameters of ``speckle_cov``, except ``entries``, ``output``, ``gates`` and ``exposures``.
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
