"""Worker processes that can be killed, so that one run's crash or hang costs that run alone."""

import contextlib
import multiprocessing
import os
import signal
import time
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection, wait
from typing import Any

Job = tuple[str, str]  # a problem and a solver
Task = Callable[[str, str], Callable[[], dict[str, Any]]]  # loads a job, and returns what runs it
_LOADED = "loaded"
_LOADING_SECONDS = 900  # some CUTEst problems take minutes
_THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


def _serve(connection: Connection, task: Task) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent decides
    with contextlib.suppress(EOFError, BrokenPipeError):
        while True:
            job = connection.recv()
            try:
                run = task(*job)
                connection.send(_LOADED)
                outcome = run()
            except Exception as error:
                outcome = _failure(f"error: {error!r}"[:200])
            connection.send(outcome)


def _failure(outcome: str) -> dict[str, Any]:
    return {"solved": False, "outcome": outcome, "nfev": None, "njev": None, "nhev": None}


class _Worker:
    def __init__(self, task: Task, single_threaded: bool) -> None:
        context = multiprocessing.get_context("spawn")
        self.connection, theirs = context.Pipe()
        self._process = context.Process(target=_serve, args=(theirs, task), daemon=True)
        # BLAS reads these as it loads, before any code of ours runs in the child.
        added = [name for name in _THREAD_VARIABLES if single_threaded and name not in os.environ]
        os.environ.update(dict.fromkeys(added, "1"))
        try:
            self._process.start()
        finally:
            for name in added:
                del os.environ[name]
        theirs.close()
        self.job: Job = ("", "")
        self.deadline = 0.0

    def kill(self) -> None:
        self._process.kill()
        self._process.join()
        self.connection.close()


def run_jobs(task: Task, jobs: list[Job], workers: int, patience: float) -> Iterator[dict[str, Any]]:
    """Yield each job's record as it ends. A job that runs for over `patience` seconds is killed."""
    waiting: list[Job] = list(jobs)
    busy: list[_Worker] = []
    idle: list[_Worker] = []
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                worker = idle.pop() if idle else _Worker(task, single_threaded=workers > 1)
                # A worker keeps to the problem that it has loaded, and leaves the others theirs.
                taken = {other.job[0] for other in busy}
                job = min(waiting, key=lambda job: (job[0] != worker.job[0], job[0] in taken))
                waiting.remove(job)
                worker.job, worker.deadline = job, time.monotonic() + _LOADING_SECONDS
                busy.append(worker)
                worker.connection.send(job)
            ready = wait(
                [w.connection for w in busy], max(min(w.deadline for w in busy) - time.monotonic(), 0)
            )
            for worker in [w for w in busy if w.connection in ready or time.monotonic() > w.deadline]:
                try:
                    outcome = worker.connection.recv() if worker.connection in ready else None
                except (EOFError, OSError):
                    outcome = None
                if outcome == _LOADED:
                    worker.deadline = time.monotonic() + patience
                    continue
                busy.remove(worker)
                if outcome is None:
                    outcome = _failure("crashed" if worker.connection in ready else "hung")
                    worker.kill()
                else:
                    idle.append(worker)
                yield {"problem": worker.job[0], "solver": worker.job[1], **outcome}
    finally:
        for worker in busy + idle:
            worker.kill()
