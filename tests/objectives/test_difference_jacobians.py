"""Jacobians from differences of residuals."""

import numpy as np
import pytest
import scipy.sparse
from fits import START, TIMES, broyden, broyden_jacobian, decay
from helpers import laplacian
from numpy.testing import assert_allclose
from routes import fit_routes

import itrace_sparse as its


@pytest.mark.parametrize(("scheme", "calls"), [("2-point", 3), ("3-point", 6), ("cs", 3)])
def test_columns_are_grouped_for_differences(scheme, calls):
    x0 = -np.linspace(1, 2, 5000)
    result = its.least_squares(broyden, x0, scheme, jac_sparsity=laplacian(5000), maxiter=0)
    assert result.nfev == 1 + calls
    assert abs(result.jac - broyden_jacobian(x0)).max() < 1e-6


@fit_routes
def test_single_precision_residuals(route):
    result = route.fit(lambda b: decay(b).astype(np.float32)[:, np.newaxis], [1, 1, -1], "2-point")
    assert result.success
    assert result.cost == pytest.approx(its.least_squares(decay, START).cost, rel=1e-5)


def test_difference_steps_find_the_scale():
    for size in (1e9, 1e15):
        assert_allclose(
            its.least_squares(lambda p, s=size: p[0] * TIMES + p[1] - s * (TIMES + 1), [0, 0]).x, size
        )
    single = its.least_squares(lambda p: decay(p.astype(np.float32)), START)
    assert single.success
    assert single.cost == pytest.approx(its.least_squares(decay, START).cost, rel=1e-3)


@pytest.mark.parametrize(("start", "floor"), [(2.0, 5.0), (-30.0, 1e3), (0.5, 0.3)])
def test_curvature_is_not_taken_for_slope_where_a_residual_turns(start, floor):
    result = its.least_squares(lambda x: x**2 + floor, start)
    assert result.success and abs(result.x[0]) < 1e-5 * abs(start)
    assert_allclose(result.jac, [2 * result.x], atol=1e-6 * abs(start))


def test_a_residual_that_turns_on_a_hilltop_is_left_behind():
    result = its.least_squares(lambda x: x**2 - 1, 1e-17)
    assert result.success
    assert result.cost < 1e-12


def test_rounded_residuals_with_a_pattern():
    """Each row has its own staircase, and each column few rows."""
    step = scipy.sparse.eye_array(301, 300) - scipy.sparse.eye_array(301, 300, k=-1)
    matrix = scipy.sparse.vstack([step, scipy.sparse.eye_array(300)], format="csr")
    data = np.random.default_rng(0).normal(size=601)

    def residuals(x):
        return matrix @ x + 0.1 * (matrix @ x) ** 3 - data

    best, result = (
        its.least_squares(fun, np.zeros(300), jac_sparsity=matrix)
        for fun in (residuals, lambda x: residuals(x).round(6))
    )
    assert result.success
    assert result.cost == pytest.approx(best.cost, rel=1e-5)
