"""Runs a job's batches until it is done, accurate enough, out of time or interrupted."""

from __future__ import annotations

import signal
import threading
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from pathlib import Path
from time import monotonic
from typing import Any

import xarray as xr
from tqdm.auto import tqdm

from .checkpoint import Checkpoint
from .cluster import add_batches
from .errors import Interrupted, warn
from .estimators.estimator import Estimator
from .job import Job
from .model.problem import Problem

# An open-ended run whose views get no light would never reach its error.
_DARK_WALKS = 10**7


def run(
    problem: Problem, seed: int, progress: bool | None, checkpoint: Path | None = None, client: Any = None
) -> xr.Dataset:
    began, settings = monotonic(), problem.settings
    with ThreadPoolExecutor(1) as spare:
        # The digest of a megapixel's views takes a while, and the pilots leave a core idle.
        spare.submit(lambda: problem.fingerprint)
        store = None if checkpoint is None else Checkpoint(checkpoint, problem, seed)
        job, estimator = store.resume() if store else ((job := Job(problem)), job.estimator())
        job.mean  # noqa: B018  (any trouble with it shows before the long part)

    def is_accurate() -> bool:
        if settings.target_error is None or not estimator.state["walks"]:
            return False
        error = estimator.relative_error()
        return error <= settings.target_error or (error == float("inf") and estimator.samples > _DARK_WALKS)

    batches = _add_here(job, estimator, seed) if client is None else add_batches(client, job, estimator, seed)
    bar = tqdm(
        total=None if job.is_open_ended else job.walks,
        initial=int(estimator.state["walks"]),
        unit=" walks",
        unit_scale=True,
        disable=None if progress is None else not progress,
        leave=False,
    )
    with bar, closing(batches), _deferred_interrupt() as interrupt:
        for walks in () if is_accurate() else batches:
            bar.update(len(walks))
            is_late = settings.time_limit is not None and monotonic() - began >= settings.time_limit
            if interrupt.is_set() or is_late or is_accurate():
                break
            if store is not None:
                store.save(estimator, when_due=True)
    if store is not None:
        store.save(estimator)
    may_repeat = store is None and settings.time_limit is None and not interrupt.is_set()
    if may_repeat and (stricter := job.stricter(estimator)) is not None:
        return run(stricter, seed, progress, client=client)
    result = job.finish(estimator, seed)
    if interrupt.is_set():
        raise Interrupted(result)
    if settings.target_error is not None and job.transport and estimator.relative_error() > settings.target_error:
        warn(f"The error is {estimator.relative_error():.2%}, above target_error. Raise samples or time_limit.")
    return result


def _add_here(job: Job, estimator: Estimator, seed: int) -> Generator[range, None, None]:
    with estimator.background.running():
        for walks in job.batches(int(estimator.state["walks"])):
            job.add(estimator, walks, seed)
            yield walks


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
