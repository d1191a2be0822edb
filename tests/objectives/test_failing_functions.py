"""Functions that fail, or contradict each other, through every route."""

import numpy as np
import pytest
from helpers import operator, problem, rosenbrock, square
from numpy.testing import assert_allclose, assert_array_equal
from routes import every_route, routes

import itrace_sparse as its

Status = its.Status


@every_route
@pytest.mark.parametrize("failure", [np.nan, np.inf, -np.inf, its.EvaluationError])
def test_trial_outside_the_domain(route, failure):
    outside = []

    def fun(x):
        if x[0] > 0:
            return x[0] - np.log(x[0])
        outside.append(x)
        if failure is its.EvaluationError:
            raise failure
        return failure

    def inside(derivative):
        return lambda x: derivative(x) if x[0] > 0 else pytest.fail("a derivative was asked for outside")

    result = route(problem(fun, inside(lambda x: 1 - 1 / x), inside(lambda x: np.diag(x**-2)), 10))
    assert outside
    assert result.success
    assert_allclose(result.x, 1)


@every_route
def test_gradient_that_fails_at_a_trial(route):
    case = square(5.0, centre=1)
    failed, jac = [], case.jac
    case.jac = lambda x: jac(x) if failed or x[0] == 5 else failed.append(x) or [np.nan]
    assert_allclose(route(case).x, 1)


@every_route
@pytest.mark.parametrize("name", ["fun", "jac", "hess"])
@pytest.mark.parametrize("error", [KeyError, KeyboardInterrupt])
def test_other_exceptions_propagate_with_the_last_point(route, name, error):
    case, points = rosenbrock(), []
    original = getattr(case, name)

    def failing(x):
        if len(points) == 4:
            raise error
        return original(x)

    setattr(case, name, failing)
    with pytest.raises(error) as caught:
        route(case, callback=points.append)
    assert_array_equal(caught.value.partial_result.x, points[-1])


@every_route
@pytest.mark.parametrize(("value", "slope", "culprit"), [(np.nan, 0.0, "fun"), (1.0, np.nan, "jac")])
def test_start_that_is_not_finite(route, value, slope, culprit):
    result = route(problem(lambda x: value, lambda x: [slope], lambda x: [[1.0]], 1))
    assert (result.success, result.status) == (False, Status.NOT_FINITE)
    assert culprit in result.message


@every_route
def test_product_that_turns_nan(route):
    case, calls = rosenbrock(), []
    hess = case.hess

    def spoil(result):
        calls.append(1)
        return result * (np.nan if len(calls) > 1 else 1)

    case.hess = lambda x: operator(2, lambda v: spoil(hess(x) @ v)) if route.uses_products else spoil(hess(x))
    result = route(case)
    assert (result.status, len(calls)) == (Status.BAD_HESSIAN, 2)
    assert "not finite" in result.message


@routes(lambda route: route.builds_on_matrix)
def test_matrix_that_is_not_symmetric(route):
    case = square([1.0, 2.0])
    case.hess = lambda x: np.array([[1.0, 10], [-10, 1]])
    with pytest.raises(ValueError, match="not symmetric"):
        route(case)


@routes(lambda route: not route.builds_on_matrix)
def test_product_that_is_not_symmetric(route):
    case = square([1.0, 2.0])
    case.hess = lambda x: np.array([[1.0, 10], [-10, 1]])
    result = route(case)
    assert result.status is Status.BAD_HESSIAN
    assert "not symmetric" in result.message
    assert result.nhev <= 4


@every_route
@pytest.mark.parametrize(
    "wrong", [lambda x: -2 * x, lambda x: 2 * (x - 5), lambda x: 2 * x + 1, lambda x: 0 * x - 1]
)
def test_wrong_gradient(route, wrong):
    case = square(1.0)
    case.jac = wrong
    result = route(case)
    if wrong(np.array(-0.5)) == 0 and result.success:  # a first step to the false root lowers f too
        assert_allclose(result.x, -0.5)
        return
    assert result.status is Status.NO_PROGRESS
    assert "check_derivatives" in result.message
    assert result.nfev < 150
