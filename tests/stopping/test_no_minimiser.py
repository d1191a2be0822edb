"""Runs with nothing to find end early and say so. Those that only look alike do not."""

import numpy as np
import pytest
import scipy.sparse
from helpers import quadratic, separable
from numpy.testing import assert_allclose
from routes import one_door
from scipy.special import expit

import itrace_sparse as its

TIMES = np.linspace(0, 2, 21)


def logistic(features, labels):
    signed = labels[:, np.newaxis] * features
    return its.minimize(
        lambda w: np.logaddexp(0, -signed @ w).sum(),
        np.zeros(features.shape[1]),
        jac=lambda w: -expit(-signed @ w) @ signed,
        hess=lambda w: signed.T * (expit(signed @ w) * expit(-signed @ w)) @ signed,
    )


@pytest.mark.parametrize("overlap", ["none", "in part", "everywhere"])
def test_separable_data(overlap):
    rng = np.random.default_rng(0)
    features = rng.normal(size=(60, 4))
    labels = np.sign(features @ [1, -2, 0.5, 1]) if overlap == "none" else rng.choice([-1.0, 1.0], 60)
    if overlap == "in part":  # one feature occurs in a single class
        features[:, 3] = (labels > 0) & (rng.random(60) < 0.3)
    result = logistic(features, labels)
    assert result.status is (its.Status.SUCCESS if overlap == "everywhere" else its.Status.NO_MINIMUM)
    assert result.nit < 100
    assert result.success or "regularisation" in result.message


@one_door
@pytest.mark.parametrize("limit", [0, 5])
def test_an_exponential_asymptote(route, limit):
    result = route(separable(lambda x: limit + np.exp(-x), lambda x: -np.exp(-x), lambda x: np.exp(-x), 0.0))
    assert result.status is its.Status.NO_MINIMUM
    assert result.nit < 100


@pytest.mark.parametrize("jac", ["2-point", "cs"])
def test_a_valley_that_ends_at_infinity(jac):
    """A saturating curve fits a straight line ever better as its rate goes to zero."""
    data = 3 * TIMES + 0.4 * TIMES**2
    result = its.least_squares(lambda p: p[0] * (1 - np.exp(-p[1] * TIMES)) + p[2] - data, [5, 1, 0], jac)
    assert result.status in (its.Status.NO_MINIMUM, its.Status.NO_PROGRESS) or result.cost < 1e-3
    line = np.polyval(np.polyfit(TIMES, data, 1), TIMES)
    assert result.cost < 1.01 * np.square(line - data).sum() / 2


@pytest.mark.parametrize("jac", ["2-point", "cs"])
def test_a_step_does_not_wipe_out_the_model(jac):
    years = np.arange(1900, 2001.0, 4)
    data = 40 * np.exp(0.013 * (years - 1900))
    result = its.least_squares(lambda p: p[0] * np.exp(p[1] * years) - data, [1, 0.02], jac)
    assert result.success
    assert result.x[1] == pytest.approx(0.013)


@pytest.mark.parametrize("jac", ["2-point", "cs"])
def test_a_peak_that_starts_outside_the_data(jac):
    data = 2 * np.exp(-(((TIMES - 1) / 0.3) ** 2)) + 1

    def fit(model, start):
        return its.least_squares(lambda p: model(p) - data, start, jac)

    wide = fit(lambda p: p[0] * np.exp(-(((TIMES - p[1]) / p[2]) ** 2)) + p[3], [1, 30, 0.5, 0])
    assert not wide.success or wide.cost < 1e-20
    lost = fit(lambda p: p[0] * np.exp(-(((TIMES - p[1] - 1e6) / 0.3) ** 2)), [1, 2])
    assert lost.status is its.Status.NO_MINIMUM


def test_a_start_where_the_gradient_has_underflowed():
    def run(centre):
        def well(x):
            return -np.exp(-np.sum((x - centre) ** 2))

        return its.minimize(well, [60.0, 60.0], jac=lambda x: -2 * (x - centre) * well(x))

    assert run(np.array([-50, 500])).status is its.Status.NO_MINIMUM


@one_door
@pytest.mark.parametrize("centre", [0, 3])
def test_a_flat_minimiser_is_one(route, centre):
    case = separable(
        lambda x: (x - centre) ** 4,
        lambda x: 4 * (x - centre) ** 3,
        lambda x: 12 * (x - centre) ** 2,
        [1.0, 2],
    )
    result = route(case)
    assert result.success
    assert_allclose(result.x, centre, atol=1e-7)


@one_door
def test_a_minimum_that_is_attained_on_a_half_line(route):
    def excess(x):
        return np.maximum(x - 2, 0)

    case = separable(lambda x: excess(x) ** 3, lambda x: 3 * excess(x) ** 2, lambda x: 6 * excess(x), 7.0)
    assert route(case).success
    case.x0 = np.array([1.0])
    assert route(case).success


def test_the_origin_is_not_taken_for_the_end_of_a_steep_slope():
    result = its.solve(
        separable(lambda x: x**4 - x**2, lambda x: 4 * x**3 - 2 * x, lambda x: 12 * x**2 - 2, 1e10)
    )
    assert (result.success, result.fun) == (True, pytest.approx(-0.25))


@pytest.mark.parametrize("preconditioner", ["direct", "amg"])
@pytest.mark.parametrize("imbalance", [1.0, 1e-3])
def test_a_floating_body_under_a_net_load(imbalance, preconditioner):
    rng, size = np.random.default_rng(0), 400
    links = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size))
    stiffness = (links.T @ scipy.sparse.diags_array(rng.uniform(0.1, 1, size - 1)) @ links).tocsr()
    balanced = stiffness @ rng.standard_normal(size)
    assert its.solve(quadratic(stiffness, balanced), preconditioner=preconditioner).success
    result = its.solve(quadratic(stiffness, balanced + imbalance), preconditioner=preconditioner, maxiter=200)
    assert not result.success


@pytest.mark.parametrize("size", [1000, 40_000])
def test_a_beam_is_solved_or_said_to_be_beyond_double_precision(size):
    bending = scipy.sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, -1, -2], shape=(size, size))
    load = np.full(size, float(size) ** -4)
    result = its.solve(quadratic((bending.T @ bending).tocsr(), -load), preconditioner="direct")
    least = -0.5 * np.sum(np.cumsum(np.cumsum(load)) ** 2)
    assert result.success == (result.fun == pytest.approx(least, rel=1e-3, abs=0)) == (size == 1000)
