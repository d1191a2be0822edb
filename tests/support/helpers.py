"""Small problems and internal objects that several test files share."""

import math
from types import SimpleNamespace

import numpy as np
import scipy.sparse
from scipy.optimize import rosen, rosen_der, rosen_hess

import itrace_problems
import itrace_sparse as its
from itrace_sparse.linalg.domain import Domain
from itrace_sparse.linalg.space import VectorSpace
from itrace_sparse.linalg.threads import Team
from itrace_sparse.models.choice import model_for
from itrace_sparse.objectives.oracle import Oracle


def problem(fun, jac, hess, x0, **attributes):
    return SimpleNamespace(fun=fun, jac=jac, hess=hess, x0=np.atleast_1d(np.array(x0, float)), **attributes)


def separable(value, slope, curvature, x0):
    """The sum of one function of each entry."""
    return problem(lambda x: np.sum(value(x)), slope, lambda x: np.diag(curvature(x) + 0 * x), x0)


def rosenbrock(x0=(-1.2, 1.0), scale=1.0, offset=0.0):
    return problem(
        lambda x: scale * rosen(x) + offset,
        lambda x: scale * rosen_der(x),
        lambda x: scale * rosen_hess(x),
        x0,
    )


def quadratic(hessian, gradient):
    """gradient·x + ½xᵀHx, from zero."""
    gradient = np.asarray(gradient, float)
    return problem(
        lambda x: gradient @ x + 0.5 * x @ (hessian @ x),
        lambda x: gradient + hessian @ x,
        lambda x: hessian,
        0 * gradient,
    )


def quartic(seed, size=12):
    """A seeded nonconvex function that is bounded below."""
    rng = np.random.default_rng(seed)
    matrix, gradient = symmetric(rng, rng.uniform(-3, 6, size)), rng.normal(size=size)
    return problem(
        lambda x: gradient @ x + 0.5 * x @ matrix @ x + 0.25 * np.sum(x**4),
        lambda x: gradient + matrix @ x + x**3,
        lambda x: matrix + np.diag(3 * x**2),
        rng.normal(size=size),
    )


def symmetric(rng, eigenvalues):
    vectors = np.linalg.qr(rng.normal(size=(len(eigenvalues),) * 2))[0]
    matrix = (vectors * eigenvalues) @ vectors.T
    return (matrix + matrix.T) / 2


def laplacian(size):
    return scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr")


def model_at_start(problem):
    model = model_for(problem, Oracle(problem, VectorSpace(problem.x0.size, Team(1)), Domain()))
    model.move_to(problem.x0, problem.fun(problem.x0), problem.jac(problem.x0))
    return model


def first_step(hessian, gradient, radius, **options):
    """The step and multiplier of one exactly solved iteration on a quadratic."""
    parameters = its.Parameters(
        scale_free=False, initial_radius=radius, quadratic_residual=1e-14, relative_residual=1e-14
    )
    result = its.solve(
        quadratic(np.asarray(hessian, float), gradient), maxiter=1, parameters=parameters, **options
    )
    return result.x, result.history["multiplier"][1]


def dense_trust_region(matrix, gradient, radius):
    """The optimal model value, from the eigenvalues and the concave dual function."""
    eigenvalues, vectors = np.linalg.eigh(matrix)
    squares = (vectors.T @ gradient) ** 2
    base = max(0.0, -eigenvalues[0])
    gaps = eigenvalues + base

    def dual(extra):
        return -0.5 * np.sum(squares / (gaps + extra)) - 0.5 * (base + extra) * radius**2

    low, high = 1e-40, np.linalg.norm(gradient) / radius + 1e-40
    for _ in range(200):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if np.sum(squares / (gaps + middle) ** 2) > radius**2 else (low, middle)
    return dual(high)


def square(x0, centre=0.0):
    return separable(lambda x: (x - centre) ** 2, lambda x: 2 * (x - centre), lambda x: 2, x0)


def hyperbola(x0):
    return separable(
        lambda x: np.hypot(1, x), lambda x: x / np.hypot(1, x), lambda x: np.hypot(1, x) ** -3, x0
    )


def operator(size, matvec):
    return SimpleNamespace(shape=(size, size), matvec=matvec)


def radius(value):
    return {"parameters": its.Parameters(initial_radius=value)}


def assembled(name, side):
    case = itrace_problems.load(name, side)
    grid = case.grid
    return problem(
        case.fun,
        case.jac,
        lambda u: grid.stiffness + scipy.sparse.diags_array(grid.cell * case.curvature(u)),
        case.x0,
    )
