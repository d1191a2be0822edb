"""Residuals that the user has declared linear, by giving their Jacobian in place of a function."""

from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ..linalg.space import VectorSpace
from .jacobians import Jacobian

_UNEXPLAINED = 1e-3  # of the change of the residuals
_ROUNDING = 1e-5  # of their terms. An operator may work in single precision without saying so.


def is_constant(jac: Any) -> bool:
    """The operators of scipy and PyLops can be called too, but that is their product."""
    if not hasattr(jac, "matvec"):
        return scipy.sparse.issparse(jac) or isinstance(jac, np.ndarray)
    return not callable(jac) or getattr(jac.__call__, "__module__", "").startswith(("scipy.", "pylops."))


@np.errstate(all="ignore")
def require_linear(
    jacobian: Jacobian, x: Vector, step: Vector, residuals: Vector, change: Vector, precision: float,
    space: VectorSpace,
) -> None:  # fmt: skip
    """A wrong matrix has a wrong gradient, whose root is no solution."""

    def norm(vector: Vector) -> float:
        return float(space.total(np.array([np.square(vector).sum()]))[0]) ** 0.5

    missed, size = norm(change - jacobian.product(step)), norm(change)
    if missed > _UNEXPLAINED * size and missed > max(precision**0.5, _ROUNDING) * (
        norm(residuals) + norm(jacobian.product(x))
    ):
        raise ValueError(
            "A matrix or operator as jac says that the residuals are linear, but it misses "
            f"{missed:.3g} of a change of {size:.3g} in them. Correct it, or pass a function of x as jac."
        )
