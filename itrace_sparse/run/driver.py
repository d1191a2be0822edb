"""One run from end to end: the start, the loop, the checkpoint and the result."""

import contextlib
import math
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from ..arrays import Vector
from ..linalg.distributed import Ranks
from ..linalg.domain import Box
from ..linalg.stopwatch import timing
from ..objectives.oracle import Budget
from ..state import Snapshot, State
from ..status import SUCCESSES, Status, Stop
from .checkpoint import Checkpoint
from .loop import Loop
from .monitor import Monitor
from .options import FROM_PROBLEM, Options
from .parts import Parts
from .second_try import second_try

_ASTRAY = (Status.NO_PROGRESS, Status.NO_MINIMUM, Status.MAX_ITERATIONS)


class _PartialResult(OptimizeResult):
    """Travels in the user's exception, so it must never keep that from reaching another process."""

    def __reduce__(self) -> tuple[Any, ...]:
        # An operator is the user's own object, and may hold lambdas, handles or a whole simulation.
        return OptimizeResult, ({name: None if hasattr(v, "matvec") else v for name, v in self.items()},)


class Run:
    def __init__(self, parts: Parts, x0: Vector, options: Options, keep_iterates: bool = False) -> None:
        self._parts, self._options, self._space = parts, options, parts.oracle.space
        self._state = State.before_start(x0)
        self._second_start = x0 if parts.fallback else None  # None if there is to be no second try
        self._resumed: Snapshot | None = None  # kept only for a second try, and until a step is taken
        self._monitor = Monitor(parts.model, options, keep_iterates)
        self._begun = False
        self._checkpoint: Checkpoint | None = None
        if options["checkpoint"] is not None:
            identity = parts.identity | {  # what gives a saved state its meaning
                "method": options["method"],
                "scale_free": options["parameters"].scale_free,
                "has_bounds": parts.oracle.domain.bounded or None,
            }
            self._checkpoint = Checkpoint(options["checkpoint"], self._space, identity, self._monitor.history)

    def finish(self) -> OptimizeResult:
        try:
            try:
                with timing(self._monitor.stopwatch):
                    ending = self._run()
            except Stop as stop:  # its traceback would keep the basis alive
                ending = Stop(stop.status, stop.detail)
            if self._checkpoint:
                self._checkpoint.flush()
        except BaseException as error:
            self._rescue(error)
            raise
        finally:
            self._space.team.close()
            self._parts.solvers.close()
        self._monitor.close(ending, self._state, self._parts.solvers.name)
        return OptimizeResult(
            self._result(), success=ending.status in SUCCESSES, status=ending.status, message=str(ending)
        )

    def _run(self) -> Stop:
        self._begin()
        most, fallback = self._options["maxiter"] or 0, self._parts.fallback
        if (
            fallback
            and (x0 := self._second_start) is not None
            and self._state.iteration <= fallback.due < most
        ):
            ending = self._loop(fallback.due)
            if ending.status in _ASTRAY and self._state.iteration:
                ending = self._try_again(fallback.make(), x0) or ending
            if ending.status is not Status.MAX_ITERATIONS:
                return ending
        return self._loop(most)

    def _loop(self, most_iterations: int) -> Stop:
        try:
            return Loop(self._parts, most_iterations, self._record).run(self._state)
        except Stop as stop:
            return Stop(stop.status, stop.detail)

    def _try_again(self, parts: Parts, x0: Vector) -> Stop | None:
        """If these parts do better, they take over, and their answer counts as one step."""
        before = self._state
        try:
            found = second_try(parts, self._parts, before, x0, self._budget)
        except Stop as stop:
            # No job of this length would ever get through it, so the next one goes on without.
            if stop.status is Status.MAX_TIME and self._checkpoint and self._resumed:
                self._checkpoint.offer(self._resumed | {"second_try": {}})
            raise
        if found is None:
            return None
        self._second_start = None
        self._parts.solvers.close()
        self._parts, (self._state, ending) = parts, found
        self._state.iteration = before.iteration + 1
        self._record({"decrease": before.value - self._state.value})
        return ending

    def _begin(self) -> None:
        parts, options = self._parts, self._options
        if self._checkpoint and (saved := self._checkpoint.read()):
            self._monitor.restore(saved["history"])
            if not parts.resume(self._state, saved):
                raise self._checkpoint.refusal(
                    "is from another problem or metric: at its point, this one does not have "
                    "f = {value:.10g} and a gradient of norm {optimality:.4g}".format(**saved["state"])
                )
            if parts.fallback:
                self._resumed, self._second_start = saved, saved.get("second_try", {}).get("start")
        else:
            parts.start(self._state)
        self._begun = True
        if not self._monitor.history.rows:
            self._record({})
        # Only now, since the first value and gradient are always allowed.
        limits = (options["maxfev"], options["maxhev"], options["max_time"])
        values, products, seconds = (math.inf if limit is None else limit for limit in limits)
        self._space.team.deadline = deadline = self._monitor.started + seconds
        self._budget = Budget(values, products, deadline)
        parts.oracle.limit(self._budget)

    def _record(self, step: dict[str, float], resumable: bool = True) -> None:
        self._monitor.record(self._state, step, self._parts.solvers.name)
        if self._checkpoint and resumable:
            second = {} if self._second_start is None else {"second_try": {"start": self._second_start}}
            self._checkpoint.offer(self._parts.snapshot(self._state) | second)
        self._resumed = None
        if step:
            self._monitor.call_back(self._state)

    def _rescue(self, error: BaseException) -> None:
        """Keep the last accepted point within the user's reach."""
        if not self._begun:
            return
        with contextlib.suppress(AttributeError):  # an exception may be frozen
            error.partial_result = _PartialResult(self._result())  # type: ignore[attr-defined]
            error.add_note("itrace_sparse: the last accepted point is in this exception's partial_result.x.")
        if self._checkpoint and not self._space.distributed:  # other ranks may not be here to take part
            with contextlib.suppress(OSError):
                self._checkpoint.flush()

    def _result(self) -> OptimizeResult:
        result = self._monitor.report(self._state, final=True)
        result.method, result.preconditioner = self._parts.method_name, self._parts.solvers.name
        if isinstance(box := self._parts.oracle.domain, Box):
            result.active_mask = self._space.for_user(box.active_mask(self._state.x, self._state.gradient))
            result["_fixed"] = self._space.for_user(box.fixed)
        elif self._options["bounds"] is not None and self._options["bounds"] is not FROM_PROBLEM:
            result.active_mask = np.zeros(self._space.shape, dtype=int)
        if self._space.distributed:
            result["_ranks"] = Ranks(self._options["comm"])
        if self._parts.saddles:
            result.min_curvature = self._parts.saddles.min_curvature
        return result
