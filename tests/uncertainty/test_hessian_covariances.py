"""Covariances from a Hessian, given or of a problem."""

import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse as sp
from covariances import assert_matches, assert_sampled, by_singular_values, differences, network, quadratic
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, minimize
from scipy.sparse.linalg import aslinearoperator

import itrace_sparse as its

both_sizes = pytest.mark.parametrize("nodes", [8, 110], ids=["dense", "factored"])


@both_sizes
@pytest.mark.parametrize("form", [sp.coo_matrix, sp.csc_array, sp.csr_array.toarray, aslinearoperator])
def test_every_form_gives_one_answer(nodes, form):
    jacobian = network(nodes, 3, np.random.default_rng(0))
    covariance = its.covariance(form(sp.csr_array(jacobian.T @ jacobian)), np.zeros((nodes, 3)))
    assert covariance.variances.shape == (nodes, 3)
    assert_matches(covariance, truth := by_singular_values(jacobian)[0])
    assert_sampled(covariance, truth, 500)


def test_an_operator_in_any_units():
    rng = np.random.default_rng(0)
    jacobian = network(110, 3, rng) @ sp.diags_array(10 ** rng.uniform(-9, 9, 330))
    problem = quadratic(jacobian.T @ jacobian)
    assert_matches(its.covariance(problem, np.zeros(330)), *by_singular_values(jacobian))
    assert problem.products < 330


@both_sizes
def test_a_singular_hessian_names_its_gauge(nodes):
    rng = np.random.default_rng(0)
    parts = [network(2, 1, rng, anchored=False) for _ in range(nodes)]
    jacobian = sp.block_diag([*parts, network(nodes, 2, rng, False), network(9, 2, rng), [[0.0]]], "csr")
    jacobian = jacobian @ sp.diags_array(10 ** rng.uniform(-30, 30, jacobian.shape[1]))
    with pytest.warns(OptimizeWarning, match=f"not positive definite: {4 * nodes + 1} of"):
        covariance = its.covariance(jacobian.T @ jacobian)
    assert_matches(covariance, *by_singular_values(jacobian))


@both_sizes
@pytest.mark.parametrize("depth", [1e-12, 1e-3, 99.0])
def test_negative_curvature_is_refused(nodes, depth):
    jacobian = network(nodes, 3, np.random.default_rng(0), anchored=False)
    hessian = jacobian.T @ jacobian
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        its.covariance(hessian - depth * sp.diags_array(hessian.diagonal()))


@pytest.mark.parametrize("hess", ["matrix", "2-point", None])
def test_the_maximum_likelihood_of_a_normal_sample(hess):
    data = np.random.default_rng(0).normal(3, 2, 50)

    class Normal:
        x0 = (0.0, 0.0)  # the mean, and the logarithm of the deviation

        def fun(self, x):
            return data.size * x[1] + np.square(data - x[0]).sum() * np.exp(-2 * x[1]) / 2

        def jac(self, x):
            gaps = (data - x[0]) * np.exp(-x[1])
            return np.array([-gaps.sum() * np.exp(-x[1]), data.size - np.square(gaps).sum()])

        def matrix(self, x):
            by_mean, by_spread = self.jac(x)
            return [
                [data.size * np.exp(-2 * x[1]), -2 * by_mean],
                [-2 * by_mean, 2 * (data.size - by_spread)],
            ]

    problem = Normal()
    problem.hess = problem.matrix if hess == "matrix" else hess
    result = its.solve(problem)
    assert_matches(its.covariance(problem, result.x), np.diag([data.var(), 0.5]) / data.size, tolerance=1e-5)


def test_bounds_come_from_the_result_or_from_the_problem():
    hessian = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 0]])
    problem = quadratic(hessian, bounds=Bounds([1, -9, 1], [9, 9, 1]))
    result = its.solve(problem, np.full(3, 2.0))
    for arguments in ((problem, result), (problem, result.x), (hessian, result)):
        assert_matches(its.covariance(*arguments), np.diag([0, 0.5, 0]))


def test_a_wide_gauge_shows_in_single_precision():
    with pytest.warns(OptimizeWarning, match="5,000 of"):
        covariance = its.covariance((differences(5000).T @ differences(5000)).astype(np.float32))
    assert np.isinf(covariance.variances).all()


def test_an_unused_unknown_on_a_bound_is_not_hidden_by_another():
    result = OptimizeResult(x=np.zeros(3), jac=np.zeros(3), active_mask=[0, -1, -1], _fixed=[False] * 3)
    with pytest.warns(OptimizeWarning, match="singular"):
        assert its.covariance(np.diag([1, 0, np.inf]), result).variances == pytest.approx([1, np.inf, 0])
    with pytest.warns(OptimizeWarning, match="2 unknowns are held.*negative curvature"):
        its.covariance(np.diag([1, 0, -1]), result)


def test_differences_stay_inside_the_bounds_of_the_solve():
    def gradient(x):
        assert x[0] >= 0
        return np.array([1 + x[0], 4 * x[1]])

    problem = quadratic(
        np.eye(2), fun=lambda x: x[0] + x[0] ** 2 / 2 + 2 * x[1] ** 2, jac=gradient, hess=None
    )
    result = its.solve(problem, np.ones(2), bounds=Bounds([0, -9], 9))
    assert_matches(its.covariance(problem, result), np.diag([0, 0.25]))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((np.ones((3, 2)),), "must be square"),
        ((np.eye(2), np.zeros(3)), "shape"),
        (([[2, 1], [0, 2]],), "not symmetric"),
        (([[0, 1], [1, 0]],), "not positive definite"),
        (([[1, 0], [0, np.nan]],), "not finite in row 1"),
        ((quadratic(np.eye(2), bounds=Bounds(1, 2)), np.zeros(2)), "outside"),
        ((quadratic(np.eye(2)),), "needs the point x"),
        ((quadratic(np.eye(2), constraints={"type": "eq"}), np.zeros(2)), "constraints"),
        ((quadratic(np.eye(2), fun=lambda x: np.nan), np.zeros(2)), "not finite at x"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(ValueError, match=words):
        its.covariance(*arguments)


def test_a_gauge_that_barely_moves_an_unknown_still_frees_it():
    jacobian = np.array([[1, 1, 0, 0], [1e-10, 0, 1, 0], [0, 0, 0, 1]])  # null along (1, −1, −1e-10, 0)
    with pytest.warns(OptimizeWarning, match="singular"):
        assert its.covariance(jacobian.T @ jacobian).undetermined.tolist() == [True, True, True, False]


def _by_scipy(method, **options):
    hessian = np.array([[2.0, 1.0], [1.0, 2.0]])
    problem = SimpleNamespace(fun=lambda x: x @ hessian @ x / 2 - 3 * x.sum(), jac=lambda x: hessian @ x - 3)
    return hessian, problem, minimize(problem.fun, np.zeros(2), method=method, **options)


@pytest.mark.parametrize("method", ["L-BFGS-B", "TNC", "SLSQP"])
@pytest.mark.parametrize("bound", [(-9, 0.5), (0.5, 0.5)], ids=["active", "fixed"])
def test_bounds_that_a_result_of_scipy_does_not_name(method, bound):
    hessian, problem, result = _by_scipy(method, bounds=[bound, (-9, 9)])
    for source, prior in (hessian, None), (problem, None), (problem, 1.0):
        with pytest.warns(OptimizeWarning, match="gradient does not vanish"):
            its.covariance(source, result, prior=prior)


@pytest.mark.parametrize("method", ["BFGS", "SLSQP", "Nelder-Mead", "trust-constr"])
def test_a_free_result_of_scipy_draws_no_warning(method):
    hessian, problem, result = _by_scipy(method)
    with warnings.catch_warnings(action="error"):
        for source in hessian, problem:
            assert_matches(its.covariance(source, result), np.linalg.inv(hessian), tolerance=1e-6)


def test_the_constraints_of_slsqp_are_refused():
    with pytest.raises(ValueError, match="constraints"):
        its.covariance(np.eye(2), OptimizeResult(x=np.zeros(2), multipliers=np.ones(1)))
