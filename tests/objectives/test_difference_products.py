"""Hessian products from differences of gradients."""

import numpy as np
import pytest
import scipy.optimize
from helpers import problem, rosenbrock, square
from numpy.testing import assert_allclose
from routes import product_routes

import itrace_sparse as its


@product_routes
@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_differences_of_a_single_precision_gradient(route, scheme):
    clean = rosenbrock()
    result = route(
        problem(lambda x: clean.fun(np.float32(x)), lambda x: clean.jac(np.float32(x)), scheme, clean.x0)
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


@product_routes
@pytest.mark.parametrize("x0", [1e-9, 1e-30, 0.0])
def test_differences_from_a_tiny_start(route, x0):
    case = square(x0, centre=3)
    case.hess = "2-point"
    result = route(case)
    assert_allclose(result.x, 3)
    assert result.nit <= 8


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_a_scheme_replaces_a_broken_hessp(scheme):
    arguments = {"jac": scipy.optimize.rosen_der, "hessp": lambda x, p: np.nan * p}
    assert its.minimize(scipy.optimize.rosen, [-1.2, 1], **arguments).status is its.Status.BAD_HESSIAN
    for door, method in ((its.minimize, "itrace"), (scipy.optimize.minimize, its.itrace)):
        assert door(scipy.optimize.rosen, [-1.2, 1], method=method, hess=scheme, **arguments).success
