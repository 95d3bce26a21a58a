"""Warnings of what is slow, undersampled or approximate in a job."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from .arrays import Array
from .choice.cone_bias import judge_bias
from .errors import warn

if TYPE_CHECKING:
    from .job import Job

_FEWEST_TERMS = 100
_MANY_PHOTONS = 1e8  # over three minutes on two cores


def warn_before(job: Job) -> None:
    settings, photons = job.problem.settings, job.approach.photons
    if job.pilot.pixels_a_grain < 1:
        warn(
            f"A speckle grain is {job.pilot.pixels_a_grain:.2g} pixels wide, so neighbouring pixels are "
            "independent and the image looks like noise. Narrow the field of view, or use more pixels."
        )
    if job.mean_obstacle is not None and settings.include_mean:
        warn(
            f"include_mean is true, but the mean is not computed: {job.mean_obstacle}. The field is its speckle alone."
        )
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


def warn_of_bias(job: Job, estimates: dict[str, Array]) -> None:
    allowed = job.problem.settings.allowed_bias
    if job.approach.photons is None:
        return
    bias = judge_bias(estimates).proven if "variance" in estimates else job.approach.photons.proven_bias
    if bias > allowed:
        warn(
            f"The cones of the photons bias the result by {bias:.1%} or more, and {allowed:.1%} is allowed. "
            "A covariance has the bias of each entry. Lower tolerance, or set method to legs if the scene has any."
        )


def warn_after(job: Job, result: xr.Dataset) -> None:
    problem, settings, attrs = job.problem, job.problem.settings, result.attrs
    if attrs["cut_walks"]:
        warn(f"{attrs['cut_walks']} walks were cut short, so the result is too low. Lower the albedo or optical depth.")
    if attrs.get("fourier_error", 0) > settings.tolerance:
        warn(
            f"The Fourier sum is off by about {attrs['fourier_error']:.1%}, more than its pilot foresaw. "
            "Lower tolerance, or set method to direct."
        )
    if job.transport is None:
        return
    light = result["effective_terms" if settings.is_field else "variance"]
    if (problem.sources.has_beams or problem.views.camera is not None) and not light.any():
        warn("No scattered light reaches the views. Check that each beam, and the camera's view, meets a medium.")
    elif settings.is_field and light.min() < _FEWEST_TERMS:
        terms, mend = float(light.min()), f"{job.pilot.samples:,}, or leave it out"
        if terms and (attrs["samples"] >= job.pilot.samples or settings.samples is None):
            mend = f"{attrs['samples'] * 2 * _FEWEST_TERMS / terms:.1e}"
        warn(
            f"The field has only {terms:.0f} effective terms, too few for Gaussian speckle. "
            f"Set samples to {mend}; 0 terms means no light."
        )
