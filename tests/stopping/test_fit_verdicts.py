"""When a fit ends, and as what."""

import numpy as np
import pytest
from fits import DATA, FORMS, START, TIMES, decay, decay_jacobian, valley, valley_jacobian
from numpy.testing import assert_allclose
from routes import fit_routes
from scipy.sparse.linalg import aslinearoperator

import itrace_sparse as its


@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
def test_each_tolerance_ends_the_run(name):
    loose, tight = (
        its.least_squares(decay, START, decay_jacobian, loss="cauchy", **{name: t}) for t in (1e-2, 1e-9)
    )
    assert loose.status is tight.status is its.Status.SUCCESS
    assert loose.nit < tight.nit
    assert name != "gtol" or tight.optimality <= 1e-9


def test_ftol_is_not_fooled_by_a_small_radius():
    parameters = its.Parameters(initial_radius=1e-12)
    assert_allclose(
        its.least_squares(lambda x: x - 1000, [1.0], ftol=1e-8, xtol=1e-8, parameters=parameters).x, 1000
    )


@fit_routes
@pytest.mark.parametrize("form", [*FORMS[:2], None])
def test_degenerate_fit(route, form):
    matrix = np.column_stack([TIMES, TIMES, 0 * TIMES, TIMES**0])
    result = route.fit(
        lambda x: matrix @ x - DATA, [1.0, 2, 7, 1], (lambda x: form(matrix)) if form else "2-point"
    )
    assert result.success
    assert_allclose([result.x[:2].sum(), result.x[3]], np.polyfit(TIMES, DATA, 1), rtol=1e-6)
    assert result.x[2] == 7


@fit_routes
@pytest.mark.parametrize("exact", [True, False])
def test_scales(route, exact):
    def fit(fun, jac, x0):
        result = route.fit(fun, x0, jac if exact else "2-point")
        assert result.success
        return result

    for x0 in (1e-9, 1e-30):
        assert_allclose(fit(lambda x: x - 3, np.ones_like, [x0]).x, 3)
    assert_allclose(fit(lambda x: x - 1e6, np.ones_like, [0.0]).x, 1e6)
    assert fit(lambda x: x, np.ones_like, [0.0]).nit == 0
    for c in (1e-12, 1e12):
        assert_allclose(
            fit(lambda x, c=c: c * valley(x), lambda x, c=c: c * valley_jacobian(x), [-1.2, 1]).x, 1
        )
    steep = fit(lambda x: [np.exp(x[0]) - 2, x[1] - 1], lambda x: np.diag([np.exp(x[0]), 1]), [60.0, 5])
    assert_allclose(steep.x, [np.log(2), 1], rtol=1e-6)
    assert fit(decay, decay_jacobian, fit(decay, decay_jacobian, START).x).nit <= (1 if exact else 8)


@pytest.mark.parametrize("rate", [3, 4])
@pytest.mark.parametrize("form", [np.asarray, aslinearoperator])
@pytest.mark.parametrize("options", [{}, {"x_scale": 1.0}, {"x_scale": 1.0, "gtol": 1e-6}])
@pytest.mark.filterwarnings("ignore:overflow encountered in (exp|multiply)")
def test_a_vanishing_amplitude_is_no_false_success(rate, form, options):
    t = np.linspace(0, 10, 30)
    result = its.least_squares(
        lambda p: p[0] * np.exp(p[1] * t) - 2 * np.exp(t / 3),
        [1, rate],
        lambda p: form(np.column_stack([np.exp(p[1] * t), p[0] * t * np.exp(p[1] * t)])),
        maxiter=500,
        **options,
    )
    assert result.success
    assert result.cost < 1e-10


@pytest.mark.parametrize("exact", [True, False])
def test_a_fit_whose_answer_is_zero(exact):
    matrix = np.vander(TIMES, 2)
    left_over = DATA - matrix @ np.linalg.lstsq(matrix, DATA)[0]
    result = its.least_squares(
        lambda p: matrix @ p - left_over, [0, 0], (lambda p: matrix) if exact else "2-point"
    )
    assert result.success
    assert_allclose(result.x, 0, atol=1e-6)
    assert result.nit < 20
