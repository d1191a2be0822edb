import os
import timeit
from collections.abc import Callable
from typing import Any, TypeVar

import itrace_problems
import itrace_sparse as its

T = TypeVar("T")


def all_or_first(*values: T) -> list[T]:
    """All of them, or in a quick pass only the first."""
    return list(values[:1] if os.environ.get("ITRACE_BENCH_QUICK") else values)


def ratio(ours: Callable[[], object], reference: Callable[[], object], number: int = 10) -> float:
    """Of the best times, taken in turns."""
    times = [[timeit.timeit(action, number=number) for action in (ours, reference)] for _ in range(9)]
    return min(pair[0] for pair in times) / min(pair[1] for pair in times)


def from_gallery(name: str, grid: int) -> Any:
    """A commit without the problem is skipped."""
    if name not in itrace_problems.names():
        raise NotImplementedError
    return itrace_problems.load(name, grid)


class Slow:
    """One timed call in each of three fresh set-ups."""

    number, repeat, rounds, warmup_time = 1, 3, 1, 0.0


class _WholeSolve(Slow):
    """Subclasses say how to `load` and `solve` a problem, and how `small` one can be that loads the kernels.

    The size is the last parameter. asv would run a base class too, but for the underscore in its name.
    """

    def setup(self, *parameters: Any) -> None:
        self.problem = self.load(*parameters[:-1], self.small)
        self.warm_up()
        self.problem = self.load(*parameters)

    def warm_up(self) -> None:
        self.solve()

    def solved(self) -> Any:
        result = self.solve()
        assert result.success, result.message
        return result

    def time_solve(self, *_: object) -> None:
        self.solved()

    def peakmem_solve(self, *_: object) -> None:
        self.solved()

    def track_iterations(self, *_: object) -> int:
        return self.solved().nit


class _GallerySolve(_WholeSolve):
    """By default, to a gradient a millionth of the first."""

    param_names = ("problem", "side")
    small = 40

    def load(self, name: str, side: int) -> Any:
        return from_gallery(name, side)

    def solve(self) -> Any:
        return its.solve(self.problem, rtol=1e-6)

    def track_products(self, *_: object) -> int:
        return self.solved().nhev
