"""The measure by which `compare` and `race` judge every solver, from outside."""

import math

import numpy as np
from scipy.optimize import Bounds

from itrace_sparse.arrays import Vector


def euclidean_norm(u: Vector) -> float:
    """Without BLAS, whose threads would go on spinning beside the solver under test."""
    return math.sqrt(np.einsum("i,i", u, u))


def optimality(x: Vector, gradient: Vector, bounds: Bounds | None) -> float:
    """‖x − clip(x − g)‖, which is ‖g‖ without bounds. Outside the box it is infinite."""
    if bounds is None:
        return euclidean_norm(gradient)
    least, most = x - bounds.ub, x - bounds.lb
    if (least > 0).any() or (most < 0).any():
        return math.inf
    return euclidean_norm(np.clip(gradient, least, most))  # in this form, a large x cannot absorb g
