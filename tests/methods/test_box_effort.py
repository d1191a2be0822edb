"""Box steps from products alone, singular subproblems, and budgets that end inside a step."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse.linalg
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds

import itrace_sparse as its


def blur(size, width):
    rng, line = np.random.default_rng(size), np.arange(size)
    matrix = np.exp(-0.5 * ((line[:, np.newaxis] - line) / width) ** 2)
    matrix[matrix < 1e-12] = 0
    spikes = np.where(rng.random(size) < 0.05, 1 + rng.random(size), 0)
    return matrix, matrix @ spikes + 1e-3 * rng.normal(size=size)


def least_cost(matrix, data):
    return 0.5 * scipy.optimize.nnls(matrix, data, maxiter=100 * data.size)[1] ** 2


def deconvolve(matrix, data, hess=None, **options):
    def cost(x):
        return 0.5 * (misfit := matrix @ x - data) @ misfit, misfit @ matrix

    return its.minimize(
        cost,
        np.zeros(matrix.shape[1]),
        jac=True,
        hess=hess,
        hessp=lambda x, p: (matrix @ p) @ matrix,
        **options,
    )


@pytest.mark.parametrize("width", [4, 7])
def test_a_factored_fit_that_is_numerically_singular(width):
    matrix, data = blur(400, width)
    sparse = scipy.sparse.csr_array(matrix)
    result = its.least_squares(
        lambda x: sparse @ x - data, np.zeros(400), lambda x: sparse, bounds=(0, np.inf)
    )
    assert result.success and result.nhev < 1500
    assert result.cost == pytest.approx(least_cost(matrix, data), rel=1e-6)


def test_products_alone_solve_an_underdetermined_fit():
    rng = np.random.default_rng(0)
    matrix = rng.random((60, 200)) * np.geomspace(1, 1e-2, 60)[:, np.newaxis]
    data = matrix @ (rng.random(200) < 0.05) + 0.01 * rng.normal(size=60)
    result = deconvolve(matrix, data, bounds=Bounds(0, np.inf))
    assert result.success and result.nhev < 1000
    assert result.fun == pytest.approx(least_cost(matrix, data), rel=1e-8)
    assert result.history["nhev"][1] < 20  # the first step is not polished


def test_steps_stay_short_while_f_refutes_the_model():
    matrix, data = blur(80, 2)

    def penalised(x):
        excess = np.maximum(matrix @ x - 1, 0)
        misfit = matrix @ x - data
        return 0.5 * (misfit @ misfit + 1e4 * excess @ excess + 1e-3 * x @ x), (
            misfit + 1e4 * excess
        ) @ matrix + 1e-3 * x

    def hessp(x, p):
        return ((1 + 1e4 * (matrix @ x > 1)) * (matrix @ p)) @ matrix + 1e-3 * p

    options = {"jac": True, "bounds": Bounds(0, 2)}
    result = its.minimize(penalised, np.zeros(80), hessp=hessp, preconditioner=None, **options)
    peer = scipy.optimize.minimize(penalised, np.zeros(80), method="L-BFGS-B", tol=1e-15, **options)
    assert result.success and result.fun <= peer.fun * (1 + 1e-9)
    assert result.nfev + result.nhev < 400 and np.median(np.diff(result.history["nhev"])) <= 8


@pytest.mark.parametrize("bounds", [None, Bounds(0, np.inf)])
@pytest.mark.parametrize(
    "options", [{}, {"metric": np.ones(120), "preconditioner": lambda r: r}], ids=["plain", "shifted"]
)
@pytest.mark.parametrize(
    ("hess", "budget", "count"), [(None, "maxhev", "nhev"), ("2-point", "maxfev", "nfev")]
)
def test_a_budget_that_ends_inside_a_step_keeps_its_gain(hess, budget, count, options, bounds):
    matrix, data = blur(120, 2)
    options = {"preconditioner": None, "bounds": bounds, "hess": hess} | options
    history = deconvolve(matrix, data, maxiter=7, **options).history
    last = np.argmax(np.diff(history[count]))  # the start of the dearest step
    limit = int(0.2 * history[count][last] + 0.8 * history[count][last + 1])
    result = deconvolve(matrix, data, **{budget: limit}, **options)
    assert not result.success and budget in result.message and result[count] <= limit
    assert result.nit == last + 1
    assert history["fun"][last] - result.fun > 0.1 * (history["fun"][last] - history["fun"][last + 1])
    assert_array_equal(result.jac, (matrix @ result.x - data) @ matrix)


def test_time_that_ends_inside_a_step(monkeypatch):
    curvatures, now = np.geomspace(1, 1e4, 500), [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def hessp(x, p):
        now[0] += 1
        return curvatures * p

    result = its.minimize(
        lambda x: x @ (0.5 * curvatures * x - 1), np.zeros(500), jac=lambda x: curvatures * x - 1,
        hessp=hessp, preconditioner=None, parameters=its.Parameters(initial_radius=1e3), max_time=2.5,
    )  # fmt: skip
    assert result.status is its.Status.MAX_TIME and result.nit == 1 and result.fun < 0


@pytest.mark.parametrize("pause", [{"maxiter": 3}, {"maxhev": 45}], ids=str)
def test_a_paused_run_goes_on_along_the_unbroken_path(pause, tmp_path):
    matrix, data = blur(120, 2)
    options = {"preconditioner": None, "bounds": Bounds(0, np.inf)}
    assert not deconvolve(matrix, data, checkpoint=tmp_path / "run", **pause, **options).success
    result = deconvolve(matrix, data, checkpoint=tmp_path / "run", **options)
    assert result.success
    assert_array_equal(result.x, deconvolve(matrix, data, **options).x)


@pytest.mark.parametrize("products", [10, 30])
def test_the_step_on_the_face_is_tried_if_a_budget_ends_before_it_is_bent(products):
    matrix, data = blur(40, 2)
    data = data + matrix[20]
    result = deconvolve(matrix, data, bounds=Bounds(0, 0.1), maxhev=products)
    assert result.status is its.Status.MAX_PRODUCTS and result.fun < 0.9 * 0.5 * data @ data


def test_jobs_that_are_shorter_than_a_step_still_get_further(monkeypatch, tmp_path):
    slopes, now = np.geomspace(1, 1e2, 500), [0.0]
    monkeypatch.setattr("time.perf_counter", lambda: now[0])

    def product(p):
        now[0] += 1
        return slopes * p

    matrix = scipy.sparse.linalg.LinearOperator((500, 500), product, product, dtype=float)
    options = {"preconditioner": None, "x_scale": 1.0, "checkpoint": tmp_path / "run", "max_time": 40}
    costs = [
        its.least_squares(lambda x: slopes * x - 1, np.zeros(500), matrix, **options).cost for _ in range(3)
    ]
    assert costs[0] > costs[1] > costs[2]


@pytest.mark.parametrize("given", [True, False])
def test_products_alone_use_a_scaling_of_the_columns(given):
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(400, 300)) * np.geomspace(1, 1e-4, 300)
    data = matrix @ np.clip(rng.normal(size=300), 0, 1) + 1e-3 * rng.normal(size=400)
    result = deconvolve(
        matrix, data, bounds=Bounds(0, np.inf), metric=(matrix**2).sum(axis=0) if given else None
    )
    assert result.success and result.nhev < (300 if given else 700)
    assert result.fun == pytest.approx(least_cost(matrix, data), rel=1e-8)
