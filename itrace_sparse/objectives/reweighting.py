"""What robust steps learn from the loss itself, with no call of the user's functions.

Plain reweighting never overshoots on linear residuals, but crawls. Newton's weights are fast, but miss the
outliers that come back in. So the weights lie between the two, and each step stops where the loss turns up.
"""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import EPS, Vector
from ..linalg.space import VectorSpace
from .misfit import Misfit, RobustMisfit

_CAUTION_FALL = 4.0  # the most in one step
_LEVEL, _MOST_CUTS = 0.2, 30  # of the first slope
_ROUNDOFFS = 1e4  # of the cost, below which a decrease is taken from the slopes


def _dot(u: Vector, v: Vector) -> float:
    return float(np.einsum("i,i", u, v))


@np.errstate(all="ignore")
def next_caution(caution: float, old: Misfit, new: Misfit, change: Vector, space: VectorSpace) -> float:
    """The one that would have foretold the new slopes from this change of the residuals."""
    bends = np.zeros(3)
    if isinstance(old, RobustMisfit):
        slopes = (old.weights(0.0).times(change), old.weights(1.0).times(change), new.slopes - old.slopes)
        bends[:] = [_dot(change, each) for each in slopes]
    least, most, actual = space.total(bends)
    if not (least < most < math.inf and math.isfinite(actual)):
        return caution
    return float(min(max((actual - least) / (most - least), caution / _CAUTION_FALL), 1.0))


@np.errstate(all="ignore")
def best_share(
    misfit_of: Callable[[Vector], Misfit],
    start: Misfit,
    residuals: Vector,
    change: Vector,
    space: VectorSpace,
) -> tuple[float, float]:
    """The share of a change of the residuals at which the cost is least, and its decrease there."""
    first = float(space.total(np.array([_dot(start.slopes, change)]))[0])
    if not first < 0:
        return 1.0, 0.0
    hidden = -first < _ROUNDOFFS * EPS * start.cost  # as beside a fill value
    (low, low_slope), share = (0.0, first), 1.0
    high, high_slope = 1.0, 0.0
    for _ in range(_MOST_CUTS):
        misfit = space.jointly(misfit_of, residuals + share * change)
        cost, slope = space.total(np.array([misfit.cost, _dot(misfit.slopes, change)]))
        decrease = -0.5 * share * (first + slope) if hidden else start.cost - cost
        if decrease > 0 and (abs(slope) <= -_LEVEL * first or (slope < 0 and share == 1)):
            return share, decrease
        if slope < 0 < decrease:
            low, low_slope = share, slope
        else:
            high, high_slope = share, slope if 0 < slope < math.inf else -low_slope
        share = low + (high - low) * min(max(low_slope / (low_slope - high_slope), 0.1), 0.7)
    return 1.0, 0.0
