"""Whether a checkpoint is from this problem, whose values may be noisy, or from one like it."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.space import VectorSpace

_ROUNDING = 1e-12
# Shares of the way back to the start. The first is too short to matter, and the rest unsettle a warm start.
_EXCURSIONS = (1e-5, 1e-3, 1e-2, 1e-1, 0.3, 0.5)
_MOST_SCATTERS = 10.0


def is_same_problem(
    measure: Callable[[Vector], tuple[float, float] | None], saved: dict[str, Any], x0: Vector,
    space: VectorSpace,
) -> bool:  # fmt: skip
    """Compare f and the gradient's norm with those saved. If they agree, the last call was at the saved x.

    `measure` gives those two, or None where they are not finite. Noise shows itself by changing them when
    the point is left and visited again. Another problem is off by the same amount every time.
    """
    x, expected = saved["x"], np.array([saved["value"], saved["optimality"]])
    if (first := measure(x)) is None:
        return False
    gap, (size, slope) = np.abs(first - expected), np.abs(expected)
    if (gap <= _ROUNDING * np.abs(expected)).all():
        return True
    # A constant added to f must not widen the test, so it is judged against how far it has fallen.
    fall = abs(saved["start_value"] - saved["value"])
    slight = np.array([1e-3 * min(size, fall) + 1e-6 * size + 1e-9 * fall, 1e-4 * slope])
    way = x0 - x
    if space.max_norm(way) <= 1e-3 * (extent := space.max_norm(x)):
        way = (extent or 1.0) * space.random(0)
    visits = [first]
    for share in _EXCURSIONS:
        nearby = measure(x + share * way)
        if nearby is not None and share == _EXCURSIONS[0]:
            slight += np.abs(np.subtract(nearby, first))
        if (again := measure(x)) is None:
            return False
        visits.append(again)
        if (gap <= slight + _MOST_SCATTERS * np.ptp(visits, axis=0)).all():
            return True
    return False
