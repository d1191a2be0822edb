"""Verdicts under extreme units, offsets and starts."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import problem, rosenbrock, separable, square
from numpy.testing import assert_allclose
from routes import every_route, one_door


@every_route
def test_units(route):
    usual = route(rosenbrock())
    for scale in (1e-12, 1e12):
        result = route(rosenbrock(scale=scale))
        assert result.success
        assert_allclose(result.x, 1, atol=1e-8)
        assert abs(result.nfev - usual.nfev) <= 3
    far, near = route(square(0.0, centre=1e6)), route(square(0.0, centre=1))
    assert far.success
    assert_allclose(far.x, 1e6)
    assert abs(far.nfev - near.nfev) <= 1


@every_route
def test_steep_start(route):
    case = separable(
        lambda x: x**12 + (x - 1) ** 2, lambda x: 12 * x**11 + 2 * (x - 1), lambda x: 132 * x**10 + 2, 50.0
    )
    result = route(case)
    assert result.success
    assert_allclose(result.x, scipy.optimize.brentq(case.jac, 0, 1))


@every_route
def test_soft_direction_behind_a_stiff_one(route):
    weights, centre = np.array([1e12, 1.0]), np.array([np.pi, 5.0])
    result = route(
        separable(
            lambda x: weights * (x - centre) ** 2,
            lambda x: 2 * weights * (x - centre),
            lambda x: 2 * weights,
            [50, 4],
        )
    )
    assert result.success
    assert_allclose(result.x, centre)


@every_route
def test_offset_variables_are_no_early_success(route):
    assert_allclose(route(square(1e9, centre=1e9 + 5)).x - 1e9, 5, atol=1e-3)


@every_route
def test_tiny_start(route):
    assert_allclose(route(square(1e-9, centre=3)).x, 3)


def rescaled(case, scales):
    scales = np.array(scales)
    return problem(
        lambda x: case.fun(x / scales),
        lambda x: case.jac(x / scales) / scales,
        lambda x: case.hess(x / scales) / np.outer(scales, scales),
        case.x0 * scales,
    )


def quartic_bowl(x0):
    return separable(
        lambda x: (x - 1) ** 4 + (x - 1) ** 2,
        lambda x: 4 * (x - 1) ** 3 + 2 * (x - 1),
        lambda x: 12 * (x - 1) ** 2 + 2,
        x0,
    )


BADLY_SCALED = [
    (rosenbrock(), [1e6, 1e-6]),
    (rosenbrock(), [1e4, 1e-4]),
    (square([2.0, -1], centre=1), [1e-5, 1]),
    (quartic_bowl([1, 1000]), [1e9, 1e-6]),
    (quartic_bowl(1e15), [1]),
    (square(np.full(200, 2.0), centre=1), [3e6, *np.linspace(1, 2, 199)]),
]


def least_successes(route, hess):
    """Of the six. A given norm that suits none of them keeps the solver from finding their scales."""
    if hess == "exact":
        return 6 if route.builds_on_matrix or (route.uses_products and route.subspace == "plain") else 4
    return (3 if hess is scipy.optimize.SR1 else 2) + (route.subspace == "plain" or route.builds_on_matrix)


@one_door
@pytest.mark.parametrize("hess", ["exact", scipy.optimize.BFGS, scipy.optimize.SR1])
def test_bad_scaling_may_fail_but_is_never_a_false_success(route, hess):
    successes = 0
    for plain, scales in BADLY_SCALED:
        case = rescaled(plain, scales)
        case.hess = case.hess if hess == "exact" else hess()
        result = route(case, maxiter=200)
        assert not result.success or np.allclose(result.x / scales, 1, atol=1e-4), scales
        successes += result.success
    assert successes >= least_successes(route, hess)


@one_door
def test_a_start_two_hundred_orders_too_steep(route):
    case = separable(lambda x: np.exp(x) - 2 * x, lambda x: np.exp(x) - 2, np.exp, 500.0)
    assert_allclose(route(case).x, np.log(2))
