"""Warnings of what is slow, undersampled or approximate in a job."""

from __future__ import annotations

import numpy as np
import xarray as xr

from mi_speckle.arrays import Array
from mi_speckle.calibration.cone_bias import judge_bias
from mi_speckle.calibration.lag_pilot import most_added_lags
from mi_speckle.calibration.matrices import excess_of_one_walk
from mi_speckle.errors import warn
from mi_speckle.mean.doubts import warn_of_far_mean, warn_of_lost_echoes
from mi_speckle.run.coverage import intensities_of
from mi_speckle.run.job import Job

_FEWEST_TERMS = 100
_EIGENVALUE_EXCESS = 0.2
_MANY_PHOTONS = 1e8  # over three minutes on two cores


def warn_before(job: Job) -> None:
    settings, photons = job.problem.settings, job.plan.approach.photons
    if job.plan.field.pixels_a_grain < 1:
        warn(
            f"A speckle grain is {job.plan.field.pixels_a_grain:.2g} pixels wide, so neighbouring pixels are "
            "independent and the image looks like noise. Narrow the field of view, or use more pixels."
        )
    if job.mean_obstacle is not None and settings.include_mean:
        warn(
            f"include_mean is true, but the mean is not computed: {job.mean_obstacle}. The field is its speckle alone."
        )
    job.problem.sources.warn_of_limits(job.problem)
    if job.problem.boundary.is_rough and len(settings.wavelengths) > 1:
        warn(
            "A rough surface is taken as a screen without height, so the correlation between wavelengths is too high "
            "once they differ by about wavelength^2 / (10 x its true height)."
        )
    if photons is not None and not job.is_open_ended and job.walks * photons.per_walk > _MANY_PHOTONS:
        warn(
            f"The render follows {job.walks * photons.per_walk:.1e} photons, and two cores do about 5e5 a second on a "
            "mesh. Lower samples, raise tolerance, or give a time_limit."
        )


def warn_of_estimates(job: Job, estimates: dict[str, Array], walks: int) -> None:
    problem, allowed, photons = job.problem, job.problem.settings.allowed_bias, job.plan.approach.photons
    if photons is not None:
        bias = judge_bias(estimates).proven if "variance" in estimates else photons.proven_bias
        if bias > allowed:
            warn(
                f"The cones of the photons bias the result by {bias:.1%} or more, and {allowed:.1%} is allowed. "
                "A covariance has the bias of each entry. Lower tolerance, or set method to legs if the scene has any."
            )
    if estimates["undersampled"].any():
        warn(f"{describe_undersampled(job, estimates, walks)} The result marks them as `undersampled`.")
    if problem.settings.gates:
        _warn_of_gates(job, estimates, walks)
    _warn_of_matrix(job, walks)
    if job.mean_obstacle is None:
        warn_of_far_mean(problem, job.mean[0], _intensity(estimates))
        warn_of_lost_echoes(problem)
        problem.views.warn_of_mean(problem)


def walks_needed(job: Job, estimates: dict[str, Array]) -> float:
    return job.coverage.walks_needed(_intensity(estimates), np.flatnonzero(estimates["undersampled"]))


def describe_undersampled(job: Job, estimates: dict[str, Array], walks: int) -> str:
    problem, pairs = job.problem, np.flatnonzero(estimates["undersampled"])
    source, view = (pairs[0], pairs[0]) if problem.settings.paired else divmod(pairs[0], len(problem.views))
    needed = walks_needed(job, estimates)
    mend = (
        f"Raise samples to {float(f'{needed:.1g}'):,.0f} or more"
        if 4 * walks < needed < 1e30
        else "Raise samples several times"
    )
    return (
        f"With {walks:,} walks, {len(pairs):,} of {problem.pair_count:,} pairs are undersampled, first source {source} "
        f"with view {view}: too few have taken the ways that bring most light, so the values may be far off whatever "
        f"their errors say. {mend}."
    )


def _warn_of_gates(job: Job, estimates: dict[str, Array], walks: int) -> None:
    """Of those beyond the pairs that are undersampled as a whole."""
    settings, is_lit = job.problem.settings, estimates["gated_variance"] > 0
    # An empty gate may well be one that no path has: before the first light, or after the last of few scatterings.
    may_be_dark = ~is_lit & is_lit.any(axis=0) & ((is_lit.cumsum(axis=0) == 0) | (settings.max_depth > 0))
    marked = estimates["gated_undersampled"] & ~estimates["undersampled"] & ~may_be_dark
    marked &= estimates["variance"] > 0
    if marked.any():
        gates = np.flatnonzero(marked.any(axis=1))
        empty = int((marked & ~is_lit).sum())
        warn(
            f"With {walks:,} walks, {marked.sum():,} of {marked.size:,} gated values are undersampled, first in the "
            f"gate from {settings.gates[gates[0]]:g} to {settings.gates[gates[0] + 1]:g}: so few walks have come that "
            f"they may be far off whatever their errors say{f', and {empty:,} of them are still 0' if empty else ''}. "
            "Raise samples, or widen those gates. The result marks them as `gated_undersampled`."
        )


def _intensity(estimates: dict[str, Array]) -> Array:
    return estimates["variance"] if "variance" in estimates else intensities_of(estimates["field"]).mean(axis=0)


def _warn_of_matrix(job: Job, walks: int) -> None:
    sides = len(job.problem.sources), len(job.problem.views)
    excess = excess_of_one_walk(job.problem, job.plan.field) / walks
    if job.estimator is not None and excess > _EIGENVALUE_EXCESS:
        warn(
            f"The field has too few walks for a matrix of {sides[0]:,} x {sides[1]:,}: the variance of its "
            f"eigenvalues is about {1 + excess:.2g} times too large. Each image is right. For singular values, set "
            f"samples to {1.3 * walks * excess / _EIGENVALUE_EXCESS:.1e}."
        )


def _more_lags(job: Job) -> str:
    if job.plan.added_lags < most_added_lags(job.problem.pair_count):
        return "A lower tolerance gives more lags."
    return (
        "Shorten the longest exposure." if job.plan.added_lags == most_added_lags(1) else "Fewer views get more lags."
    )


def warn_after(job: Job, result: xr.Dataset) -> None:
    problem, settings, attrs = job.problem, job.problem.settings, result.attrs
    if attrs["cut_walks"]:
        warn(f"{attrs['cut_walks']} walks were cut short, so the result is too low. Lower the albedo or optical depth.")
    if attrs.get("fourier_error", 0) > settings.tolerance:
        kind = "Fourier" if job.method == "fourier" else job.method
        warn(
            f"The {kind} sum is off by about {attrs['fourier_error']:.1%}, more than its pilot foresaw. "
            "Lower tolerance, or set method to direct."
        )
    if attrs.get("exposure_error", 0) > settings.tolerance:
        warn(
            f"g1 oscillates too fast for the {attrs['exposure_lags']:,} lags of the exposures, which leaves an error "
            f"of about {attrs['exposure_error']:.1%} in the contrast. contrast_stderr includes it, but more walks do "
            f"not lower it. {_more_lags(job)}"
        )
    if job.estimator is None:
        return
    light = result["effective_terms" if settings.is_field else "variance"]
    if (problem.sources.is_confined or problem.views.is_confined) and not light.any():
        warn("No scattered light reaches the views. Check that each beam, and the camera's view, meets a medium.")
    elif job.method == "local" and light.min() < _FEWEST_TERMS:
        warn(
            f"The intensity from which the frames are drawn has a noise of {light.min().clip(1) ** -0.5:.0%}, which "
            "passes for contrast. Raise samples."
        )
    elif settings.is_field and light.min() < _FEWEST_TERMS:
        terms, mend = float(light.min()), f"{job.plan.field.samples:,}, or leave it out"
        # The pilot may have met none of the rare strong terms.
        is_default_enough = terms * job.plan.field.samples >= _FEWEST_TERMS * attrs["samples"]
        if terms and (not is_default_enough or settings.samples is None):
            mend = f"{attrs['samples'] * 2 * _FEWEST_TERMS / terms:.1e}"
        warn(
            f"The field has only {terms:.0f} effective terms, too few for Gaussian speckle. "
            f"Set samples to {mend}; 0 terms means no light."
        )
