"""The front door for least squares, beside scipy's."""

from functools import partial

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from fits import FORMS, START, decay, decay_jacobian, valley
from helpers import laplacian
from numpy.testing import assert_allclose, assert_array_equal
from routes import fit_routes, routes
from scipy.fft import dct, idct
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import itrace_problems
import itrace_sparse as its

DENSE = LinearOperator((900, 900), partial(dct, norm="ortho"), partial(idct, norm="ortho"), dtype=float)

LOSSES = ["linear", "soft_l1", "huber", "cauchy", "arctan"]


iterative_routes = routes(lambda route: route.door == "solve" and route.uses_products)


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("form", [*FORMS, "2-point", "3-point", "cs"])
def test_agrees_with_scipy(loss, form):
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15}
    expected = scipy.optimize.least_squares(decay, START, decay_jacobian, loss=loss, f_scale=0.3, **tight)
    jac = form if isinstance(form, str) else lambda b: form(decay_jacobian(b))
    result = its.least_squares(decay, START, jac, loss=loss, f_scale=0.3)
    assert result.success
    assert_allclose(result.x, expected.x, rtol=1e-5)
    assert result.cost == pytest.approx(expected.cost, rel=1e-10)
    assert_array_equal(result.fun, decay(result.x))
    assert_allclose(result.jac @ np.eye(3), decay_jacobian(result.x), atol=1e-6)
    assert result.optimality == np.abs(result.grad).max() < 1e-4


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
def test_a_start_at_which_every_residual_is_an_outlier(loss):
    truth = 1.5 * np.sin(np.linspace(0, 20, 1000))
    blur = scipy.sparse.eye_array(1000) - 0.2 * laplacian(1000)
    result = its.least_squares(
        lambda x: np.tanh(blur @ x) - np.tanh(blur @ truth),
        np.zeros(1000),
        lambda x: scipy.sparse.diags_array(1 - np.tanh(blur @ x) ** 2) @ blur,
        loss=loss,
        f_scale=0.1,
    )
    assert_allclose(result.x, truth, atol=1e-8)
    assert result.nit < 30


def test_scipys_arguments():
    costs = []
    result = its.least_squares(
        lambda b, c, *, d: c * d * decay(b),
        START,
        lambda b, c, *, d: c * d * decay_jacobian(b),
        args=(2,),
        kwargs={"d": 3},
        bounds=(-np.inf, np.inf),
        method="trf",
        tr_solver="lsmr",
        x_scale=[1, 2, 3],
        loss=lambda z: [z, np.ones_like(z), np.zeros_like(z)],
        callback=lambda intermediate_result: costs.append(intermediate_result.cost),
    )
    assert costs[-1] == result.cost == pytest.approx(36 * its.least_squares(decay, START).cost)


def test_budgets_and_counts():
    calls = []

    def counted(x):
        calls.append(x)
        return valley(x)

    result = its.least_squares(counted, [-1.2, 1], max_nfev=4)
    assert (result.status, result.nfev) == (its.Status.MAX_EVALUATIONS, len(calls))
    assert result.nfev == 4 + 2 * result.njev
    assert "max_nfev" in result.message
    for budget in range(3, 12):
        result = its.least_squares(valley, [-1.2, 1], maxfev=budget)
        assert result.nfev == budget
        assert_array_equal(result.fun, valley(result.x))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"bounds": (1, 0)}, "index 0 are crossed"),
        ({"loss": "l1"}, "loss"),
        ({"f_scale": 0}, "f_scale"),
        ({"x_scale": -1}, "x_scale"),
        ({"x_scale": [1, 2]}, "x_scale"),
        ({"jac": "5-point"}, "jac"),
        ({"jac": lambda b: np.ones((3, 40))}, r"\(40, 3\) was expected"),
        ({"jac_sparsity": np.ones((4, 3))}, "jac_sparsity"),
        ({"preconditioner": "ilu"}, "preconditioner"),
        (
            {"fun": DENSE.dot, "x0": np.ones(900), "jac": lambda b: DENSE, "preconditioner": "direct"},
            "as a matrix",
        ),
        ({"jac": lambda b: aslinearoperator(decay_jacobian(b)), "method": "trace"}, "itrace"),
        ({"max_nfevs": 3}, "Did you mean 'max_nfev'"),
        ({"fun": lambda b: 1j * b}, "complex"),
        ({"fun": lambda b: []}, "empty"),
        ({"fun": lambda b: np.ones((2, 2 + (b[0] != 1)))}, r"\(2, 3\), but had \(2, 2\)"),
        ({"x0": [np.nan]}, "x0"),
    ],
)
def test_refusals(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        its.least_squares(**{"fun": decay, "x0": START} | options)


@pytest.mark.parametrize("term", ["2-point", lambda x, w: [[-1.8 * w[1]]]])
def test_second_order_term_mends_a_large_residual(term):
    """At the minimiser 5, Gauss-Newton converges only at the rate 0.9."""
    arguments = (
        lambda x: [x[0] - 4, -0.9 * (x[0] - 5) ** 2 + x[0] - 6],
        [6.0],
        lambda x: [1, 10 - 1.8 * x[0]],
    )
    plain, full = (
        its.least_squares(*arguments, gtol=1e-9, residual_hessian=choice) for choice in (None, term)
    )
    assert_allclose(full.x, 5)
    assert full.nit <= 8 < plain.nit


@fit_routes
def test_one_unknown(route):
    result = route.fit(
        lambda x: [x[0] - 30, x[0] ** 2 - 900], 1.0, lambda x: scipy.sparse.csr_array([[1], [2 * x[0]]])
    )
    assert_allclose(result.x, [30])


@iterative_routes
def test_saddle(route):
    arguments = (lambda x: [x[0], x[1] ** 2 - 1], [1.0, 0], lambda x: np.diag([1, 2 * x[1]]))
    assert route.fit(*arguments).cost == pytest.approx(0.5)
    assert route.fit(*arguments, second_order=True).cost < 1e-20


def test_deblurring():
    case, rng = itrace_problems.load("deblur", 64), np.random.default_rng(0)
    direction = rng.normal(size=64**2)
    change = (case.residuals(case.x0 + 1e-7 * direction) - case.residuals(case.x0 - 1e-7 * direction)) / 2e-7
    assert_allclose(case.jacobian(case.x0) @ direction, change, atol=1e-7)
    result = its.least_squares(case.residuals, case.x0, case.jacobian)
    assert result.success
    assert np.linalg.norm(result.x - case.truth) < 0.5 * np.linalg.norm(case.x0 - case.truth)
