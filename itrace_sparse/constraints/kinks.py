"""The search along a step on which inequalities come into force, or cease to be."""

from collections.abc import Callable

import numpy as np

from ..arrays import Vector
from .rows import Rows
from .terms import Pull, Terms

_MOST_HALVINGS, _PRECISE = 60, 1e-3


@np.errstate(all="ignore")
def past_kinks(
    rows: Rows,
    terms: Terms,
    pull: Pull,
    start: Vector,
    end: Vector,
    smooth: Callable[[], tuple[float, float]],
) -> tuple[float, float] | None:
    """The best share of the step and its decrease, or None if the quadratic holds all the way.

    The rows go linearly from `start` to `end`. `smooth` gives the quadratic's slope and curvature.
    """
    after = terms.pull(rows, end)
    crosses = (np.sign(after.multipliers) != np.sign(pull.multipliers)) & (rows.lower < rows.upper)
    if not rows.sum(crosses):
        return None
    (slope, curvature), space = smooth(), rows.space
    counted = crosses & rows.owned
    penalties, change, active = terms.penalties[counted], (end - start)[counted], pull.active[counted]
    shifts = terms.multipliers[counted] / penalties
    below, above = ((start - side)[counted] + shifts for side in (rows.lower, rows.upper))
    first = np.minimum(below, 0.0) + np.maximum(above, 0.0)

    def at(share: float) -> tuple[float, float]:
        """The decrease and the slope."""
        move = share * change
        true, assumed = np.minimum(below + move, 0.0) + np.maximum(above + move, 0.0), active * (first + move)
        missed = penalties * (true - assumed)
        more, steeper = space.total(
            np.array([(0.5 * missed * (true + assumed)).sum(), (missed * change).sum()])
        )
        return -share * (slope + 0.5 * share * curvature) - more, slope + share * curvature + steeper

    decrease, rise = at(1.0)
    if rise <= 0 or not slope < 0 or decrease >= -0.5 * (slope + 0.5 * curvature) > 0:
        return (1.0, decrease) if decrease > 0 else None
    low, high = 0.0, 1.0
    for _ in range(_MOST_HALVINGS):
        if high - low <= _PRECISE * high and rise <= -_PRECISE * slope:
            break
        if (there := at(middle := 0.5 * (low + high)))[1] > 0:
            high, (decrease, rise) = middle, there  # just past the kink, so that the next model has it
        else:
            low = middle
    return (high, decrease) if decrease > 0 else None
