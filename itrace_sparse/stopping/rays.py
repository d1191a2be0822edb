"""The one search on f itself, and the paths that it is sent along."""

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..arrays import EPS, Vector
from ..objectives.noise import rounding_in_f
from ..objectives.oracle import Oracle
from ..state import State

_GROWTH, _BISECTIONS = 4.0, 20
_VISIBLE = 100.0  # roundoffs


class Ray(NamedTuple):
    lower: Vector | None  # the lowest point, if it gains more than the bound
    least: float  # f there
    endless: bool  # whether f never turned up, and no bound was in the way
    higher: Vector | None  # the first point at which it is finite and has risen by more than the bound


def search(
    oracle: Oracle, state: State, bound: float, path: Iterable[Vector], over_hills: bool = False
) -> Ray:
    """Follow the path until f has risen by more than the bound, or to its end."""
    best, least, endless, higher = state.x, state.value, True, None
    for x in path:
        value = value_at(oracle, x)
        endless &= value <= least + bound and oracle.domain.contains(x)
        if higher is None and state.value + bound < value < math.inf:
            higher = x
        if value > least + bound and not over_hills:
            break
        if value <= least:
            best, least = x, value
    return Ray(oracle.domain.clip(best) if least < state.value - bound else None, least, endless, higher)


@np.errstate(all="ignore")
def value_at(oracle: Oracle, x: Vector) -> float:
    """A ray goes where no step would, and an overflow out there must not end a run."""
    return oracle.value(x, remote=True)


def ignores_length(oracle: Oracle, state: State, bound: float) -> bool:
    """As a Rayleigh quotient does. Newton's steps then lengthen x for ever, with no limit to approach."""
    extent = oracle.space.max_norm(state.x)
    # Back to the size of the start, since f is level far out on an asymptote too.
    share = min(state.start_extent / extent if extent else 0.0, 0.5) or 1e-6
    return abs(value_at(oracle, share * state.x) - state.value) <= bound


def rises_from_a_tail(oracle: Oracle, state: State, higher: Vector) -> bool:
    """Whether f leaves its level exponentially, and not as a power does from a kink, such as a penalty's."""

    def rise(share: float) -> float:
        return abs(value_at(oracle, state.x + share * (higher - state.x)) - state.value)

    def crossing(level: float) -> float:
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            low, high = (low, middle) if rise(middle) > level else (middle, high)
        return high

    visible = _VISIBLE * max(rounding_in_f(oracle, state), EPS * rise(1.0))
    start, end = crossing(visible), crossing(1e6 * visible)
    return rise(0.5 * (start + end)) < 0.04 * rise(end)  # a fourth power gives 1/16


def line(x: Vector, first: Vector, points: int) -> Iterator[Vector]:
    return (x + _GROWTH**k * first for k in range(points))


def scaling(x: Vector, entries: Any, first: float, points: int, growth: float = 1.5) -> Iterator[Vector]:
    """With these entries multiplied by ever higher powers of a factor."""
    return (np.where(entries, first**growth**k * x, x) for k in range(points))
