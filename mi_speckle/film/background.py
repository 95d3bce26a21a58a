"""Matrix products and FFTs on threads, beside the kernels that prepare the next ones.

Dr.Jit stays on the calling thread. Results are handed over in the order in which the work was given, and each
piece of work runs on one thread from start to end, so timing changes no digit.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache
from typing import Any

import drjit as dr
from threadpoolctl import ThreadpoolController

_BYTES_A_CHUNK = 2**26  # of terms, which a task holds however small its result


class Background:
    """A pool of threads whose pending results stay within ``spare_bytes`` of memory."""

    def __init__(self, spare_bytes: int, bytes_a_task: int):
        self._room = spare_bytes // max(bytes_a_task, _BYTES_A_CHUNK)
        self._pool: ThreadPoolExecutor | None = None
        self._threads = 0
        self._pending: deque[tuple[Future, Callable[[Any], object]]] = deque()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Starts the threads. Outside this context, or if two results would not fit in memory, work is done at once."""
        cores = dr.thread_count()
        self._threads = min(cores, self._room)
        if self._threads < 2:
            yield
            return
        allowed = min([cores, *(library["num_threads"] for library in _blas().info())])
        with _blas().limit(limits=max(1, allowed // self._threads)), ThreadPoolExecutor(self._threads) as self._pool:
            try:
                yield
            finally:
                self._pool = None
                self.finish()

    def run(self, work: Callable[[], Any], then: Callable[[Any], object]) -> None:
        """Runs ``work``, which may not call Dr.Jit. ``then`` later gets the result, on the calling thread."""
        if self._pool is None:
            then(work())
            return
        self._pending.append((self._pool.submit(work), then))
        while self._pending and (len(self._pending) > 2 * self._threads or self._pending[0][0].done()):
            self._hand_over()

    def afterwards(self, then: Callable[[], object]) -> None:
        """Calls ``then`` once the results of all the work given so far have been handed over."""
        self.run(lambda: None, lambda _: then())

    def finish(self) -> None:
        while self._pending:
            self._hand_over()

    def _hand_over(self) -> None:
        future, then = self._pending.popleft()
        then(future.result())


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
