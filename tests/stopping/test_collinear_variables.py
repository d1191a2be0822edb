"""Directions that no Hessian resolves, and gradients that are not f's."""

import numpy as np
import pytest
from fits import START, decay, decay_jacobian
from scipy.optimize import rosen, rosen_der
from scipy.special import expit

import itrace_sparse as its


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("span", [100, 5000])
def test_a_trend_in_unix_time(span, exact):
    shares = np.linspace(0, 1, 100)
    design, data = (
        np.column_stack([1.6e9 + span * shares, np.ones(100)]),
        shares + 0.1 * np.cos(np.arange(100) ** 2),
    )
    result = its.minimize(
        lambda p: 0.5 * np.sum((design @ p - data) ** 2),
        [0.0, 0.0],
        jac=lambda p: (design @ p - data) @ design,
        hess=(lambda p: design.T @ design) if exact else None,
        maxiter=300,
    )
    assert result.success or not exact
    assert not result.success or result.fun == pytest.approx(
        0.5 * np.polyfit(shares, data, 1, full=True)[1][0]
    )


def test_the_root_of_a_wrong_gradient_is_no_success():
    assert (
        its.minimize(rosen, [-1.2, 1], jac=lambda x: rosen_der(x) * [0, 1]).status is its.Status.NO_PROGRESS
    )
    assert not its.least_squares(decay, START, lambda b: decay_jacobian(b) * [1, 1, 0]).success


def test_a_class_that_one_feature_separates_without_a_hessian():
    rng = np.random.default_rng(3)
    design = np.column_stack([np.ones(200), rng.normal(size=200), np.arange(200) < 8])
    signed = design * np.where(design[:, 2], 1, rng.choice([-1, 1], 200))[:, np.newaxis]
    result = its.minimize(
        lambda w: np.logaddexp(0, -signed @ w).sum(), np.zeros(3), jac=lambda w: -expit(-signed @ w) @ signed
    )
    assert result.status is its.Status.NO_MINIMUM


def test_saturation_that_the_data_never_reach():
    doses = np.linspace(0, 5, 30)
    result = its.least_squares(lambda p: p[0] * doses / (p[1] + doses) - 2 * doses - 0.05 * doses**2, [1, 1])
    assert result.status is its.Status.NO_MINIMUM


@pytest.mark.parametrize("size", [1e-6, 1e-10, 1e-20, 1e-40])
@pytest.mark.parametrize("loss", ["linear", "soft_l1", "cauchy", "huber"])
def test_a_poor_x_scale_hides_no_direction_from_the_verdict(loss, size):
    """Two tiny, nearly equal columns together fit the data exactly. The start is the best fit with one."""
    times = np.linspace(0, 1, 20)
    data, wave = np.sin(3 * times), np.cos(20 * times)
    columns = np.column_stack([np.ones(20), wave, wave + 1e-4 * data])
    options = {"loss": loss, "f_scale": 0.3}
    best = its.least_squares(lambda x: columns[:, :2] @ x - data, [0, 0], lambda x: columns[:, :2], **options)
    matrix, start = columns * [1, size, size], np.append(best.x / [1, size], 0)
    result = its.least_squares(
        lambda x: matrix @ x - data, start, lambda x: matrix, x_scale=1.0, maxiter=60, **options
    )
    assert result.cost < 1e-10 if result.success else size < 1e-15


def test_scales_from_a_far_steeper_start_hide_no_direction_from_the_verdict():
    """The first steps fit one sample, with the amplitude alone."""
    times = np.arange(50.0, 130, 5)
    data = 0.0056 * np.exp(6181 / (times + 345))

    def jacobian(p):
        rate = 1 / (times + p[2])
        factors = np.column_stack([np.ones(times.size), p[0] * rate, -p[0] * p[1] * rate**2])
        return np.exp(p[1] * rate)[:, np.newaxis] * factors

    for start in [0.01, 10_000, 28] * np.exp(0.1 * np.random.default_rng(0).normal(size=(13, 3))):
        with np.errstate(all="ignore"):
            result = its.least_squares(
                lambda p: p[0] * np.exp(p[1] / (times + p[2])) - data, start, jacobian, maxiter=200
            )
        assert result.cost < (1e-10 if result.success else data @ data / 2)
