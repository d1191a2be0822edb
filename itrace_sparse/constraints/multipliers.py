"""Multipliers by least squares: for a start that is a solution already, and for the result."""

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Mask
from .rows import Jacobian, Rows

_MOST_STEPS, _STAGNANT = 30, 0.9
_PATIENT_WORK = 2e6  # steps times unknowns, some hundredths of a second
_ROUNDING = 1e-12  # of the gradient's square. Below it, redundant rows leave nothing to follow.


def fitted(
    rows: Rows, jacobian: Jacobian, scales: Vector, signs: Vector, multipliers: Vector, gradient: Vector,
    free: Mask, patient: bool = False,
) -> tuple[Vector, Vector]:  # fmt: skip
    """Multipliers that leave less of the Lagrangian's free gradient, by CGLS, and that gradient.

    An inequality's keeps the sign that `signs` gives it, which is zero for a row off its limits.
    Chains of rows make CGLS stagnate long before its end. A `patient` fit goes on while that is cheap.
    """
    space, equal = rows.space, rows.lower == rows.upper
    weights = (equal | (signs != 0)) / scales
    if not (unit := space.norm(left := np.where(free, gradient, 0.0))):
        return multipliers, gradient
    left /= unit
    change, direction, before, lengths = np.zeros(weights.size), np.zeros(weights.size), 1.0, [1.0]
    sure = int(_PATIENT_WORK / space.dimension) if patient and jacobian.is_explicit else 0
    for step in range(min(max(_MOST_STEPS, sure), 2 * int(rows.sum(weights != 0)))):
        slopes = weights * jacobian.product(left)
        direction = (square := rows.sum(slopes * slopes)) / before * direction - slopes
        image = np.where(free, jacobian.transposed(weights * direction), 0.0)
        if not (square > _ROUNDING * lengths[-1] ** 2 and (curvature := space.dot(image, image)) > 0):
            break
        length = square / curvature
        change, left, before = change + length * direction, left + length * image, square
        lengths.append(space.norm(left))
        if step >= max(sure, 2) and lengths[-1] > _STAGNANT * lengths[-4]:
            break
    found = multipliers + unit * weights * change
    found = np.where(equal | (found * signs > 0), found, 0.0)
    changed = gradient + jacobian.transposed(found - multipliers)
    return (found, changed) if space.norm(np.where(free, changed, 0.0)) < unit else (multipliers, gradient)
