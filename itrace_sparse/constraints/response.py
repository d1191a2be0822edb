"""How much of the gap the next round will leave, as the model sees it."""

import math
from collections.abc import Callable

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Mask
from ..preconditioners.chooser import Chooser
from .model import Augmented

_ACCURACY, _MOST_STEPS = 1e-4, 30
_STAGNANT = 0.05


def on_face(solvers: Chooser, free: Mask) -> Callable[[Vector], Vector]:
    """The preconditioner as it stands, or the identity."""
    preconditioner = solvers.current

    def precondition(residual: Vector) -> Vector:
        if not (preconditioner and preconditioner.active and preconditioner.built):
            return residual
        preconditioner.apply(residual, out := np.empty(residual.size))
        return free * out

    return precondition


def remaining_share(model: Augmented, solvers: Chooser, gradient: Vector, enough: float) -> float:
    """About 1 / (1 + ρσ), for the eigenvalues σ of J H⁻¹Jᵀ along r. Less than `enough` is not resolved.

    The rate of the rounds themselves also holds the errors of their ends, which no penalty cures.
    """
    oracle, space = model.oracle, model.space
    forces = model.stiffness * oracle.pull.residuals
    if not 0 < (energy := oracle.rows.sum(forces * oracle.pull.residuals)) < math.inf:
        return 0.0
    free = oracle.domain.unblocked(model.x, gradient) == gradient
    free &= ~oracle.domain.fixed
    push = free * oracle.jacobian().transposed(forces / math.sqrt(energy))
    if model.is_dense:
        matrix = model.dense()[np.ix_(free, free)]
        if not (free.any() and np.isfinite(matrix).all()):
            return 1.0
        roots = np.sqrt(np.abs(matrix.diagonal()))
        roots[roots == 0] = 1.0
        push = push[free] / roots
        return abs(1 - push @ np.linalg.lstsq(matrix / roots / roots[:, np.newaxis], push)[0])
    # Conjugate gradients, whose energy approaches 1 − share from below.
    if (preconditioner := solvers.current) is not None:  # it hears of the point, and serves as it is
        preconditioner.wants_rebuild(model.x, 0.0)
    precondition, direction, energy, before = on_face(solvers, free), space.zeros(), 0.0, 1.0
    least = _ACCURACY * space.norm(push)
    for _ in range(_MOST_STEPS):
        square = space.dot(push, move := precondition(push))
        image = free * model.product(direction := move + square / before * direction)
        if not (square > 0 and (curvature := space.dot(direction, image)) > 0):
            break
        energy += (gain := square * square / curvature)
        push, before = push - square / curvature * image, square
        if 1 - energy < enough or gain < _STAGNANT * min(energy, 1 - energy) or space.norm(push) < least:
            break
    return abs(1 - energy)
