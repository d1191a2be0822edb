import numpy as np
import pytest
from helpers import quartic, rosenbrock
from scipy.optimize import rosen, rosen_der, rosen_hess, rosen_hess_prod

import itrace_sparse as its

X = np.array([-1.2, 1.1, 0.4, 2.0])


@pytest.mark.parametrize("scale", [1e-12, 1, 1e12])
@pytest.mark.parametrize("x", [X, np.zeros(4), np.ones(4), 1e-12 * X, 1e4 * X])
def test_right_derivatives_pass_and_wrong_ones_fail(scale, x):
    case = rosenbrock(x, scale)
    assert its.check_derivatives(case).ok
    assert not its.check_derivatives(case.fun, x, case.jac, lambda x: 1.001 * case.hess(x)).ok
    assert not its.check_derivatives(case.fun, x, lambda x: 1.001 * case.jac(x) + 1e-3 * scale).ok


@pytest.mark.parametrize("seed", range(20))
def test_one_wrong_entry_is_found(seed):
    case = quartic(seed)
    assert its.check_derivatives(case).ok
    report = its.check_derivatives(case.fun, case.x0, lambda x: case.jac(x) + 0.1 * np.eye(12)[seed % 12])
    assert "gradient is WRONG" in str(report)


def test_the_verdict_names_the_culprit():
    report = its.check_derivatives(rosen, X, rosen_der, lambda x: np.triu(rosen_hess(x)))
    assert not report.ok
    assert report.gradient_error < 1e-6 < 1e-3 < min(report.hessian_error, report.symmetry_error)
    assert "gradient is right" in str(report)
    assert "symmetry FAILS" in str(report)


def test_rounding_is_not_mistaken_for_an_error():
    assert its.check_derivatives(rosenbrock(X, offset=1e9)).ok
    assert its.check_derivatives(
        lambda x: np.float32(rosen(x)), X, lambda x: np.float32(rosen_der(x)), rosen_hess
    ).ok
    assert its.check_derivatives(lambda x: x.sum(), X, np.ones_like, lambda x: np.zeros((4, 4))).ok


def test_noise_is_not_passed_as_right():
    rng = np.random.default_rng(0)
    assert "could not be confirmed" in str(
        its.check_derivatives(lambda x: rosen(x) + 50 * rng.normal(), X, rosen_der)
    )


@pytest.mark.parametrize("size", [10, 100_000])
def test_cost_does_not_grow_with_size(size):
    calls = []
    x = np.random.default_rng(0).normal(size=size)
    report = its.check_derivatives(lambda x: calls.append(1) or rosen(x), x, rosen_der, hessp=rosen_hess_prod)
    assert report.ok
    assert len(calls) <= 25


def test_a_point_that_cannot_be_evaluated():
    with pytest.raises(ValueError, match="fun is not finite"):
        its.check_derivatives(lambda x: np.nan, X, rosen_der)


@pytest.mark.parametrize("jac", [None, "2-point", "3-point", "cs"])
def test_differences_are_no_gradient_to_check(jac):
    with pytest.raises(ValueError, match="gradient is required as jac"):
        its.check_derivatives(rosen, [1.0, 2.0], jac, rosen_hess)
