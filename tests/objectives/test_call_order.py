"""What user code sees of a run: counts, call order and lifetimes."""

import gc
import weakref

import numpy as np
import pytest
from helpers import hyperbola, operator, problem, quartic, radius, rosenbrock
from numpy.testing import assert_allclose, assert_array_equal
from routes import every_route, product_routes
from scipy.sparse.linalg import LinearOperator

import itrace_sparse as its


@product_routes
@pytest.mark.parametrize("scheme", [None, "2-point", "3-point", "cs"])
def test_counters(route, scheme):
    clean, calls = rosenbrock(), []

    def counted(name, function):
        return lambda x: calls.append(name) or function(x)

    def hess(x):
        return LinearOperator((2, 2), counted("product", clean.hess(x).dot), dtype=float)

    result = route(problem(counted("fun", clean.fun), counted("jac", clean.jac), scheme or hess, clean.x0))
    assert (result.nfev, result.njev) == (calls.count("fun"), calls.count("jac"))
    assert scheme or result.nhev == calls.count("product")


class Adjoint:
    """Like an adjoint code, it differentiates wherever it was last evaluated, and only hess puts it back."""

    def __init__(self, clean, matrix=False):
        self.clean, self.x0, self.matrix, self.log = clean, clean.x0, matrix, []

    def fun(self, x):
        self.log.append("fun")
        self.point = x.copy()
        return self.clean.fun(x)

    def jac(self, x):
        assert self.log[-1] == "fun"
        self.log.append("jac")
        return self.clean.jac(self.point)

    def hess(self, x):
        self.log.append("hess")
        self.point = x.copy()
        return (
            self.clean.hess(x) if self.matrix else operator(x.size, lambda v: self.clean.hess(self.point) @ v)
        )


@every_route
@pytest.mark.parametrize("clean", [hyperbola(2.0), hyperbola(np.linspace(2, 9, 12)), quartic(2)])
@pytest.mark.parametrize("options", [{}, {"max_memory": 0}, {"parameters": its.Parameters.paper(3)}])
def test_hidden_point(route, clean, options):
    options = radius(100) | options
    result, expected = route(Adjoint(clean, not route.uses_products), **options), route(clean, **options)
    assert_array_equal(result.history["fun"], expected.history["fun"])
    assert result.success


@product_routes
def test_hidden_point_with_differences(route):
    case = Adjoint(rosenbrock())
    case.hess = "2-point"
    assert_allclose(route(case).x, 1)


@every_route
def test_old_hessians_are_freed(route):
    case, made, most_alive = rosenbrock(np.full(40, -1.0)), [], 0
    dense = case.hess

    def hess(x):
        nonlocal most_alive
        most_alive = max(most_alive, sum(reference() is not None for reference in made))
        matrix = dense(x)
        made.append(weakref.ref(matrix))
        return operator(40, matrix.dot) if route.uses_products else matrix

    case.hess = hess
    gc.disable()
    try:
        assert route(case, maxiter=50).nit == 50
        assert most_alive <= 1
        assert all(reference() is None for reference in made)
    finally:
        gc.enable()
