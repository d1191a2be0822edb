"""What lies beyond the model's sight: plateaus, asymptotes, and minimisers at exactly zero."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..arrays import EPS, Vector
from ..objectives.noise import measure_noise
from ..objectives.oracle import Oracle
from ..state import State
from ..status import Status, Stop

_FAR, _DEEP = 1e20, 1e50
_RUN_AWAY, _NEVER_FELL = 1e8, 1e-3
_DRIFTED, _TAINTED = 1e3, 1e-4  # times the first x, and the whole fall of f
_FACTORS = (0.7, 0.5, 0.25, 0.1, 0.03, 1e-2, 1e-3, 1e-5, 1.5, 2.0, 4.0, 10.0, 1e2, 1e3, 1e5)
_ASYMPTOTE = "f only approaches a limit as x grows, as it does for separable data"
VALLEY = "x keeps moving along a valley in which f levels off, or its entries are nearly collinear"
_STRIDES = 40
_UNSQUARABLE = 1e-150
_FEW_VARIABLES, _BISECTIONS = 8, 20
_FIRST_MILESTONE, _CREEP = 128, 1e-3


class Leap(NamedTuple):
    """A point to go on from that no subproblem proposed. It may be the iterate, with a better model."""

    x: Vector
    value: float
    gradient: Vector


def leap_to(oracle: Oracle, x: Vector) -> Leap | None:
    box = oracle.space.box
    found = oracle.value_and_gradient(x := x if box.contains(x) else box.clip(x))
    return found and Leap(x, *found)


def refuse_unbounded(oracle: Oracle, state: State, stuck: bool = False) -> None:
    if state.value < -_DEEP * max(1.0, abs(state.start_value), state.start_optimality):
        raise Stop(Status.UNBOUNDED, f"f fell to {state.value:.3g}")
    # Far enough out, rounding in x scrambles any gradient. If this one never fell, x has run away.
    factor = _RUN_AWAY if stuck and state.optimality > _NEVER_FELL * state.peak_optimality else _FAR
    if (size := oracle.space.norm(state.x)) > factor * max(1.0, state.start_extent, state.first_extent):
        if oracle.least_value == -math.inf:
            raise Stop(Status.UNBOUNDED, f"f is still falling at |x| = {size:.3g}")
        if stuck or state.slow_steps:
            raise Stop(Status.NO_MINIMUM, f"f is still falling at |x| = {size:.3g}")


def refuse_lost_curvature(oracle: Oracle, state: State) -> None:
    """Raise if rounding in the Hessian explains why f stopped falling, as for a body that nothing holds."""
    space, extent = oracle.space, oracle.space.max_norm(state.x)
    if oracle.least_value > -math.inf or not (state.gained > 0 and extent > _DRIFTED * state.start_extent):
        return
    if (
        space.max_norm(state.x * (state.gradient != space.box.unblocked(state.x, state.gradient)))
        > extent / _DRIFTED
    ):
        return  # a bound has stopped it
    drifted = extent > _DRIFTED * state.first_extent
    if not (drifted or state.optimality > _NEVER_FELL * state.start_optimality):
        return
    rough = space.box.on_face(state.x * np.sign(space.random(1)))  # as long as x, but no null vector
    doubt = EPS * space.dot(rough, oracle.product(rough)) / state.gained
    if drifted and doubt > _TAINTED:
        raise Stop(
            Status.UNBOUNDED, f"f fell until |x| = {extent:.3g}, as when a boundary condition is missing"
        )
    if doubt > 1:
        raise Stop(Status.NO_PROGRESS, "the Hessian is too ill-conditioned for double precision")


def is_creeping(oracle: Oracle, state: State) -> bool:
    """Each time the iterations have doubled, whether x has kept its pace while f has levelled off."""
    if state.iteration & (state.iteration - 1) or state.value == state.milestone_value:
        return False
    fall = state.milestone_value - state.value
    distance = math.inf if state.milestone is None else oracle.space.norm(state.x - state.milestone)
    levelled = fall < min(_CREEP * abs(state.value), _CREEP * state.gained, state.milestone_fall)
    creeping = state.iteration >= _FIRST_MILESTONE and levelled and distance > 0.5 * state.milestone_distance
    state.milestone, state.milestone_value = state.x, state.value
    state.milestone_fall, state.milestone_distance = fall, distance
    return creeping


def refuse_fall_to_zero(oracle: Oracle, state: State, step: Vector) -> None:
    """Raise if f never turns up along the step, and vanishes. Any other level may lie beyond a minimiser."""
    value = state.value
    for power in range(1, 9):
        if not oracle.space.box.contains(x := state.x + 4.0**power * step):
            return
        before, value = value, oracle.value(x)
        if value > before:
            return
    if value == 0:
        raise Stop(Status.NO_MINIMUM, _ASYMPTOTE)


def refuse_drift(oracle: Oracle, state: State, negligible: float) -> None:
    """Raise if f stays level along the steps that faded, and rises exponentially behind."""
    if state.drift is None or not oracle.space.box.contains(state.x + _STRIDES * state.drift):
        return
    if (ahead := oracle.value(state.x + _STRIDES * state.drift) - state.value) > 1e3 * negligible:
        if ahead > 1e-6 * state.gained:
            return
        negligible = measure_noise(oracle, state, enough=ahead)
        if ahead > 1e3 * negligible:
            return
    behind = state.x - _STRIDES * state.drift
    rise = oracle.value(behind) - state.value
    if rise > 1e3 * negligible and _rises_from_a_tail(
        oracle, state, behind, max(negligible, 1e-12 * min(rise, state.gained))
    ):
        raise Stop(Status.NO_MINIMUM, _ASYMPTOTE)


def leap_to_zero(oracle: Oracle, state: State, step: Vector) -> Leap | None:
    """Where f and some variables vanish together, rounding never ends the approach. Go to its end."""
    vanishing = (step * np.sign(state.x) <= -0.01 * np.abs(state.x)) | (np.abs(step) > 0.1 * np.abs(state.x))
    end, value = np.where(vanishing, 0.0, state.x + step), state.value
    if not (value > 0 and oracle.value(end) == 0):
        return None
    for power in range(1, 40):  # an f that dips below zero on the way has its minimiser there
        near = np.where(vanishing, 1e-8**power * state.x, end)
        before, value = value, oracle.value(near)
        if not 0 < value < before:
            break
    return (leap_to(oracle, end) or leap_to(oracle, near)) if value == 0 else None


def leave_plateau(oracle: Oracle, state: State, negligible: float) -> Leap | None:
    """Move the variables that the model cannot see. Raises if f stays up, and they are lost in a tail."""
    space, hidden = oracle.space, np.abs(state.gradient) < _UNSQUARABLE
    if space.box.held is not None:
        hidden &= ~space.box.held
    if state.value == oracle.least_value or space.everywhere(not hidden.any()):
        return None
    hidden &= np.abs(oracle.product(space.box.on_face(space.random(0)))) < _UNSQUARABLE
    if space.everywhere(not hidden.any()):
        return None
    few = not space.distributed and hidden.sum() <= _FEW_VARIABLES
    lowest = highest = (0.0, state.x)
    for x in _moves(state.x, hidden, few):
        if (rise := oracle.value(x) - state.value) < math.inf:
            lowest, highest = (
                (rise, x) if rise < lowest[0] else lowest,
                (rise, x) if rise > highest[0] else highest,
            )
    if lowest[0] < -negligible:
        return leap_to(oracle, lowest[1])
    if highest[0] > negligible:
        lost = few and _rises_from_a_tail(oracle, state, highest[1], max(negligible, 1e-12 * highest[0]))
    else:
        several = space.everywhere(bool(hidden.all())) or (few and hidden.sum() > 1)
        lost = several and _underflows(oracle, state.x)
    if lost:
        raise Stop(Status.NO_MINIMUM, "the model has underflowed, and no longer depends on some variables")
    return None


def _rises_from_a_tail(oracle: Oracle, state: State, far: Vector, visible: float) -> bool:
    """Whether f leaves its level exponentially, and not as a power does from a kink, such as a penalty's."""

    def rise(share: float) -> float:
        return oracle.value(state.x + share * (far - state.x)) - state.value

    def crossing(level: float) -> float:
        low, high = 0.0, 1.0
        for _ in range(_BISECTIONS):
            middle = 0.5 * (low + high)
            low, high = (low, middle) if abs(rise(middle)) > level else (middle, high)
        return high

    start, end = crossing(visible), crossing(1e6 * visible)
    return abs(rise(0.5 * (start + end))) < 0.04 * abs(rise(end))  # a fourth power gives 1/16


def _moves(x: Vector, hidden: Any, one_by_one: bool) -> Iterator[Vector]:
    groups = [np.arange(x.size) == j for j in np.flatnonzero(hidden)] if one_by_one else [hidden]
    for group in groups if x[hidden].any() or not one_by_one else ():
        yield from (np.where(group, factor * x, x) for factor in _FACTORS)


def _underflows(oracle: Oracle, x: Vector) -> bool:
    signals: list[str] = []
    with np.errstate(under="call", call=lambda kind, _: signals.append(kind)):
        oracle.value(x)
    return not oracle.space.everywhere("underflow" not in signals)
