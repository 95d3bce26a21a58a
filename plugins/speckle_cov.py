import mitsuba as mi

from mi_speckle.bindings.integrators import render_backward, render_for_mitsuba, render_forward
from mi_speckle.bindings.live import Live, live_parameters, live_value
from mi_speckle.problem.settings import STOCK_KEYS, read_settings


@live_parameters
class SpeckleCovariance(mi.SamplingIntegrator):
    """The covariance of the scattered field between (source, view) pairs, with standard errors.

    wavelength             The wavelength in vacuum, in scene units. Required, unless ``wavelengths`` is given.
    wavelengths            A list in place of ``wavelength``, for the correlation between wavelengths.
    length_unit            The scene's unit of length: ``m``, ``cm``, ``mm``, ``um`` or ``nm``. Units that tables and
                           scans state are converted to it, and to seconds; see docs/tables.md. Default: none.
    times                  A list, in any unit of time, for a temporal covariance or a movie. Default: a snapshot.
    frames, time_step      Uniformly spaced times from 0 instead: their number, and their step.
    gates                  A list of edges of optical path length, in scene units, for the power and its correlation
                           between each two neighbouring edges. It implies ``entries=diagonal``. Default: none.
    exposures              A list of durations, for the speckle contrast over each duration. It implies
                           ``entries=diagonal``. Default: none.
    compute_mean           False leaves the mean NaN, which saves time with hundreds of plane waves. Default: true.
    samples                The number of random walks. Default: 20,000, or fewer if they would hold over 30 million
                           photons. For ``fiber`` the default is 100,000, and for a camera that gathers rays a trial run
                           chooses it. With ``target_error`` or ``time_limit`` it is an upper limit, and there is none
                           by default.
    target_error           Stop once the worst relative standard error of a variance is this small, and no pair is
                           undersampled. Default: none.
    time_limit             Stop after about this many seconds, the set-up included. Default: none.
    entries                ``all``, or ``diagonal`` for the variance alone, at a cost linear in the pairs. Only
                           ``speckle_cov`` has it. Default: ``all``.
    output                 The variable that ``mi.render`` returns and differentiates, such as ``contrast``. Default:
                           ``auto``, which is the first that exists of ``temporal_covariance``, ``spectral_covariance``,
                           ``covariance`` and ``variance``.
    paired                 Pair source j with view j alone, as a memory curve needs. Default: false, which pairs each
                           source with each view.
    dimension              3, or 2 for the scene's section at y = 0. Default: 3.
    min_depth, max_depth   The fewest and the most scattering events in a path. ``max_depth=1`` is single scattering,
                           and ``min_depth=2`` multiple. Default: 1, and -1 for no limit.
    reverse_paths          Let reversed paths interfere, which makes coherent backscattering. If it is false, the
                           variance is the intensity of radiative transfer. Default: true.
    method                 ``auto`` chooses the estimator, and ``legs`` or ``photons`` sets it. ``direct`` chooses as
                           ``auto`` does, but turns off Fourier images and closed-form ray casts for legs, to check
                           them. ``local`` has a camera's pixels gather rays; see docs/flow.md. Default: ``auto``.
    tolerance              The relative bias allowed to the cones of photons; a smaller ``target_error`` takes its
                           place. Default: 0.01.
    leg_threshold          The amplitude, relative to the unreflected wave, below which a reflected leg is dropped.
                           Default: 0.01.

    Mitsuba's ``timeout``, ``hide_emitters``, ``block_size`` and ``samples_per_pass`` are refused.
    """

    def __init__(self, props: mi.Properties):
        live = Live(props, read_settings, hidden=STOCK_KEYS)
        super().__init__(props)
        self.live = live

    settings = live_value()
    render = render_for_mitsuba
    render_forward, render_backward = render_forward, render_backward

    def to_string(self) -> str:
        return f"SpeckleCovariance[{self.settings}]"


mi.register_integrator("speckle_cov", SpeckleCovariance)
