"""Newton's method with a backtracking line search, as a user would write it around a linear solver."""

from typing import Any, Protocol

import numpy as np

from itrace_sparse.arrays import Vector

from ..optimality import euclidean_norm
from .callbacks import Callbacks

_MOST_STEPS, _MOST_HALVINGS = 500, 60
_DECREASE = 1e-4
_ROUNDING = 1e-13  # of f; without this allowance the last steps would be refused
_FORCING = 0.01  # a set-up costs dozens of products, so looser solves do not pay
_FIRST_SHIFT = 1e-6  # of the largest diagonal entry


class LinearSolver(Protocol):
    products: int

    def prepare(self, matrix: Any, shift: float) -> bool:
        """Get ready for matrix + shift·I. False if that proves indefinite."""

    def solve(self, rhs: Vector, tolerance: float) -> Vector | None:
        """None if the matrix proves indefinite before there is a direction of descent."""


def solve(problem: Callbacks, gtol: float, solver: LinearSolver) -> Vector:
    x, value, last_shift = problem.x0, problem.fun(problem.x0), 0.0
    prepared: Vector | None = None  # the entries that the solver holds, if it needed no shift
    for _ in range(_MOST_STEPS):
        gradient = problem.jac(x)
        norm = euclidean_norm(gradient)
        if not norm > gtol:
            break
        matrix, shift, enough = problem.hess(x), 0.0, 0.5 * gtol / norm
        # An unchanged Hessian marks a quadratic, which one accurate solve finishes.
        unchanged = prepared is not None and np.array_equal(prepared, matrix.data)
        step = solver.solve(-gradient, enough) if unchanged else None
        while step is None:
            step = solver.solve(-gradient, max(_FORCING, enough)) if solver.prepare(matrix, shift) else None
            if step is None:
                shift = 10 * shift or last_shift / 10 or _FIRST_SHIFT * abs(matrix.diagonal()).max()
                if not 0 < shift < np.inf:
                    return x
        prepared, last_shift = None if shift else matrix.data, shift or last_shift
        slope = float(np.einsum("i,i", gradient, step))
        for length in 0.5 ** np.arange(_MOST_HALVINGS):
            trial = x + length * step
            if (reached := problem.fun(trial)) <= value + _DECREASE * length * slope + _ROUNDING * abs(value):
                break
        else:
            break
        x, value = trial, reached
    return x
