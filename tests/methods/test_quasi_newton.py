"""Runs that are given a gradient and no Hessian."""

import math
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from boxes import planted_quadratic
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, rosen, rosen_der

import itrace_problems
import itrace_sparse as its

both_ways = pytest.mark.parametrize("hess", [None, "lbfgs"])


class Inversion:
    """Smooth readings of exp(x) with a smoothing prior: dense, nonlinear and ill-conditioned."""

    def __init__(self, size=200):
        t, rng = np.linspace(0, 1, size), np.random.default_rng(0)
        self.kernel = np.exp(-(((rng.random((25, 1)) - t) / 0.08) ** 2)) * (300 / size)
        self.data = self.kernel @ np.exp(np.sin(7 * t)) + 0.1 * rng.normal(size=25)
        slopes = np.diff(np.eye(size), axis=0)
        self.prior = 0.05 * size * slopes.T @ slopes + np.eye(size) / size
        self.x0, self.values = np.zeros(size), []

    def __call__(self, x):
        misfit = self.kernel @ np.exp(x) - self.data
        self.values.append(0.5 * (misfit @ misfit + x @ self.prior @ x))
        return self.values[-1], np.exp(x) * (misfit @ self.kernel) + self.prior @ x

    def hess(self, x):
        jacobian, misfit = self.kernel * np.exp(x), self.kernel @ np.exp(x) - self.data
        return jacobian.T @ jacobian + np.diag(misfit @ jacobian) + self.prior

    def least(self, **options):
        return its.minimize(self, self.x0, jac=True, hess=self.hess, method="trace", **options).fun

    def calls_to_reach(self, value):
        assert min(self.values) <= value
        return 1 + np.argmax(np.array(self.values) <= value)


def lbfgsb(fun, x0, bounds, calls):
    options = {"ftol": 0, "gtol": 0, "maxfun": calls}
    return scipy.optimize.minimize(fun, x0, jac=True, bounds=bounds, method="L-BFGS-B", options=options)


@both_ways
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_the_units_of_f_do_not_matter(hess, scale):
    result = its.minimize(
        lambda x: scale * rosen(x), [-1.2, 1], jac=lambda x: scale * rosen_der(x), hess=hess
    )
    assert result.success and result.method.startswith("L-BFGS") and result.njev < 90
    assert_allclose(result.x, 1, atol=1e-10)


@both_ways
@pytest.mark.parametrize("size", [2, 9, 70])
def test_planted_answers_in_a_box(hess, size):
    for seed in range(3):
        case = planted_quadratic(seed, size)
        case.hess = hess
        result = its.solve(case)
        assert result.success
        assert_allclose(result.x, case.answer, atol=1e-6)


def test_a_quadratic_takes_as_many_gradients_as_it_has_eigenvalues():
    curvatures = np.repeat(np.geomspace(1, 1e3, 12), 5)
    result = its.minimize(
        lambda x: (x @ (0.5 * curvatures * x - 1), curvatures * x - 1), np.zeros(60), jac=True, rtol=1e-9
    )
    assert result.success and result.njev <= 12 + 6 and result.nhev == 0 and result.method == "L-BFGS"
    assert_allclose(result.x, 1 / curvatures, rtol=1e-7)


@pytest.mark.parametrize("bounds", [None, Bounds(-0.7, 0.8)])
@pytest.mark.parametrize("calls", [30, 150])
def test_an_inversion_takes_fewer_gradients_than_lbfgsb(bounds, calls):
    theirs, ours = Inversion(), Inversion()
    lbfgsb(theirs, theirs.x0, bounds, calls)
    its.minimize(ours, ours.x0, jac=True, bounds=bounds, maxfev=calls)
    assert ours.calls_to_reach(min(theirs.values[:calls])) <= 0.9 * calls


@pytest.mark.parametrize("form", ["preconditioner", "metric", "matrix"])
def test_the_prior_as_the_first_matrix_makes_counts_level(form):
    counts = []
    for size in (100, 400):
        case = Inversion(size)
        prior = scipy.sparse.csr_array(case.prior)
        options = {
            "preconditioner": {"preconditioner": np.linalg.inv(case.prior)},
            "metric": {"metric": prior},
            "matrix": {"preconditioner": its.Cholesky(prior)},
        }[form]
        result = its.minimize(case, case.x0, jac=True, **options)
        counts.append(case.calls_to_reach((1 + 1e-8) * (least := Inversion(size).least())))
        assert result.success and result.fun == pytest.approx(least, rel=1e-9)
    assert max(counts) < 1.3 * min(counts) < 150

    box = Bounds(-0.7, 0.8)
    result = its.minimize(case := Inversion(400), case.x0, jac=True, bounds=box, **options)
    assert result.success and result.fun == pytest.approx(case.least(bounds=box), rel=1e-9)


@pytest.mark.parametrize("option", ["metric", "preconditioner"])
def test_a_diagonal_first_matrix_undoes_units(option):
    units, case = np.geomspace(1e-5, 1e5, 60), Inversion(60)

    def scaled(y):
        value, gradient = case(y / units)
        return value, gradient / units

    given = {option: units**-2 if option == "metric" else units**2}
    result = its.minimize(scaled, case.x0, jac=True, bounds=Bounds(-0.7 * units, 0.8 * units), **given)
    assert result.success and result.njev < 250
    assert result.fun == pytest.approx(case.least(bounds=Bounds(-0.7, 0.8)), rel=1e-9)


@pytest.mark.parametrize("name", ["poisson", "plastic-torsion"])
def test_a_sparse_hessian_is_found_and_counts_stay_level(name):
    counts = []
    for side in (50, 100):
        problem = itrace_problems.load(name, side)
        bounds = getattr(problem, "bounds", None)
        result = its.minimize(problem.fun, problem.x0, jac=problem.jac, bounds=bounds, rtol=1e-6)
        assert result.success and result.method.startswith("L-BFGS, then I-TRACE")
        assert result.preconditioner in ("direct", "amg")
        counts.append(result.njev)
    assert counts[1] < min(1.5 * counts[0], 160)


def test_lbfgs_by_name_looks_for_no_matrix():
    problem = itrace_problems.load("torsion", 40)
    result = its.minimize(problem.fun, problem.x0, jac=problem.jac, hess="lbfgs", rtol=1e-6)
    assert result.success and (result.method, result.nhev) == ("L-BFGS", 0)


@pytest.mark.parametrize(
    "options", [{"maxiter": 60}, {"maxhev": 100}, {"method": "arc"}, {"preconditioner": "direct"}], ids=str
)
def test_options_that_were_written_for_newtons_steps_get_them(options):
    default, newton = (
        its.minimize(rosen, np.zeros(6), jac=rosen_der, hess=hess, **options) for hess in (None, "2-point")
    )
    assert "L-BFGS" not in default.method and default.nit > 5
    assert_array_equal(default.x, newton.x)


def test_iterations_are_kept_for_newtons_steps():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0]
    hessian = (turn * np.geomspace(1e-5, 1, 200)) @ turn.T

    def solve(hess):
        return its.minimize(
            lambda x: (x @ (0.5 * hessian @ x - 1), hessian @ x - 1),
            np.zeros(200),
            jac=True,
            hess=hess,
            maxiter=130,
        )

    assert solve("lbfgs").status is its.Status.MAX_ITERATIONS
    result = solve(None)
    assert result.success and result.fun == pytest.approx(-np.linalg.solve(hessian, np.ones(200)).sum() / 2)


@pytest.mark.parametrize("options", [{"method": "arc"}, {"parameters": its.Parameters.paper(2)}])
def test_lbfgs_goes_with_no_other_method(options):
    with pytest.raises(ValueError, match="2-point"):
        its.minimize(rosen, np.zeros(3), jac=rosen_der, hess="lbfgs", **options)


@both_ways
def test_no_verdict_rests_on_the_pairs(hess):
    """The first steps see only stiff directions, and then predict nothing for the soft one."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(20, 20)))[0]
    hessian, answer = (turn * np.append(np.linspace(1, 2, 19), 1e-9)) @ turn.T, 30 * turn[:, -1] + 1
    result = its.minimize(
        lambda x: 1 + 0.5 * (x - answer) @ hessian @ (x - answer),
        np.zeros(20),
        jac=lambda x: hessian @ (x - answer),
        hess=hess,
    )
    assert result.success and result.nhev and result.fun < 1 + 1e-9


def test_the_verdict_costs_less_than_the_steps():
    result = its.minimize(case := Inversion(), case.x0, jac=True)
    assert result.success and result.njev < 2 * case.calls_to_reach(result.fun * (1 + 1e-10))


@both_ways
def test_saddles_are_left_with_true_curvature(hess):
    result = its.minimize(
        lambda x: np.cos(x).sum(), [0.0, 1.0], jac=lambda x: -np.sin(x), hess=hess, second_order=True
    )
    assert result.success and result.fun == pytest.approx(-2) and result.min_curvature > 0


@both_ways
def test_a_wrong_gradient_fails_quickly(hess):
    result = its.minimize(lambda x: x @ x, np.ones(5), jac=lambda x: -2 * x, hess=hess)
    assert not result.success and "check_derivatives" in result.message and result.nfev < 300


@pytest.mark.parametrize("bounds", [None, Bounds(-0.7, 0.8)])
@pytest.mark.parametrize("fault", ["single", "single as double", "noise"])
def test_inexact_gradients(fault, bounds):
    case, rng = Inversion(80), np.random.default_rng(0)

    def inexact(x):
        value, gradient = case(x)
        if fault == "single":
            return np.float32(value), gradient.astype(np.float32)
        if fault == "single as double":
            return float(np.float32(value)), gradient.astype(np.float32).astype(float)
        return value * (1 + 1e-9 * rng.normal()), gradient + 1e-6 * rng.normal(size=x.size)

    result = its.minimize(inexact, case.x0, jac=True, bounds=bounds)
    assert result.success and result.njev < 500
    assert case(result.x)[0] == pytest.approx(case.least(bounds=bounds), rel=1e-5)


def test_the_pairs_keep_to_max_memory():
    curvatures, peaks = np.geomspace(1e-4, 1, 20_000), []
    for pairs in (4, 4, 24):  # the first run loads the kernels
        tracemalloc.start()
        result = its.minimize(
            lambda x: (x @ (0.5 * curvatures * x - 1), curvatures * x - 1),
            0 * curvatures,
            jac=True,
            hess="lbfgs",
            maxiter=40,
            max_memory=2 * pairs * curvatures.nbytes,
        )
        peaks.append(tracemalloc.get_traced_memory()[1] / curvatures.nbytes)
        tracemalloc.stop()
        assert result.nit == 40
    assert peaks[1] < 8 + 25 and peaks[2] - peaks[1] == pytest.approx(40, abs=2)


@pytest.mark.parametrize("memory", [None, 16 * 60 * 5])
@pytest.mark.parametrize(
    "options", [{}, {"bounds": Bounds(-0.7, 0.8), "metric": np.linspace(1, 2, 60)}], ids=["free", "box"]
)
def test_resuming_gives_the_same_bits(options, memory, tmp_path):
    def solve(**more):
        return its.minimize(Inversion(60), np.zeros(60), jac=True, max_memory=memory, **options, **more)

    expected = solve()
    for pause in (1, 3, 10, 25):
        assert solve(checkpoint=tmp_path / "run", maxiter=pause).nit == pause
    for budget in (expected.nfev - 70, expected.nfev - 5):  # within the verdict
        assert not solve(checkpoint=tmp_path / "run", maxfev=budget).success
    result = solve(checkpoint=tmp_path / "run")
    assert_array_equal(result.x, expected.x)
    assert result.success and (result.nit, result.njev) == (expected.nit, expected.njev)


@pytest.mark.parametrize("width", [1e4, 1e20])
def test_wide_bounds_do_not_fling_the_first_step(width):
    result = its.minimize(
        lambda x: math.exp(x[0]) - 2 * x[0], [0.0], jac=lambda x: np.exp(x) - 2, bounds=[(-width, width)]
    )
    assert result.success and result.x[0] == pytest.approx(math.log(2)) and result.method.startswith("L-BFGS")


def test_a_checkpoint_leaves_an_ample_limit_its_newton_steps(tmp_path):
    result = its.minimize(rosen, np.zeros(10), jac=rosen_der, maxiter=50, checkpoint=tmp_path / "run")
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


def test_noise_is_measured_when_the_iterations_call_for_newtons_steps():
    case, rng = Inversion(80), np.random.default_rng(0)

    def noisy(x):
        value, gradient = case(x)
        return value, gradient + 1e-7 * rng.normal(size=x.size)

    result = its.minimize(noisy, case.x0, jac=True, maxiter=120)
    assert result.success and result.fun == pytest.approx(case.least(), rel=1e-8)


def test_lbfgs_takes_the_steps_again_when_a_matrix_is_given_up(monkeypatch):
    monkeypatch.setattr("itrace_sparse.preconditioners.hessian_source._MOST_OVERRUNS", -1)
    problem = itrace_problems.load("poisson", 50)
    result = its.minimize(problem.fun, problem.x0, jac=problem.jac, rtol=1e-6)
    assert result.success and result.method == "L-BFGS" and 20 < result.nhev < 60
