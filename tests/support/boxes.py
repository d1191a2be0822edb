"""Problems in a box, which note any call outside it."""

import numpy as np
from scipy.optimize import Bounds


def fenced(function, bounds):
    def inside(x, *args):
        assert np.all(bounds.lb <= x.real) and np.all(x.real <= bounds.ub), "called outside the box"
        return function(x, *args)

    return inside


class Fenced:
    def __init__(self, fun, jac, hess, x0, lower, upper):
        self.x0, self.bounds = np.asarray(x0, dtype=float), Bounds(lower, upper)
        self.fun, self.jac = fenced(fun, self.bounds), fenced(jac, self.bounds)
        self.hess = fenced(hess, self.bounds) if callable(hess) else hess

    def projected_gradient(self, x):
        return np.clip(self.jac(x), x - self.bounds.ub, x - self.bounds.lb)


def planted_quadratic(seed, size, condition=1e3):
    """A convex quadratic made from its minimiser, with fixed entries and bounds that have no multiplier."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((size, size)))[0]
    hessian = (basis * np.geomspace(1, 1 / condition, size)) @ basis.T
    answer, kind = rng.standard_normal(size), rng.integers(8, size=size)
    lower = np.select([np.isin(kind, (0, 2, 3)), kind == 7], [answer, -np.inf], answer - rng.random(size))
    upper = np.select([np.isin(kind, (1, 3)), kind >= 6], [answer, np.inf], answer + rng.random(size))
    multipliers = np.select([kind == 0, kind == 1, kind == 3], [1, -1, 0.3]) * 10 ** rng.uniform(-3, 0, size)
    problem = Fenced(
        lambda x: (x - answer) @ (0.5 * hessian @ (x - answer) + multipliers) + 1,
        lambda x: hessian @ (x - answer) + multipliers,
        lambda x: hessian,
        2 * rng.standard_normal(size),
        lower,
        upper,
    )
    problem.answer, problem.multipliers, problem.matrix = answer, multipliers, hessian
    return problem


def indefinite_quadratic(seed, size):
    rng = np.random.default_rng(seed)
    hessian, linear = (a := rng.standard_normal((size, size))) + a.T, rng.standard_normal(size)
    hessian += rng.uniform(0, 2) * np.sqrt(size) * np.eye(size)
    return Fenced(
        lambda x: x @ (0.5 * hessian @ x + linear),
        lambda x: hessian @ x + linear,
        lambda x: hessian,
        rng.uniform(-1, 1, size),
        -rng.random(size),
        rng.random(size),
    )
