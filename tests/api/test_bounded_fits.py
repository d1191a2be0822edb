"""Least squares in a box, against scipy's linear solvers. No call may leave it."""

import numpy as np
import pytest
import scipy.sparse
from boxes import fenced
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, lsq_linear, nnls
from scipy.sparse.linalg import aslinearoperator

import itrace_problems
import itrace_sparse as its

FORMS = {"dense": lambda a: a.toarray(), "sparse": lambda a: a, "operator": aslinearoperator}
TIMES = np.linspace(0, 4, 40)


def linear_fit(seed, size):
    rng = np.random.default_rng(seed)
    matrix = scipy.sparse.csr_array(rng.random((2 * size, size)) * (rng.random((2 * size, size)) < 4 / size))
    matrix = (matrix + scipy.sparse.eye_array(2 * size, size)) * 10 ** rng.uniform(-2, 2, size)
    lower, upper = -rng.random(size), np.where(rng.random(size) < 0.3, np.inf, rng.random(size))
    return matrix.tocsr(), 10 * rng.standard_normal(2 * size), Bounds(lower, upper)


@pytest.mark.parametrize("size", [5, 120])
@pytest.mark.parametrize(
    ("form", "options"),
    [(form, {}) for form in (*FORMS, "2-point", "3-point", "cs")]
    + [("sparse", {"preconditioner": kind}) for kind in ("jacobi", "block-jacobi", "direct", "amg", None)]
    + [("sparse", {"x_scale": 1.0}), ("sparse", {"method": "arc"}), ("dense", {"second_order": True})],
)
def test_linear_fits_agree_with_lsq_linear(form, options, size):
    matrix, data, bounds = linear_fit(size, size)
    expected = lsq_linear(matrix.toarray(), data, (bounds.lb, bounds.ub), method="bvls", tol=1e-14)
    jac = fenced(lambda x: FORMS[form](matrix), bounds) if form in FORMS else form
    result = its.least_squares(
        fenced(lambda x: matrix @ x - data, bounds), np.ones(size), jac, bounds=(bounds.lb, bounds.ub),
        jac_sparsity=None if form in FORMS else matrix, **options,
    )  # fmt: skip
    assert result.success and result.cost == pytest.approx(expected.cost, rel=1e-10)
    assert_array_equal(result.active_mask, expected.active_mask)


@pytest.mark.parametrize("shape", [(4, 9), (30, 80), (60, 20)])
@pytest.mark.parametrize("fits", [True, False])
def test_nonnegative_fits_with_too_few_data_or_no_residual(shape, fits):
    rng = np.random.default_rng(shape[0])
    matrix = rng.random(shape)
    data = matrix @ np.maximum(rng.standard_normal(shape[1]), 0) + (
        0 if fits else 5 * rng.standard_normal(shape[0])
    )
    result = its.least_squares(
        lambda x: matrix @ x - data, np.zeros(shape[1]), lambda x: matrix, bounds=(0, np.inf)
    )
    assert result.success and result.cost == pytest.approx(
        0.5 * nnls(matrix, data)[1] ** 2, rel=1e-9, abs=1e-20
    )


def decay(p):
    return p[0] * np.exp(-p[1] * TIMES) + p[2] - (3 * np.exp(-1.5 * TIMES) + 0.5 + 0.01 * np.sin(50 * TIMES))


@pytest.mark.parametrize("jac", ["2-point", "3-point"])
@pytest.mark.parametrize("loss", ["linear", "soft_l1"])
@pytest.mark.parametrize("width", [0.0, 1e-13, 1e-7, 1.0])
def test_a_bound_that_holds_is_the_same_as_a_constant(width, loss, jac):
    bounds = Bounds([0, 1.2 - width, -np.inf], [np.inf, 1.2, np.inf])
    result = its.least_squares(fenced(decay, bounds), [0, 0, 0], jac, bounds=bounds, loss=loss)
    expected = its.least_squares(lambda p: decay([p[0], 1.2, p[1]]), [1, 0], loss=loss)
    assert result.success and result.cost == pytest.approx(expected.cost, rel=1e-9)
    assert_allclose(result.x, [expected.x[0], 1.2, expected.x[1]], rtol=1e-6)


def test_an_amplitude_may_rest_on_zero():
    bounds = Bounds([0, 0.5, -np.inf], [np.inf, 3, np.inf])
    result = its.least_squares(
        fenced(lambda p: p[0] * np.exp(-p[1] * TIMES) + p[2] - TIMES, bounds), [1, 1, 0], bounds=bounds
    )
    assert result.success and result.x[0] == 0 and result.x[2] == pytest.approx(2)


def test_infinite_bounds_give_the_same_bits():
    assert_array_equal(
        its.least_squares(decay, [1, 1, 0], bounds=(-np.inf, np.inf)).x, its.least_squares(decay, [1, 1, 0]).x
    )


def test_a_sparse_fit_resumes_after_every_step(tmp_path):
    case = itrace_problems.load("nonnegative-deblur", 20)

    def fit(**options):
        return its.least_squares(case.residuals, case.x0, case.jacobian, bounds=case.bounds, **options)

    expected = fit()
    for budget in range(expected.nit):
        fit(checkpoint=tmp_path / "run", maxiter=budget)
    assert expected.success and expected.active_mask.any()
    assert_array_equal(fit(checkpoint=tmp_path / "run").x, expected.x)
