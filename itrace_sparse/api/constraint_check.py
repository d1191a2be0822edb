"""`check_derivatives` for constraints: each Jacobian as a fit's, and each curvature as a Hessian."""

from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any

import numpy as np

from ..arrays import Vector
from ..constraints.forms import Constraint, listed, understood
from ..constraints.slopes import Slopes
from ..linalg.space import VectorSpace


def checkable(option: Any) -> Iterator[Constraint]:
    """Those that have a derivative or a pattern which could be wrong."""
    for constraint in understood(listed(option)):
        if constraint.fun is not None and (callable(constraint.jac) or constraint.sparsity is not None):
            yield constraint


def weighted_sum(constraint: Constraint, rows: int, space: VectorSpace) -> SimpleNamespace:
    """vᵀc(x) as a problem, for seeded weights v."""
    fun, hess, weights = constraint.fun, constraint.hess, 1 + np.abs(space.random(3, rows))
    assert fun is not None and hess is not None

    def gradient(x: Vector) -> Vector:
        name = f"The Jacobian of {constraint.name}"
        return Slopes(constraint.jac(x), rows, False, space, name).transposed(weights)

    return SimpleNamespace(
        fun=lambda x: weights @ np.ravel(fun(x)), jac=gradient, hess=lambda x: hess(x, weights.copy())
    )
