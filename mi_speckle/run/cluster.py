"""A job's batches on a Dask cluster.

Workers get the problem as plain data, with the contents of every mesh, grid and table in it. They need
mi-speckle, but no access to the scene's files.
"""

from __future__ import annotations

import threading
from collections import deque
from collections.abc import Generator
from itertools import islice
from typing import Any

import mitsuba as mi

from mi_speckle.arrays import Array
from mi_speckle.backend import select_variant
from mi_speckle.calibration.plan import Plan
from mi_speckle.errors import SpeckleError
from mi_speckle.film.film import Film
from mi_speckle.problem.problem import Problem
from mi_speckle.run.job import Job
from mi_speckle.version import __version__

_one_at_a_time = threading.Lock()  # the variant is global, and one batch already uses every core
_last_job: dict[tuple[Any, ...], Job] = {}


def connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise SpeckleError('A cluster needs the "cluster" extra. Run `pip install "dask[distributed]"`.') from None
    try:
        return Client(address, timeout=10)
    except (OSError, ValueError) as error:
        raise SpeckleError(f"No Dask scheduler answers at {address}: {error}. Check that it runs.") from None


def add_batches(client: Any, job: Job, film: Film, seed: int) -> Generator[range, None, None]:
    """Adds the batches in their order, so that the result, and a checkpoint, are those of one process."""
    # The problem is a task and not scattered data, so the scheduler can restore it if a worker dies.
    problem = client.submit(_hold, job.problem, pure=False)
    batches = job.batches(int(film.state["walks"]))
    pending: deque[tuple[range, str | None, Any]] = deque()
    try:
        while True:
            workers = list(client.nthreads()) or [None]
            for walks in islice(batches, max(0, 2 * len(workers) - len(pending))):
                # Dask would fill one worker's threads first, but a process runs one batch at a time.
                worker = min(workers, key=[place for _, place, future in pending if not future.done()].count)
                arguments = (problem, __version__, job.plan, walks.start, seed)
                placing = {} if worker is None else {"workers": [worker], "allow_other_workers": True}
                pending.append((walks, worker, client.submit(_run_batch, *arguments, pure=False, **placing)))
            if not pending:
                return
            walks, _, future = pending.popleft()
            for name, values in future.result().items():
                film.state[name] += values
            yield walks
    finally:
        client.cancel([future for *_, future in pending])


def _hold(problem: Problem) -> Problem:
    return problem


def _run_batch(problem: Problem, version: str, plan: Plan, start: int, seed: int) -> dict[str, Array]:
    if version != __version__:
        raise SpeckleError(f"A worker has mi-speckle {__version__}, but the client has {version}. Install the same.")
    with _one_at_a_time:
        # A worker may have a GPU where the client has none, or the converse.
        if not (mi.variant() or "").startswith(("llvm_", "cuda_")):
            select_variant()
        key = (problem.fingerprint, problem.settings, plan, mi.variant())
        if key not in _last_job:
            _last_job.clear()
            _last_job[key] = Job(problem, plan)
        job = _last_job[key]
        film = job.film(seed)
        with film.background.running():
            job.add(film, next(job.batches(start)), seed)
        return film.state
