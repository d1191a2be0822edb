"""Metrics, and the subspace that joins one to a preconditioner."""

import numpy as np
import pytest
import scipy.sparse
from helpers import first_step, laplacian, model_at_start, problem, quadratic, symmetric
from numpy.testing import assert_allclose

import itrace_problems
import itrace_sparse as its
from itrace_sparse.linalg.metric import inner_product
from itrace_sparse.linalg.space import VectorSpace
from itrace_sparse.linalg.threads import Team
from itrace_sparse.preconditioners.given import preconditioner_for
from itrace_sparse.subspaces.shifted import ShiftedSubspace


def mass_matrix(size):
    return scipy.sparse.diags_array([1.0, 4.0, 1.0], offsets=[-1, 0, 1], shape=(size, size), format="csr") / 6


def metric_forms(size):
    mass, weights = mass_matrix(size), np.linspace(0.1, 5, size)
    dense = mass.toarray()
    return {
        "euclidean": ("euclidean", np.eye(size)),
        "weights": (weights, np.diag(weights)),
        "sparse diagonal": (scipy.sparse.diags_array(weights), np.diag(weights)),
        "consistent": (mass, dense),
        "dense": (dense, dense),
        "actions": (its.Metric(mass.dot, lambda r: np.linalg.solve(dense, r)), dense),
    }


@pytest.mark.parametrize("form", metric_forms(2))
@pytest.mark.parametrize("preconditioner", [None, "jacobi", "amg"])
def test_steps_and_stopping_use_the_metric(form, preconditioner):
    metric, mass = metric_forms(40)[form]
    hessian, gradient = laplacian(40).toarray(), np.cos(np.arange(40.0))
    options = {"metric": metric, "preconditioner": preconditioner}
    step, multiplier = first_step(hessian, gradient, 0.5, **options)
    assert step @ mass @ step == pytest.approx(0.25)
    assert_allclose((hessian + multiplier * mass) @ step, -gradient, atol=1e-10)
    result = its.solve(quadratic(hessian, gradient), gtol=1e-3, **options)
    assert result.optimality == pytest.approx(np.sqrt(result.jac @ np.linalg.solve(mass, result.jac)))
    assert result.optimality <= 1e-3


@pytest.mark.parametrize("matrix", [mass_matrix(30_000), laplacian(30_000) + 1e-6 * mass_matrix(30_000)])
def test_large_metrics_are_solved_accurately(matrix):
    metric = inner_product(matrix, VectorSpace(30_000, Team(1)))
    solution = np.random.default_rng(0).normal(size=30_000)
    assert_allclose(metric.solve(matrix @ solution), solution, atol=1e-8)


def test_an_indefinite_metric_is_refused():
    with pytest.raises(ValueError, match="not positive definite"):
        its.solve(quadratic(np.eye(2), [1, 1]), metric=np.array([[1.0, 2], [2, 1]]))
    result = its.solve(quadratic(np.eye(2), [1, 1]), metric=its.Metric(np.negative, np.negative))
    assert result.status is its.Status.BAD_PRECONDITIONER
    assert "metric" in result.message


@pytest.mark.parametrize("vectors", [4, 9, 24])
@pytest.mark.parametrize(("lowest", "radius"), [(0.05, 1e3), (-1, 3.0)])
def test_shifted_subspace_keeps_the_papers_conditions_through_restarts(vectors, lowest, radius):
    rng, size = np.random.default_rng(1), 80
    hessian, gradient = symmetric(rng, np.linspace(lowest, 9, size)), rng.normal(size=size)
    mass, case = mass_matrix(size), quadratic(hessian, gradient)
    model = model_at_start(case)
    metric = inner_product(mass, model.space)
    preconditioner = preconditioner_for(symmetric(rng, np.linspace(1, 2, size)), model, metric)
    subspace = ShiftedSubspace(model, metric, preconditioner, max_memory=16 * size * vectors)
    subspace.start(case.x0, gradient, 0.0)
    decreases = []
    while not subspace.exhausted:
        solution = subspace.solve_trust_region(radius)
        step = subspace.lift(solution)
        residual = gradient + hessian @ step + solution.multiplier * (mass @ step)
        dual_norm = np.sqrt(residual @ np.linalg.solve(mass.toarray(), residual))
        assert subspace.residual(solution).norm == pytest.approx(dual_norm, abs=1e-10)
        assert residual @ step == pytest.approx(0, abs=1e-9)
        assert solution.norm == pytest.approx(np.sqrt(step @ mass @ step))
        assert len(solution.coefficients) <= vectors
        decreases.append(solution.predicted_decrease)
        subspace.grow(solution)
    assert dual_norm < 1e-6
    assert np.diff(decreases).min() > -1e-10


def test_a_users_preconditioner_is_refreshed_at_each_point_and_multiplier():
    case = itrace_problems.load("double-well", 12)
    updates, points = [], [case.x0]

    class Exact:
        def update(self, x, multiplier):
            updates.append((x, multiplier))
            curvature = np.maximum(case.curvature(x), 0) + multiplier
            self.matvec = np.linalg.inv(case.grid.stiffness.toarray() + np.diag(case.metric * curvature)).dot

    result = its.solve(case, preconditioner=Exact(), rtol=1e-8, callback=points.append)
    assert result.success
    assert {x.tobytes() for x, _ in updates} == {x.tobytes() for x in points[:-1]}
    assert max(multiplier for _, multiplier in updates) > 0 == updates[-1][1]


def test_a_rebuilt_norm_does_not_disturb_the_radius():
    """A preconditioner that only changes its scale must leave the path as it is."""
    case = itrace_problems.load("double-well", 10)
    case, inverse = (
        problem(case.fun, case.jac, case.hess, case.x0),
        np.linalg.inv(case.grid.stiffness.toarray()),
    )

    class Drifting:
        scale = 1.0

        def update(self, x, multiplier):
            self.scale *= 16

        def matvec(self, r):
            return self.scale * (inverse @ r)

    steady, drifting = (its.solve(case, preconditioner=choice, rtol=1e-6) for choice in (inverse, Drifting()))
    assert_allclose(drifting.history["fun"], steady.history["fun"], rtol=1e-10)


@pytest.mark.parametrize("name", ["combustion", "double-well", "control"])
@pytest.mark.parametrize("variant", [{}, {"metric": None}])
def test_work_does_not_grow_with_the_mesh(name, variant):
    coarse, fine = (its.solve(itrace_problems.load(name, side), rtol=1e-6, **variant) for side in (40, 160))
    assert coarse.success and fine.success
    assert fine.nit <= coarse.nit + 3
    assert fine.nhev <= 1.5 * coarse.nhev


def test_a_large_stiff_metric_gets_our_factor_and_a_small_one_none_of_it(monkeypatch):
    for side, unused in ((145, "factor_symmetric"), (20, "cholesky")):
        matrix = itrace_problems.load("combustion", side).grid.stiffness
        space = VectorSpace(side**2, Team(1))
        truth = np.cos(np.arange(side**2))
        with monkeypatch.context() as patch:
            patch.setattr(f"itrace_sparse.linalg.metric.{unused}", None)
            assert_allclose(inner_product(matrix, space).solve(matrix @ truth), truth, atol=1e-10)
        with pytest.raises(ValueError, match="not positive definite"):
            inner_product(matrix - scipy.sparse.eye_array(side**2), space)


@pytest.mark.parametrize("entry", [np.nan, np.inf])
def test_a_coupling_that_is_not_finite_is_named(entry):
    metric = scipy.sparse.csr_array([[2.0, entry], [entry, 2.0]])
    with pytest.raises(ValueError, match="not finite"):
        its.minimize(lambda x: x @ x, np.ones(2), jac=lambda x: 2 * x, metric=metric)
