"""Residuals and Jacobians as user code hands them over."""

import gc
import weakref

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from fits import FORMS, START, broyden, broyden_jacobian, decay, decay_jacobian
from numpy.testing import assert_allclose, assert_array_equal
from routes import fit_routes, routes
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import itrace_problems
import itrace_sparse as its
from itrace_sparse.linalg.threads import Team
from itrace_sparse.objectives.jacobians import SparseJacobian

iterative_routes = routes(lambda route: route.door == "solve" and route.uses_products)


@pytest.mark.parametrize("threads", [1, 3])
def test_sparse_products_match_scipy(threads):
    rng = np.random.default_rng(0)
    rows, columns = np.repeat(np.arange(100_000), 9), rng.integers(3000, size=900_000)
    matrix = scipy.sparse.csr_array((rng.normal(size=900_000), (rows, columns)))
    jacobian, weights, v = (
        SparseJacobian(matrix, None, Team(threads)),
        rng.random(100_000),
        rng.normal(size=3000),
    )
    assert len(jacobian.pattern.spans) > 1
    assert_allclose(jacobian.transposed_product(weights), matrix.T @ weights, atol=1e-11)
    assert_allclose(jacobian.normal_product(weights, v), matrix.T @ (weights * (matrix @ v)), atol=1e-10)
    assert_allclose(jacobian.column_squares(None), (matrix * matrix).sum(axis=0))


@fit_routes
@pytest.mark.parametrize("failure", [np.nan, its.EvaluationError])
@pytest.mark.parametrize("exact", [True, False])
def test_trial_outside_the_domain(route, failure, exact):
    def fun(x):
        if x[0] <= 0 and failure is its.EvaluationError:
            raise failure
        return np.log(x) if x[0] > 0 else [failure]

    parameters = its.Parameters(initial_radius=100)
    result = route.fit(
        fun, [10.0], np.reciprocal if exact else "2-point", parameters=parameters, loss="arctan", f_scale=9
    )
    assert result.history["contractions"].any()
    assert_allclose(result.x, 1)


@fit_routes
def test_failures(route):
    assert "fun" in route.fit(lambda x: [np.nan], [1.0], lambda x: [0.0]).message
    assert "jac" in route.fit(lambda x: x, [1.0], lambda x: [np.nan]).message
    wrong = route.fit(lambda x: x, [1.0], lambda x: [-1.0])
    assert wrong.status is its.Status.NO_PROGRESS
    assert wrong.nfev < 150


@iterative_routes
def test_robust_loss_with_an_operator(route):
    times = np.arange(5.0)
    matrix = np.column_stack([times, np.ones(5)])

    def vectors_only(function):
        return lambda v: function(v) if v.ndim == 1 else pytest.fail("not a vector")

    operator = LinearOperator((5, 2), vectors_only(matrix.dot), vectors_only(matrix.T.dot), dtype=float)
    assert_allclose(
        route.fit(lambda x: matrix @ x - (2 * times + 1), [0, 0], lambda x: operator, loss="huber").x, [2, 1]
    )


@iterative_routes
def test_an_operator_that_follows_the_last_evaluation(route):
    state = {}

    def fun(x):
        state["jacobian"] = broyden_jacobian(x).toarray()
        return broyden(x)

    following = LinearOperator(
        (50, 50), lambda v: state["jacobian"] @ v, lambda u: u @ state["jacobian"], dtype=float
    )
    options = {"max_memory": 0, "parameters": its.Parameters(initial_radius=1e3), "maxiter": 8}
    x0 = np.linspace(-1, 1.4, 50)
    expected = route.fit(broyden, x0, lambda x: aslinearoperator(broyden_jacobian(x).toarray()), **options)
    assert expected.history["contractions"].any()
    assert_allclose(route.fit(fun, x0, lambda x: following, **options).x, expected.x, rtol=1e-8)


@fit_routes
@pytest.mark.parametrize("form", [*FORMS[:2], None])
def test_shared_buffers(route, form):
    residuals, matrix = np.empty(40), form and form(np.ones((40, 3)))

    def fun(b):
        residuals[:], b[:] = decay(b), np.nan
        return residuals

    def jac(b):
        (matrix.data.reshape(40, 3) if scipy.sparse.issparse(matrix) else matrix)[:] = decay_jacobian(b)
        b[:] = np.nan
        return matrix

    def fresh(b):
        return jac(b).copy()

    result, expected = (
        route.fit(f, START, j if form else "2-point") for f, j in ((fun, jac), (decay, fresh))
    )
    assert_array_equal(result.x, expected.x)
    assert not np.shares_memory(result.fun, residuals)


def as_operator(matrix):
    """In older scipy, what aslinearoperator returns forms a cycle with its own adjoint."""
    return scipy.sparse.linalg.LinearOperator(matrix.shape, matrix.dot, matrix.T.dot, dtype=float)


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, as_operator])
def test_old_jacobians_are_freed(form):
    case, made, alive = itrace_problems.load("deblur", 20), [], []

    def jac(x):
        jacobian = form(case.jacobian(x))
        made.append(weakref.ref(jacobian))
        objects = gc.get_objects() if len(made) == 40 else []  # isinstance would trip on a dead proxy
        alive.append(sum(issubclass(type(o), SparseJacobian) for o in objects))
        return jacobian

    gc.collect()
    gc.disable()
    try:
        assert its.least_squares(case.residuals, case.x0, jac, gtol=0, maxiter=50).nit == 50
        assert sum(reference() is not None for reference in made) <= 1
        assert max(alive) <= 3
    finally:
        gc.enable()
