"""A small pool that runs GIL-free kernels over ranges.

numba's own `parallel=True` aborts in a forked child or under two Python threads. A team belongs to
one solve, so nested, concurrent and forked solves share nothing.
"""

import math
import os
import threading
import time
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from queue import Empty, SimpleQueue
from typing import Any

import numpy as np

from ..status import Status, Stop
from .jit import Kernel

# Waking a thread costs about as much as streaming this many vector entries.
_WORK_PER_THREAD = 100_000
# The kernels are bound by memory bandwidth, which a few cores saturate.
_DEFAULT_MOST_THREADS = 8


def default_threads() -> int:
    requested = os.environ.get("OMP_NUM_THREADS", "")
    if requested.isdecimal() and int(requested) > 0:
        return int(requested)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _DEFAULT_MOST_THREADS)


def with_scratch(kernel: Kernel, shape: Any, dtype: Any = float) -> Kernel:
    """Each call gets zeros as its last argument. A kernel that allocates nothing compiles much faster."""
    return lambda *arguments: kernel(*arguments, np.zeros(shape, dtype))


def _run_job(part: int, kernel: Kernel, arguments: tuple[Any, ...], done: SimpleQueue[Any]) -> None:
    try:
        done.put((part, kernel(*arguments), None))
    except Exception as error:
        done.put((part, None, error))


def _serve(jobs: SimpleQueue[Any]) -> None:
    while (job := jobs.get()) is not None:
        _run_job(*job)
        del job  # it holds the caller's arrays


def _dismiss(jobs: SimpleQueue[Any], workers: list[threading.Thread]) -> None:
    for _ in workers:
        jobs.put(None)


class Team:
    """The calling thread and up to `threads - 1` workers, which start when first needed."""

    def __init__(self, threads: int | None = None) -> None:
        self.threads = default_threads() if threads is None else threads
        self.deadline = math.inf  # for set-ups, on the clock of time.perf_counter
        self._reset()

    def _reset(self) -> None:
        self._process = os.getpid()
        self._jobs: SimpleQueue[Any] = SimpleQueue()
        self._workers: list[threading.Thread] = []

    def run(self, kernel: Kernel, size: int, *arguments: Any, grain: int = 1, work: int = 0) -> list[Any]:
        """Call `kernel(start, stop, *arguments)` on pieces of range(size) and list the results in order.

        Pieces start at multiples of `grain`. `work` counts the entries touched, where that exceeds `size`.
        """
        grains = -(-size // grain)
        parts = min(self.threads, grains, max(size, work) // _WORK_PER_THREAD)
        if parts <= 1:
            return [kernel(0, size, *arguments)]
        self._hire(parts - 1)
        edges = [min(size, grains * part // parts * grain) for part in range(parts + 1)]
        done: SimpleQueue[Any] = SimpleQueue()
        for part in range(1, parts):
            self._jobs.put((part, kernel, (edges[part], edges[part + 1], *arguments), done))
        results = [kernel(0, edges[1], *arguments)] * parts
        try:
            for _ in range(1, parts):  # on a busy machine, take back what no worker has begun
                _run_job(*self._jobs.get_nowait())
        except Empty:
            pass
        for _ in range(1, parts):
            part, results[part], error = done.get()
            if error is not None:
                raise error
        return results

    def check_clock(self) -> None:
        if time.perf_counter() > self.deadline:
            raise Stop(Status.MAX_TIME)

    def share(self, function: Callable[[int, Any], bool], jobs: Iterable[Any]) -> bool:
        """Call `function(seat, job)` for each job until one returns False. Each thread has a seat of its own.

        The deadline and Ctrl-C are heeded between jobs.
        """
        waiting = deque(jobs)

        def serve(seat: int, _: int) -> bool:
            try:
                while True:
                    try:
                        job = waiting.popleft()
                    except IndexError:
                        return True
                    self.check_clock()
                    if not function(seat, job):
                        return False
            finally:
                waiting.clear()

        seats = min(self.threads, len(waiting))
        try:
            return all(self.run(serve, seats, work=seats * _WORK_PER_THREAD))
        except BaseException:
            waiting.clear()
            self.close()  # no worker may still be writing when the caller tries again
            raise

    def _hire(self, count: int) -> None:
        if self._process != os.getpid():  # threads do not survive a fork
            self._reset()
        if not self._workers:
            self._dismiss = weakref.finalize(self, _dismiss, self._jobs, self._workers)
        for _ in range(count - len(self._workers)):
            worker = threading.Thread(target=_serve, args=(self._jobs,), name="itrace_sparse", daemon=True)
            self._workers.append(worker)  # first, since Ctrl-C may arrive while `start` waits for the thread
            worker.start()

    def close(self) -> None:
        """Stop the workers. The team can be used again."""
        if self._workers and self._process == os.getpid():
            self._dismiss()
            for worker in filter(threading.Thread.is_alive, self._workers):
                worker.join()
            self._reset()
