"""The usual solvers for inverse problems, which know the prior: the Hessian of the regularisation."""

import contextlib
import itertools
import math
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import spsolve_triangular

import itrace_sparse as its
from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.solvers import factor_symmetric

from ..optimality import euclidean_norm
from ..scipy_peers import run_scipy

_GAUSS_NEWTON_STEPS = 5
_LOOSEST_FORCING = 0.5
_ARMIJO, _MOST_HALVINGS = 1e-4, 30


def prior_of(problem: Any) -> Any:
    if (prior := getattr(getattr(problem, "model", None), "prior", None)) is None:
        raise ValueError("the problem has no prior")
    return prior


def newton_cg(counted: Any, problem: Any, gtol: float) -> OptimizeResult:
    """Inexact Newton with a line search, in hIPPYlib's manner, but with reorthogonalised CG."""
    own = getattr(problem.preconditioner, "matvec", None)
    precondition = own or factor_symmetric(prior_of(problem)).solve
    x, first = problem.x0, 0.0
    value = counted.fun(x)
    for iteration in itertools.count():  # `counted` ends a run that is over budget
        if euclidean_norm(gradient := counted.jac(x)) <= gtol:
            break
        norm = math.sqrt(gradient @ precondition(gradient))
        first = first or norm
        problem.gauss_newton = iteration < _GAUSS_NEWTON_STEPS
        target = min(_LOOSEST_FORCING, math.sqrt(norm / first)) * norm
        step = _truncated_cg(counted, x, gradient, precondition, target)
        for _ in range(_MOST_HALVINGS):
            with contextlib.suppress(its.EvaluationError):
                if (lower := counted.fun(x + step)) < value + _ARMIJO * (gradient @ step):
                    break
            step = step / 2
        else:
            return OptimizeResult(x=x, message="The line search failed.")
        x, value = x + step, lower
    return OptimizeResult(x=x, message="Stopped at the tolerance.")


def _truncated_cg(
    counted: Any, x: Vector, gradient: Vector, precondition: Callable[[Vector], Vector], target: float
) -> Vector:
    step, residual = np.zeros_like(x), -gradient
    direction = correction = precondition(residual)
    square, earlier = residual @ correction, []
    while square > target * target:
        earlier.append((residual / square, correction))
        image = counted.hessp(x, direction)
        if (curvature := direction @ image) <= 0:
            return step if len(earlier) > 1 else direction
        step, residual = step + square / curvature * direction, residual - square / curvature * image
        for dual, primal in earlier:
            residual -= (primal @ residual) * dual
        correction = precondition(residual)
        square, before = residual @ correction, square
        direction = correction + square / before * direction
    return step


def whitened_lbfgsb(counted: Any, problem: Any, gtol: float) -> OptimizeResult:
    """L-BFGS-B in the variables z = Cᵀ(x − x₀), where the prior is C Cᵀ."""
    factors = factor_symmetric(prior_of(problem))
    lower, order, roots = factors.L, factors.perm_c, np.sqrt(factors.U.diagonal())
    passed: list[Vector] = []

    def point(z: Vector) -> Vector:
        return problem.x0 + spsolve_triangular(lower.T, z / roots, lower=False, unit_diagonal=True)[order]

    def jac(z: Vector) -> Vector:
        gradient, permuted = counted.jac(x := point(z)), np.empty_like(z)
        if euclidean_norm(gradient) <= gtol:  # the test is on the gradient in x
            passed.append(x)
            return np.zeros_like(z)
        permuted[order] = gradient
        return spsolve_triangular(lower, permuted, unit_diagonal=True) / roots

    whitened = SimpleNamespace(fun=lambda z: counted.fun(point(z)), jac=jac, bounds=None)
    result = run_scipy("L-BFGS-B", whitened, np.zeros(problem.x0.size), 0.0)
    return OptimizeResult(x=passed[0] if passed else point(result.x), message=result.message)


PRIOR_PEERS = {"prior-newton-cg": newton_cg, "prior-L-BFGS-B": whitened_lbfgsb}
