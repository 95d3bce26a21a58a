"""Warnings of what is slow, undersampled or approximate in a job."""

from __future__ import annotations

from functools import singledispatch

import numpy as np
import xarray as xr

from mi_speckle.arrays import Array
from mi_speckle.calibration.cone_pilot import judge_bias
from mi_speckle.calibration.lag_pilot import has_fewer_lags_for_its_views, most_added_lags
from mi_speckle.calibration.walk_counts import excess_of_one_walk
from mi_speckle.errors import warn
from mi_speckle.mean.accuracy import warn_of_far_mean, warn_of_lost_echoes
from mi_speckle.problem.endpoints import Endpoints
from mi_speckle.problem.problem import Problem
from mi_speckle.run.advice import against_cone_bias, more_walks
from mi_speckle.run.coverage import intensities_of
from mi_speckle.run.job import Job

_FEWEST_TERMS = 100
_FAINT_GATE = 0.01  # of a pair's power
_EIGENVALUE_EXCESS = 0.2


@singledispatch
def warn_of_limits(endpoints: Endpoints, problem: Problem) -> None:
    """Hook: warns of what is approximate about a source in the scene, or about a sensor's mean."""


def warn_before(job: Job) -> None:
    settings = job.problem.settings
    if job.plan.field.pixels_a_grain < 1:
        warn(
            f"A speckle grain is {job.plan.field.pixels_a_grain:.2g} pixels wide, so neighbouring pixels are "
            "independent and the image looks like noise. Narrow the field of view, or use more pixels."
        )
    if job.mean_obstacle is not None and settings.include_mean:
        warn(
            f"include_mean is true, but the mean is not computed: {job.mean_obstacle}. The field is its speckle alone."
        )
    warn_of_limits(job.problem.sources, job.problem)
    if job.problem.boundary.is_rough and len(settings.wavelengths) > 1:
        warn(
            "A rough surface is taken as a screen without height, so the correlation between wavelengths is too high "
            "once they differ by about wavelength^2 / (10 x its true height)."
        )


def warn_of_estimates(job: Job, estimates: dict[str, Array], walks: int) -> None:
    problem, allowed, photons = job.problem, job.problem.settings.allowed_bias, job.plan.approach.photons
    if photons is not None:
        bias = judge_bias(estimates).proven if "variance" in estimates else photons.proven_bias
        if bias > allowed:
            warn(
                f"The cones of the photons bias the result by {bias:.1%} or more, and {allowed:.1%} is allowed. "
                f"A covariance has the bias of each entry. {against_cone_bias(job)}"
            )
    if job.estimator is not None:
        _warn_of_sampling(job, estimates, walks)
    if job.mean_obstacle is None:
        warn_of_far_mean(problem, job.mean[0], _intensity(estimates))
        warn_of_lost_echoes(problem)
        warn_of_limits(problem.views, problem)


def walks_needed(job: Job, estimates: dict[str, Array]) -> float:
    return job.coverage.walks_needed(_intensity(estimates), np.flatnonzero(estimates["undersampled"]))


def describe_undersampled(job: Job, estimates: dict[str, Array], walks: int) -> str:
    problem, pairs = job.problem, np.flatnonzero(estimates["undersampled"])
    source, view = (pairs[0], pairs[0]) if problem.settings.paired else divmod(pairs[0], len(problem.views))
    dark = np.count_nonzero(_intensity(estimates)[pairs] == 0)
    return (
        f"With {walks:,} walks, {len(pairs):,} of {problem.pair_count:,} pairs are undersampled, first source {source} "
        f"with view {view}: too few walks have found the paths that carry most of the light, so the values may be "
        "far off whatever their errors say."
    ) + (f" No walk has reached {dark:,} of them; if more walks do not, check where they point." if dark else "")


def _warn_of_sampling(job: Job, estimates: dict[str, Array], walks: int) -> None:
    """Warns of undersampling. Findings may share one cause, so all get one piece of advice that is enough for each."""
    problem, findings = job.problem, dict[str, float]()
    if estimates["undersampled"].any():
        finding = f"{describe_undersampled(job, estimates, walks)} The result marks them as `undersampled`."
        findings[finding] = walks_needed(job, estimates)
    if not _intensity(estimates).any():
        if not findings and (problem.sources.is_confined or problem.before_optics.views.is_confined):
            warn("No scattered light reaches the views. Check that each beam, and the camera's view, meets a medium.")
    elif problem.settings.is_field:
        findings |= _few_terms(job, estimates, walks)
    elif problem.settings.gates:
        findings |= _dim_gates(job, estimates, walks)
    for finding in findings:
        warn(f"{finding} {more_walks(job, walks, max(findings.values()))}")
    if (excess := excess_of_one_walk(problem, job.plan.field) / walks) > _EIGENVALUE_EXCESS:
        needed = max(1.3 * walks * excess / _EIGENVALUE_EXCESS, *findings.values(), 0)
        warn(
            f"The field has too few walks for a matrix of {len(problem.sources):,} x {len(problem.views):,}: the "
            f"variance of its eigenvalues is about {1 + excess:.2g} times too large. That matters only to its singular "
            f"values. {more_walks(job, walks, needed)}"
        )


def _few_terms(job: Job, estimates: dict[str, Array], walks: int) -> dict[str, float]:
    """A message about too few effective terms, mapped to the number of walks needed; empty if there are enough."""
    terms = float(estimates["effective_terms"].min())
    if terms >= _FEWEST_TERMS:
        return {}
    needed = walks * 2 * _FEWEST_TERMS / terms if terms else 0
    if job.method == "local":
        noise = f"The intensity from which the frames are drawn has a noise of {max(terms, 1) ** -0.5:.0%}"
        return {f"{noise}, which passes for contrast.": needed}
    if not terms:
        source = int(estimates["effective_terms"].argmin())
        return {f"The effective terms of source {source} cannot be counted, as none has reached the middle view.": 0}
    # The pilot may have met none of the rare strong terms, and the run may have met too few to count them.
    finding = f"The field has only {terms:.0f} effective terms, too few for Gaussian speckle."
    return {finding: max(needed, job.plan.field.samples)}


def _dim_gates(job: Job, estimates: dict[str, Array], walks: int) -> dict[str, float]:
    """A message about undersampled gates, mapped to 0; empty if there are none.

    Only pairs that have light, and are not undersampled as a whole, count.
    """
    settings, values, marked = job.problem.settings, estimates["gated_variance"], estimates["gated_undersampled"]
    is_lit, variance = values > 0, estimates["variance"]
    # Light begins gradually, so a series of gates always has faint ones first. After few scatterings it also ends.
    is_before = ((~marked).cumsum(axis=0) == 0) & (values < _FAINT_GATE * variance)
    may_be_dark = (is_before | (~is_lit & (settings.max_depth > 0))) & ~marked.all(axis=0)
    marked = marked & ~estimates["undersampled"] & ~may_be_dark & (variance > 0)
    if not marked.any():
        return {}
    if not is_lit.any():
        warn(
            f"Light has reached the views, but none of it within the gates from {settings.gates[0]:g} to "
            f"{settings.gates[-1]:g}. Gates are optical lengths in scene units. Check them, or else widen them."
        )
        return {}
    first, empty = int(marked.any(axis=1).argmax()), int((marked & ~is_lit).sum())
    finding = (
        f"With {walks:,} walks, {marked.sum():,} of {marked.size:,} gated values are undersampled, first in the gate "
        f"from {settings.gates[first]:g} to {settings.gates[first + 1]:g}: so few walks have come that they may be far "
        f"off whatever their errors say{f', and {empty:,} of them are still 0' if empty else ''}. The result marks "
        "them as `gated_undersampled`. Wider gates need fewer walks."
    )
    return {finding: 0}


def _intensity(estimates: dict[str, Array]) -> Array:
    return estimates["variance"] if "variance" in estimates else intensities_of(estimates["field"]).mean(axis=0)


def _more_lags(job: Job) -> str:
    if job.plan.added_lags < most_added_lags(job.problem):
        return "A lower tolerance gives more lags."
    is_for_views = has_fewer_lags_for_its_views(job.problem)
    return "Fewer views get more lags." if is_for_views else "Shorten the longest exposure."


def warn_after(job: Job, result: xr.Dataset) -> None:
    settings, attrs = job.problem.settings, result.attrs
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
