"""What a user can do about a job that is noisy or slow. Only what the scene allows is advised."""

from __future__ import annotations

from mi_speckle.calibration.selection import may_use_legs
from mi_speckle.deadline import seconds_left
from mi_speckle.run.job import Job

_MANY_FRAMES, _MANY_PAIRS = 8, 256
_MOST_WALKS = 1e30


def more_walks(job: Job, walks: int, needed: float = 0) -> str:
    """Advice on how to get more walks, by raising the limit that ended the run. ``needed`` is 0 if unknown."""
    settings, is_known = job.problem.settings, 2 * walks < needed < _MOST_WALKS
    count = f"{float(f'{needed:.2g}'):,.0f}"
    if walks >= job.plan.batches.samples:
        return f"Raise samples to {count} or more." if is_known else "Raise samples several times."
    wanted = f", so that {count} walks or more are done." if is_known else " several times."
    if seconds_left() <= 0:
        return f"Raise time_limit{wanted}"
    if settings.target_error is not None:
        return f"Give samples={count.replace(',', '')} in place of target_error." if is_known else "Lower target_error."
    return "Let the render run to its end."


def against_cone_bias(job: Job) -> str:
    by_legs = ", or set method to legs" if may_use_legs(job.problem, job.plan.approach.reason) else ""
    if job.problem.settings.time_limit is not None:
        return f"Raise time_limit, so that the pilot can narrow the cones; or lower tolerance{by_legs}."
    return f"Lower tolerance to narrow the cones{by_legs}."


def shortcuts(job: Job) -> str:
    settings, pairs = job.problem.settings, job.problem.pair_count
    options = {
        "raise target_error": settings.target_error is not None,
        "lower samples": not job.is_open_ended,
        "lower realizations": settings.realizations > 1 and job.method != "local",
        "give a time_limit": settings.realizations == 1,
        "raise tolerance, which widens the photons' cones": job.plan.approach.photons is not None,
        "set entries to diagonal": settings.is_full_covariance and pairs > _MANY_PAIRS,
        "use fewer sources or views": pairs > _MANY_PAIRS,
        "use fewer times or wavelengths": settings.frame_count > _MANY_FRAMES and not job.plan.approach.has_many_modes,
    }
    return f"To shorten it: {'; '.join(option for option, helps in options.items() if helps)}."
