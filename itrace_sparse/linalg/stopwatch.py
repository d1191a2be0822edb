"""Where a run's time goes. Only the summary reads it: the clock never chooses a step."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from enum import Enum
from typing import Any, ParamSpec, TypeVar

from .jit import compilation_clock

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class Task(Enum):
    FUN = "fun"
    JAC = "jac"
    HESS = "hess"
    CONSTRAINTS = "constraints"
    CALLBACK = "callback"
    PRODUCTS = "Hessian products"
    RECOVERY = "finding a matrix in products"
    SET_UP = "preconditioner set-up"
    APPLYING = "applying the preconditioner"
    CHECKPOINT = "checkpoints"
    COMPILING = "compiling or loading kernels"
    REST = "the rest"


class Stopwatch:
    """Each moment counts for the innermost task, but a product keeps the calls that its differences make."""

    def __init__(self) -> None:
        self.seconds = dict.fromkeys(Task, 0.0)
        self._task, self._since = Task.REST, 0.0
        self._compiling: Callable[[], float] = float

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with compilation_clock() as self._compiling:
            self._since = time.perf_counter()
            try:
                yield
            finally:
                self._turn_to(Task.REST)

    def _turn_to(self, task: Task) -> None:
        now, compiling = time.perf_counter(), self._compiling()
        self.seconds[self._task] += max(now - self._since - (compiling - self.seconds[Task.COMPILING]), 0.0)
        self._task, self._since, self.seconds[Task.COMPILING] = task, now, compiling

    def call(self, task: Task, function: Callable[..., Result], *arguments: Any, **keywords: Any) -> Result:
        outer = self._task
        self._turn_to(outer if outer is Task.PRODUCTS and task is not Task.HESS else task)
        try:
            return function(*arguments, **keywords)
        finally:
            self._turn_to(outer)


_current: ContextVar[Stopwatch | None] = ContextVar("stopwatch", default=None)


@contextlib.contextmanager
def timing(stopwatch: Stopwatch | None) -> Iterator[None]:
    """Every run enters this, so that one inside another's function is not counted as that one's."""
    token = _current.set(stopwatch)
    try:
        with stopwatch.running() if stopwatch else contextlib.nullcontext():
            yield
    finally:
        _current.reset(token)


def timed(task: Task) -> Callable[[Callable[Arguments, Result]], Callable[Arguments, Result]]:
    """Count a function's time towards a task."""

    def decorate(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
        @functools.wraps(function)
        def wrapper(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Result:
            if (stopwatch := _current.get()) is None:
                return function(*arguments, **keywords)
            return stopwatch.call(task, function, *arguments, **keywords)

        return wrapper

    return decorate
