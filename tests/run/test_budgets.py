"""Tolerances and budgets end a run exactly."""

import time

import numpy as np
import pytest
from helpers import laplacian, quadratic, rosenbrock
from scipy.optimize import rosen, rosen_der, rosen_hess

import itrace_sparse as its

START = [-1.2, 1.0, 0.5]


SLOW = quadratic(laplacian(3000), np.ones(3000))  # its subproblems take hundreds of products


@pytest.mark.parametrize("tolerances", [{"gtol": 1e-2}, {"rtol": 1e-4}, {"gtol": 1e-9, "rtol": 1e-2}])
def test_run_stops_at_the_first_point_within_tolerance(tolerances):
    norms = its.solve(rosenbrock(), **tolerances).history["optimality"]
    tolerance = max(tolerances.get("gtol", 0), tolerances.get("rtol", 0) * norms[0])
    assert norms[-1] <= tolerance < norms[:-1].min()


@pytest.mark.parametrize(
    ("option", "count", "status"),
    [
        ("maxiter", "nit", its.Status.MAX_ITERATIONS),
        ("maxfev", "nfev", its.Status.MAX_EVALUATIONS),
        ("maxhev", "nhev", its.Status.MAX_PRODUCTS),
    ],
)
@pytest.mark.parametrize("hess", [rosen_hess, None])
def test_budgets_are_exact(option, count, status, hess):
    for budget in range(1, 15):
        result = its.minimize(rosen, START, jac=rosen_der, hess=hess, **{option: budget})
        assert (result.status, result.success, result[count]) == (status, False, budget)
        assert result.fun == rosen(result.x) == result.history["fun"].min()
        assert option in result.message


def test_time_limit_ends_a_subproblem(monkeypatch):
    ticks = iter(range(10**6))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    result = its.solve(SLOW, preconditioner=None, max_time=50)
    assert result.status is its.Status.MAX_TIME
    assert 0 < result.nhev <= 50
