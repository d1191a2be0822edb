"""ROL's trust-region method with truncated conjugate gradients."""

from typing import Any

import numpy as np
import pyrol
from pyrol.vectors import NumPyVector
from scipy.linalg.blas import daxpy

from itrace_sparse.arrays import Vector

from .callbacks import Callbacks


class _Vector(NumPyVector):
    """The vector that ROL ships makes five passes for each of these."""

    def axpy(self, factor: float, other: Any) -> None:
        daxpy(other.array, self.array, a=factor)

    def set(self, other: Any) -> None:
        self.array[:] = other.array

    def dot(self, other: Any) -> float:
        return float(np.einsum("i,i", self.array, other.array))


class _Objective(pyrol.Objective):
    def __init__(self, problem: Callbacks) -> None:
        super().__init__()
        self._problem = problem

    def value(self, x: Any, tolerance: float) -> float:
        return self._problem.fun(x.array)

    def gradient(self, out: Any, x: Any, tolerance: float) -> None:
        out.array[:] = self._problem.jac(x.array)

    def hessVec(self, out: Any, v: Any, x: Any, tolerance: float) -> None:
        out.array[:] = self._problem.hessp(x.array, v.array)


def _parameter_list(entries: dict[str, Any]) -> Any:
    listed = pyrol.ParameterList()
    for name, value in entries.items():
        listed[name] = _parameter_list(value) if isinstance(value, dict) else value
    return listed


def solve(problem: Callbacks, gtol: float) -> Vector:
    parameters = {
        "General": {
            "Output Level": 0,
            "Krylov": {"Iteration Limit": 100_000, "Relative Tolerance": 0.1, "Absolute Tolerance": 1e10},
        },
        "Step": {
            "Type": "Trust Region",
            "Trust Region": {"Subproblem Solver": "Truncated CG", "Maximum Radius": 1e10},
        },
        "Status Test": {"Gradient Tolerance": gtol, "Step Tolerance": 1e-16, "Iteration Limit": 500},
    }
    x, objective = _Vector(problem.x0.copy()), _Objective(problem)
    pyrol.Solver(pyrol.Problem(objective, x), _parameter_list(parameters)).solve()
    return x.array
