"""Problems with constraints, and the KKT conditions checked from outside."""

from types import SimpleNamespace

import helpers
import numpy as np
import scipy.sparse as sp
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

HS71_OPTIMUM = 17.0140173  # Hock and Schittkowski (1981), problem 71
HS71_POINT = [1.0, 4.7429994, 3.8211503, 1.3794082]


def hs71(unit=1.0, rows=(1.0, 1.0)):
    """With f and each row in a unit of its own."""

    def gradient(x):
        return np.array([x[3] * (x[0] + x[:3].sum()), x[0] * x[3], x[0] * x[3] + 1, x[0] * x[:3].sum()])

    def hessian(x):
        upper = np.zeros((4, 4))
        upper[0], upper[1:3, 3] = [x[3], x[3], x[3], x[0] + x[:3].sum()], x[0]
        return upper + upper.T

    a, b = rows
    product = NonlinearConstraint(
        lambda x: a * x.prod(), 25 * a, np.inf, lambda x: a * x.prod() / x,
        lambda x, v: a * v[0] * x.prod() / np.outer(x, x) * (1 - np.eye(4)),
    )  # fmt: skip
    sphere = NonlinearConstraint(
        lambda x: b * x @ x, 40 * b, 40 * b, lambda x: 2 * b * x, lambda x, v: 2 * b * v[0] * np.eye(4)
    )
    return SimpleNamespace(
        fun=lambda x: unit * (x[0] * x[3] * x[:3].sum() + x[2]), jac=lambda x: unit * gradient(x),
        hess=lambda x: unit * hessian(x), x0=np.array([1.0, 5, 5, 1]), bounds=Bounds(1, 5),
        constraints=[product, sphere],
    )  # fmt: skip


def quadratic(hessian, load, constraints, bounds=None, x0=None):
    return SimpleNamespace(
        fun=lambda x: 0.5 * x @ (hessian @ x) - load @ x, jac=lambda x: hessian @ x - load,
        hess=lambda x: hessian, x0=np.zeros(load.size) if x0 is None else x0, constraints=constraints,
        bounds=bounds,
    )  # fmt: skip


def laplacian(side, free=False):
    """On a square grid."""
    line = helpers.laplacian(side).tolil()
    if free:
        line[0, 0] = line[-1, -1] = 1
    return sp.csr_array(sp.kronsum(line, line))


def unit_vectors(side, curvature=True):
    """A field of unit vectors in the plane, under a turning load."""
    nodes, size = side * side, 2 * side * side
    angles = np.linspace(0, 2, nodes)
    load = 0.1 * np.column_stack([np.cos(angles), np.sin(angles)]).ravel()
    lengths = NonlinearConstraint(
        lambda x: np.square(x).reshape(-1, 2).sum(axis=1), 1, 1,
        lambda x: sp.csr_array((2 * x, np.arange(size), np.arange(0, size + 1, 2))),
        (lambda x, v: sp.diags_array(2 * np.repeat(v, 2))) if curvature else None,
    )  # fmt: skip
    stiffness = sp.kron(laplacian(side, free=True), sp.eye_array(2), format="csr")
    return quadratic(stiffness, load, [lengths], x0=np.tile([1.0, 0.2], nodes))


def assert_kkt(problem, result, tolerance=1e-6):
    """From the problem's own functions, and the result's x and multipliers alone."""
    assert result.success, result.message
    x = result.x
    left = np.array(problem.jac(x), dtype=float)
    size, constraints = max(np.abs(left).max(), 1e-3), list(problem.constraints)
    if getattr(problem, "bounds", None) is not None:
        constraints.append(LinearConstraint(sp.eye_array(x.size), problem.bounds.lb, problem.bounds.ub))
    for constraint, v in zip(constraints, result.v, strict=True):
        linear = isinstance(constraint, LinearConstraint)
        values = np.ravel(constraint.A @ x if linear else constraint.fun(x))
        jacobian = constraint.A if linear else constraint.jac(x)
        left += (np.atleast_2d(jacobian) if isinstance(jacobian, np.ndarray) else jacobian).T @ v
        below, above = values - constraint.lb, constraint.ub - values
        assert min(below.min(), above.min()) > -1e-8
        assert (below[v < 0] < 1e-8).all() and (above[v > 0] < 1e-8).all()
    assert np.abs(left).max() <= tolerance * size
