"""Runs a job's batches until it is done, accurate enough or out of time."""

from __future__ import annotations

from time import monotonic

import xarray as xr
from tqdm.auto import tqdm

from .errors import warn
from .job import Job
from .model.problem import Problem

# An open-ended run whose views get no light would never reach its error.
_DARK_WALKS = 10**7


def run(problem: Problem, seed: int, progress: bool | None) -> xr.Dataset:
    began, settings = monotonic(), problem.settings
    job = Job(problem)
    job.mean  # noqa: B018  (any trouble with it shows before the long part)
    estimator = job.estimator()
    total, hidden = None if job.is_open_ended else job.walks, None if progress is None else not progress
    with tqdm(total=total, unit=" walks", unit_scale=True, disable=hidden, leave=False) as bar:
        for walks in job.batches():
            job.add(estimator, walks, seed)
            bar.update(len(walks))
            if settings.target_error is not None:
                error = estimator.relative_error()
                if error <= settings.target_error or (error == float("inf") and walks.stop > _DARK_WALKS):
                    break
            if settings.time_limit is not None and monotonic() - began >= settings.time_limit:
                break
    if settings.target_error is not None and job.transport and estimator.relative_error() > settings.target_error:
        warn(f"The error is {estimator.relative_error():.2%}, above target_error. Raise samples or time_limit.")
    return job.finish(estimator, seed)
