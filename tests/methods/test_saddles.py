"""Saddle points, with and without `second_order`."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import problem, separable
from routes import every_route

import itrace_sparse as its


@every_route
@pytest.mark.parametrize(
    ("case", "lowest"),
    [
        (separable(np.cos, lambda x: -np.sin(x), lambda x: -np.cos(x), [0, 0]), -2),
        (
            problem(
                lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
                lambda x: [2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
                lambda x: np.diag([2, 12 * x[1] ** 2 - 4]),
                [1, 0],
            ),
            0,
        ),
    ],
)
def test_saddle(route, case, lowest):
    assert "first-order" in route(case).message
    result = route(case, second_order=True)
    assert result.success
    assert result.fun == pytest.approx(lowest, abs=1e-12)
    assert result.min_curvature > 0.4


def test_second_order_sees_a_soft_saddle_and_refuses_quasi_newton():
    case = problem(
        lambda x: 1e10 * x[0] ** 2 + (x[1] ** 2 - 1) ** 2,
        lambda x: [2e10 * x[0], 4 * x[1] * (x[1] ** 2 - 1)],
        lambda x: np.diag([2e10, 12 * x[1] ** 2 - 4]),
        [1, 0],
    )
    assert its.solve(case, second_order=True).fun < 1e-12
    case.hess = scipy.optimize.BFGS()
    with pytest.raises(ValueError, match="2-point"):
        its.solve(case, second_order=True)
