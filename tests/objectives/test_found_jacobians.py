"""Sparse Jacobians from an operator, and from residuals that come with no pattern."""

import math

import numpy as np
import pytest
import scipy.sparse
from fits import broyden, broyden_jacobian
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds
from scipy.sparse.linalg import aslinearoperator
from slow_problems import PoseGraph

import itrace_sparse as its


@pytest.fixture(scope="module")
def graph():
    graph = PoseGraph(400, 0, 0)
    graph.pattern = graph.jac(graph.x0 + np.random.default_rng(0).normal(0, 0.1, graph.x0.size)) != 0
    graph.best = its.least_squares(graph.fun, graph.x0, graph.jac)
    return graph


def fit(graph, form, **options):
    jac = (lambda x: aslinearoperator(graph.jac(x))) if form == "operator" else form
    return its.least_squares(graph.fun, graph.x0, jac, **options)


def test_an_operator_is_factored(graph):
    result = fit(graph, "operator")
    assert (result.success, result.method, result.preconditioner) == (True, "Levenberg-Marquardt", "direct")
    assert result.cost == pytest.approx(graph.best.cost, rel=1e-8)
    assert result.nhev < 300
    assert hasattr(result.jac, "rmatvec")
    assert not fit(graph, "operator", preconditioner=None, maxhev=900).success


@pytest.mark.parametrize("choice", ["direct", "block-jacobi", "amg"])
def test_a_named_preconditioner_takes_an_operator(choice):
    result = its.least_squares(
        broyden, -np.ones(400), lambda x: aslinearoperator(broyden_jacobian(x)), preconditioner=choice
    )
    assert result.success and result.cost < 1e-20 and result.preconditioner == choice


@pytest.mark.parametrize("scheme", ["2-point", "3-point"])
def test_residuals_alone_take_few_more_calls_than_with_their_pattern(graph, scheme):
    result, told = fit(graph, scheme), fit(graph, scheme, jac_sparsity=graph.pattern)
    assert result.success and result.cost == pytest.approx(graph.best.cost, rel=1e-7)
    assert result.nfev <= told.nfev + 200
    assert isinstance(result.jac, np.ndarray)
    assert_allclose(result.jac, graph.jac(result.x).toarray(), atol=1e-4)


@pytest.mark.parametrize("form", ["2-point", "cs", "operator"])
def test_a_coupling_that_sets_in_late_is_never_lost(form):
    """A chain is pulled straight. Beyond a level far from the start, a few springs tie it to itself."""
    size = 600
    links = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(size - 1, size), format="csr")
    near, far = np.array([50, 170, 333]), np.array([420, 590, 20])

    def fun(x):
        gaps = x[near] + x[far] - 3
        return np.r_[20 * (links @ x), 0.1 * (x - 5), np.where(gaps.real > 0, gaps, 0) ** 2]

    def jac(x):
        slopes = 2 * np.maximum(x[near] + x[far] - 3, 0)
        springs = scipy.sparse.csr_array(
            (np.r_[slopes, slopes], (np.r_[0:3, 0:3], np.r_[near, far])), (3, size)
        )
        return scipy.sparse.vstack([20 * links, 0.1 * scipy.sparse.eye_array(size), springs], format="csr")

    given = (lambda x: aslinearoperator(jac(x))) if form == "operator" else form
    result, expected = (its.least_squares(fun, np.zeros(size), way) for way in (given, jac))
    assert result.success and result.preconditioner == "direct"
    assert result.cost == pytest.approx(expected.cost, rel=1e-6)
    assert result.nfev < 2 * size


def test_the_search_stays_inside_the_box():
    bounds = Bounds(np.where(np.arange(400) % 50 == 0, -1, -1.2), -1.0)

    def inside(x):
        assert ((bounds.lb <= x) & (x <= bounds.ub)).all()
        return broyden(x) + np.cos(np.arange(400)) + 2

    result, expected = (
        its.least_squares(inside, -np.ones(400), way, bounds) for way in ("2-point", broyden_jacobian)
    )
    assert result.success and result.cost == pytest.approx(expected.cost, rel=1e-6)
    assert result.nfev < 400


def test_a_dense_jacobian_costs_a_few_calls_more():
    matrix = np.random.default_rng(0).normal(size=(320, 310))
    result = its.least_squares(lambda x: matrix @ x - 1, np.zeros(310), maxiter=0)
    assert 311 <= result.nfev <= 315
    assert_allclose(result.jac, matrix, atol=1e-6)


@pytest.mark.parametrize("form", ["2-point", "operator"])
def test_resuming_after_every_step(graph, form, tmp_path):
    expected = fit(graph, form, ftol=1e-6)
    assert expected.success and expected.nit > 1
    for budget in range(expected.nit):
        fit(graph, form, ftol=1e-6, maxiter=budget, checkpoint=tmp_path / "run")
    result = fit(graph, form, ftol=1e-6, checkpoint=tmp_path / "run")
    assert_array_equal(result.x, expected.x)
    assert (result.nfev, result.nhev) == (expected.nfev, expected.nhev)


@pytest.mark.parametrize("scheme", ["2-point", "cs"])
def test_a_curved_row_gains_an_entry_late(scheme):
    def residuals(x):
        excess = x[1] + x[2] - 3
        return np.r_[x[0], x[1:] - 5, x[0] ** 2 + 10 * excess * (excess.real > 0)]

    result = its.least_squares(residuals, np.zeros(400), scheme)
    assert result.success
    assert result.cost == pytest.approx((700 / 201) ** 2 + (70 / 201) ** 2 / 2, rel=1e-6)


def test_the_search_retreats_from_a_variable_of_tiny_units():
    result = its.least_squares(
        lambda x: np.r_[math.exp(x[0] / 1e-9) - 2, x[1:] - 2], np.r_[1e-9, np.ones(400)]
    )
    assert result.success
    assert result.x[0] == pytest.approx(1e-9 * math.log(2))
