"""Verdicts at the rounding floor, at a solution, and where there is none."""

import numpy as np
import pytest
from helpers import hyperbola, problem, quadratic, quartic, radius, rosenbrock, separable, square
from numpy.testing import assert_allclose
from routes import every_route, one_door

import itrace_sparse as its

Status = its.Status


@every_route
@pytest.mark.parametrize("factor", [1e20, 1e6])
def test_hessian_far_too_large_is_no_success(route, factor):
    case = square([1.0, 2.0], centre=3)
    case.hess = lambda x: factor * np.eye(2)
    assert not route(case, maxiter=100).success


@every_route
@pytest.mark.parametrize(
    "case",
    [
        separable(lambda x: -x * x, lambda x: -2 * x, lambda x: -2, [1.0, 2.0]),
        problem(lambda x: x[0], lambda x: [1, 0], lambda x: np.zeros((2, 2)), [0, 0]),
        separable(lambda x: -np.log(x), lambda x: -1 / x, lambda x: x**-2, [1.0]),
    ],
)
def test_unbounded(route, case):
    result = route(case)
    assert result.status is Status.UNBOUNDED
    assert result.nit < 100


@every_route
def test_rounding_floor(route):
    cosine = separable(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x), 3.0)
    for gtol in (1e-14, 0):
        result = route(cosine, gtol=gtol)
        assert result.status is (Status.SUCCESS if gtol else Status.ROUNDING_LIMIT)
        assert_allclose(result.x, np.pi, rtol=4e-15)
    for offset in (1e12, 1e20):
        result = route(rosenbrock(offset=offset))
        assert result.success
        assert_allclose(result.x, 1, atol=1e-6)


@every_route
@pytest.mark.parametrize("noise", ["cancellation", "solver"])
def test_noise_beyond_the_precision_of_f(route, noise):
    case = quartic(3)
    clean, expected = case.fun, route(case).x
    case.fun = {
        "cancellation": lambda x: (clean(x) + 1e7) - 1e7,
        "solver": lambda x: clean(x) * (1 + 1e-9 * np.sin(1e13 * x.sum())),
    }[noise]
    result = route(case, gtol=1e-12)
    assert result.status is Status.SUCCESS
    assert_allclose(result.x, expected, atol=1e-7)


@every_route
def test_degenerate_minimum(route):
    jacobian = np.array([[1.0, 1, 0], [2, 2, 0]])
    case = quadratic(jacobian.T @ jacobian, -jacobian.T @ [3, 5])
    case.x0 = np.array([0.0, 0, 7])
    result = route(case)
    assert result.success
    assert (result.x[:2].sum(), result.x[2]) == (pytest.approx(2.6), 7)


@every_route
def test_equal_value_after_a_step(route):
    result = route(hyperbola(1.0), **radius(2))
    assert result.success
    assert_allclose(result.x, 0, atol=1e-8)


@every_route
@pytest.mark.parametrize("tolerance", [{}, {"gtol": 0}, {"rtol": 1e-6}])
def test_start_at_the_solution(route, tolerance):
    result = route(square(0.0), **tolerance)
    assert (result.success, result.nit, result.nfev, result.fun, result.optimality) == (True, 0, 1, 0, 0)
    assert result.keys() == route(square(1.0), **tolerance).keys()


@every_route
@pytest.mark.parametrize(
    "make", [rosenbrock, lambda: quartic(0), lambda: quartic(1), lambda: hyperbola([3.0, 1])]
)
@pytest.mark.parametrize("tolerance", [{}, {"gtol": 1e-6}])
def test_restart_from_a_result(route, make, tolerance):
    case = make()
    case.x0 = route(case, **tolerance).x
    result = route(case, **tolerance)
    assert result.success
    # A minimiser at exactly zero has no scale of its own, beside which a step could be negligible.
    assert result.nit == 0 or (np.abs(case.x0).max() < 1e-12 and result.nit <= 6)


@one_door
@pytest.mark.parametrize("parameters", [its.Parameters(initial_radius=1), its.Parameters.paper(2)])
def test_a_step_of_one_period_is_no_decrease(route, parameters):
    k = 2 * np.pi
    case = separable(
        lambda x: 100 - 0.05 * np.sin(k * x),
        lambda x: -0.05 * k * np.cos(k * x),
        lambda x: 0.05 * k * k * np.sin(k * x),
        0,
    )
    assert route(case, parameters=parameters, maxiter=1).fun < 100
