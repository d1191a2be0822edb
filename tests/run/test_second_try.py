"""A small problem that L-BFGS leads astray is solved as Newton's steps alone solve it."""

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_array_equal
from scipy.special import expit

import itrace_sparse as its
from itrace_sparse.run import driver
from itrace_sparse.status import Stop

TIMES = np.arange(1.0, 16)
SIZES = 700 / (1 + np.exp(5 - 0.75 * TIMES)) ** 0.8 + 20 * np.sin(5 * TIMES)


def growth_misfit(p):
    return p[0] * (1 + np.exp(p[1] - p[2] * TIMES)) ** (-1 / p[3]) - SIZES


@np.errstate(all="ignore")
def growth(p):
    """Richards's curve, which has plateaus."""
    e, misfit = np.exp(p[1] - p[2] * TIMES), growth_misfit(p)
    shape = (1 + e) ** (-1 / p[3])
    slope = -p[0] * shape / p[3] * e / (1 + e)
    jacobian = np.array([shape, slope, -slope * TIMES, p[0] * shape * np.log1p(e) / p[3] ** 2])
    return misfit @ misfit, 2 * jacobian @ misfit


def price(p):
    """Two of its zeros are regular. The third ends a narrow, curved valley."""
    x, y = p
    misfit = np.array([2 * x**3 * y - y**3, 6 * x - y * y + y])
    return misfit @ misfit, 2 * misfit @ [[6 * x * x * y, 2 * x**3 - 3 * y * y], [6, 1 - 2 * y]]


def fit(**options):
    return its.minimize(growth, [50.0, 10, 1, 1], jac=True, **options)


def crawl(**options):
    return its.minimize(price, [1.0, 5], jac=True, bounds=[(-50, 50)] * 2, **options)


def test_a_plateau_is_not_the_end():
    least = 2 * scipy.optimize.least_squares(growth_misfit, [700, 5, 0.75, 1.25]).cost
    assert fit(hess="lbfgs", maxfev=1000).fun > 100 * least
    result = fit()
    assert result.success and result.fun == pytest.approx(least) and result.nfev < 1000


def test_a_crawl_is_cut_short():
    assert not crawl(hess="lbfgs", maxfev=1000).success
    result = crawl()
    assert result.success and result.fun < 1e-24 and result.nfev < 500


@pytest.mark.parametrize("run", [fit, crawl])
def test_its_answer_counts_as_one_step(run):
    seen = []
    result, newton = run(callback=seen.append), run(hess="2-point")
    assert_array_equal(result.x, newton.x)
    assert_array_equal(result.x, seen[-1])
    assert result.method == newton.method and len(seen) == result.nit
    history = result.history
    assert history["fun"][-1] == result.fun == history["fun"].min()
    assert result.nfev == history["nfev"][-1] >= history["nfev"][-2] + newton.nfev


@pytest.mark.parametrize("run", [fit, crawl])
def test_budgets_and_checkpoints_reach_into_it(run, tmp_path):
    whole = run()
    cut = run(maxfev=whole.nfev - 10, checkpoint=tmp_path / "run")
    assert cut.status is its.Status.MAX_EVALUATIONS and cut.nfev <= whole.nfev - 10
    assert cut.fun == whole.history["fun"][-2]
    resumed, finished = (run(checkpoint=tmp_path / "run") for _ in range(2))
    assert resumed.success and (resumed.nit, resumed.nfev) == (whole.nit, whole.nfev)
    assert_array_equal(resumed.x, whole.x)
    assert finished.success and finished.fun <= whole.fun


def test_a_resumed_run_tries_from_its_first_start(tmp_path):
    paused = crawl(maxfev=30, checkpoint=tmp_path / "run")
    resumed = its.minimize(price, paused.x, jac=True, bounds=[(-50, 50)] * 2, checkpoint=tmp_path / "run")
    assert resumed.success and not paused.success
    assert_array_equal(resumed.x, crawl().x)


def test_jobs_that_are_too_short_for_it_go_on_without(tmp_path, monkeypatch):
    def out_of_time(*_):
        raise Stop(its.Status.MAX_TIME)

    due = crawl().nit - 1
    monkeypatch.setattr(driver, "second_try", out_of_time)
    jobs = [crawl(checkpoint=tmp_path / "run", maxfev=500) for _ in range(3)]
    assert [job.nit for job in jobs[:2]] == [due, due]
    assert jobs[2].nit > due and jobs[2].fun < jobs[1].fun


def test_a_true_failure_stands_and_costs_little_more():
    features, calls = np.random.default_rng(0).normal(size=(40, 3)), []
    signed = np.sign(features @ [1, -2, 0.5])[:, np.newaxis] * features

    def loss(w):
        calls.append(w)
        return np.logaddexp(0, -signed @ w).sum(), -expit(-signed @ w) @ signed

    result = its.minimize(loss, np.zeros(3), jac=True)
    assert result.status is its.Status.NO_MINIMUM and result.fun == result.history["fun"][-1]
    assert result.nfev == len(calls) < result.history["nfev"][-1] + 400
