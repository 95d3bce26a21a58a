"""Runs a job's batches until it is done, accurate enough, out of time or interrupted."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from time import monotonic
from typing import Any

import xarray as xr

from mi_speckle.calibration.calibrate import calibrate
from mi_speckle.deadline import limited, seconds_left
from mi_speckle.errors import Interrupted, warn
from mi_speckle.film.film import Film
from mi_speckle.problem.problem import Problem
from mi_speckle.progress import Forecast, progress_bar, setting_up
from mi_speckle.run.advice import more_walks, shortcuts
from mi_speckle.run.checkpoint import Checkpoint
from mi_speckle.run.cluster import add_batches
from mi_speckle.run.flaws import describe_undersampled, walks_needed, warn_after, warn_before, warn_of_estimates
from mi_speckle.run.job import Job

# An open-ended run whose views get no light, or too little, would never reach its error.
_DARK_WALKS, _DARK_PHOTONS = 10**7, 3e8


def run(
    problem: Problem,
    seed: int,
    progress: bool | None,
    checkpoint: Path | None = None,
    client: Any = None,
    began: float | None = None,
    job: Job | None = None,
) -> xr.Dataset:
    """Renders a problem, and returns the result.

    ``began`` is the time, by ``monotonic``, from which the time limit counts. ``job`` is the problem's job, if the
    problem has been calibrated already.
    """
    with limited(problem.settings.time_limit, monotonic() if began is None else began):
        return _run(problem, seed, progress, checkpoint, client, job)


def _run(
    problem: Problem, seed: int, progress: bool | None, checkpoint: Path | None, client: Any, job: Job | None
) -> xr.Dataset:
    settings = problem.settings
    with setting_up(progress), ThreadPoolExecutor(1) as spare:
        # The digest of a megapixel's views takes a while, and the pilots leave a core idle.
        spare.submit(lambda: problem.fingerprint)
        store = None if checkpoint is None else Checkpoint(checkpoint, problem, seed)
        job, film = store.resume() if store else ((job := job or Job(problem, calibrate(problem))), job.film(seed))
        job.mean  # noqa: B018  (any trouble with it shows before the long part)
        warn_before(job)
    if seconds_left() < 0:
        warn(
            f"The set-up took {-seconds_left():.2g} s more than time_limit, so only a few walks are done. Raise it; "
            "a first render also compiles its kernels."
        )
    goal = _Goal(job, film)
    batches = _add_here(job, film, seed) if client is None else add_batches(client, job, film, seed)
    foresees = settings.time_limit is None and progress is not False
    forecast = Forecast("the render", partial(shortcuts, job)) if foresees else None
    total, done = None if job.is_open_ended else job.walks, int(film.state["walks"])
    bar = progress_bar(progress, total=total, initial=done, unit=" walks", unit_scale=True, leave=False)
    with bar, closing(batches), _deferred_interrupt() as interrupt:
        for walks in () if goal.is_reached() else batches:
            bar.update(len(walks))
            if interrupt.is_set() or seconds_left() <= 0 or goal.is_reached():
                break
            if forecast is not None:
                forecast.note(len(walks), goal.walks_left)
            if store is not None:
                store.save(film, when_due=True)
    if store is not None:
        store.save(film)
    may_repeat = store is None and settings.time_limit is None and not interrupt.is_set()
    if may_repeat and (stricter := job.stricter(film)) is not None:
        return _run(stricter, seed, progress, None, client, None)
    estimates = job.estimates(film)
    warn_of_estimates(job, estimates, film.samples)
    result = job.result(estimates, film, seed)
    warn_after(job, result)
    if interrupt.is_set():
        raise Interrupted(result)
    if settings.target_error is not None and job.estimator and (error := film.relative_error()) > settings.target_error:
        found = f"is {error:.2%}," if error < math.inf else "rests on too few walks to be trusted, and may be"
        if job.is_open_ended and seconds_left() > 0:
            remedy = "The run has given up, as too little light arrives."
        else:
            remedy = more_walks(job, film.samples, goal.walks_for_error())
        warn(f"The error {found} above target_error. {remedy}")
    return result


class _Goal:
    """The test of ``target_error``. The target counts as reached only when no pair is undersampled."""

    def __init__(self, job: Job, film: Film):
        self._job, self._film, self._has_warned = job, film, False

    def is_reached(self) -> bool:
        job, film, target = self._job, self._film, self._job.problem.settings.target_error
        if target is None or not film.state["walks"]:
            return False
        photons, error = job.plan.approach.photons, film.relative_error()
        is_hopeless = film.samples > (_DARK_WALKS if photons is None else _DARK_PHOTONS / photons.per_walk)
        if error > target:
            return is_hopeless and error == float("inf")
        estimates = job.estimates(film)
        if not estimates["undersampled"].any():
            return True
        if job.is_open_ended and not self._has_warned and self._is_far_off(estimates):
            self._has_warned = True
            warn(
                f"The render goes on past target_error. {describe_undersampled(job, estimates, film.samples)} They "
                f"need {walks_needed(job, estimates):.0e} walks or more. Wait, give a time_limit, or leave "
                "those views out."
            )
        return is_hopeless and job.is_open_ended

    def walks_for_error(self) -> float:
        target, film = self._job.problem.settings.target_error, self._film
        return math.inf if target is None else film.samples * (film.relative_error() / target) ** 2

    def walks_left(self) -> float:
        planned = math.inf if self._job.is_open_ended else self._job.walks
        return min(planned, self.walks_for_error()) - int(self._film.state["walks"])

    def _is_far_off(self, estimates: dict[str, Any]) -> bool:
        """Whether the undersampled pairs need so many more walks that a warning is useful."""
        return walks_needed(self._job, estimates) > 10 * self._film.samples


def _add_here(job: Job, film: Film, seed: int) -> Generator[range, None, None]:
    start = int(film.state["walks"])
    with film.background.running():
        for walks in job.batches(start) if job.problem.settings.time_limit is None else _paced(job, start):
            job.add(film, walks, seed)
            yield walks


def _paced(job: Job, start: int) -> Iterator[range]:
    """Batches that begin small, and shrink again to end at the time limit."""
    plan = job.plan.batches
    unit = min(plan.block_size, max(1, plan.batch_size // 32)) if job.problem.settings.is_field else plan.block_size
    size = 2 * unit
    while start < job.walks:
        began = monotonic()
        yield (walks := range(start, min(start + size, job.walks)))
        affordable = len(walks) * seconds_left() / max(monotonic() - began, 1e-6)
        start, size = walks.stop, max(1, int(min(8 * size, plan.batch_size, affordable) // unit)) * unit


@contextmanager
def _deferred_interrupt() -> Iterator[threading.Event]:
    """The first Ctrl-C lets the batch finish, so that the sums are whole. A second one stops at once."""
    interrupt = threading.Event()
    in_charge = threading.current_thread() is threading.main_thread()
    if not in_charge or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield interrupt
        return

    def note(*_: object) -> None:
        interrupt.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.signal(signal.SIGINT, note)
    try:
        yield interrupt
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
