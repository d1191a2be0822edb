"""When f counts as unbounded below."""

import math

from ..arrays import EPS
from ..objectives.oracle import Oracle
from ..state import State
from ..status import Status, Stop

_FAR = 1e20  # times the first x
_RUN_AWAY = 1e8  # so far out, rounding in x scrambles any gradient, and a run is stuck


def unbounded(oracle: Oracle, state: State, early_extent: float, stuck: bool = False) -> Stop | None:
    """`early_extent` is that of x after one step, which gives a start at zero its scale."""
    if oracle.least_value > -math.inf or not state.optimality:
        return None
    size, usual = oracle.space.norm(state.x), max(state.start_extent, early_extent)
    if size > (_RUN_AWAY if stuck else _FAR) * max(1.0, usual):
        return Stop(Status.UNBOUNDED, f"f is still falling at |x| = {size:.3g}")
    if oracle.pole is not None and oracle.space.norm(state.x - oracle.pole) <= 1e3 * EPS * max(size, usual):
        return Stop(Status.UNBOUNDED, "f is −inf within rounding of x")
    return None
