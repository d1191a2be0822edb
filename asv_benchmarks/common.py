import os
import timeit
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


def all_or_first(*values: T) -> list[T]:
    """All of them, or in a quick pass only the first."""
    return list(values[:1] if os.environ.get("ITRACE_BENCH_QUICK") else values)


def ratio(ours: Callable[[], object], reference: Callable[[], object], number: int = 10) -> float:
    """Of the best times, taken in turns."""
    times = [[timeit.timeit(action, number=number) for action in (ours, reference)] for _ in range(9)]
    return min(pair[0] for pair in times) / min(pair[1] for pair in times)


class Slow:
    """One timed call in each of three fresh set-ups."""

    number, repeat, rounds, warmup_time = 1, 3, 1, 0.0
