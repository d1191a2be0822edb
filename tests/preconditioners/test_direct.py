"""Sparse factorisations as preconditioners."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.spatial
from helpers import assembled, laplacian, quadratic
from numpy.testing import assert_allclose, assert_array_equal

import itrace_problems
import itrace_sparse as its
from itrace_problems.gallery.grid import Grid
from itrace_sparse.linalg import threads
from itrace_sparse.linalg.cholesky import Factor, SparseCholesky, factor, factorisation, kernels
from itrace_sparse.preconditioners import multigrid

PLANE = Grid(20).stiffness


def counting(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *a, **k: calls.append(1) or original(*a, **k))
    return calls


def inverse_of(matrix, factors=None, block=1):
    factors = factors or SparseCholesky()
    factors.analyse(scipy.sparse.csr_array(matrix), lambda _: block)
    factors.factor()
    inverse = np.empty(matrix.shape)
    for unit, row in zip(np.eye(len(inverse)), inverse, strict=True):
        factors.solve(unit, row)
    return inverse


@pytest.mark.parametrize("block", [1, 2])
def test_the_solve_is_the_dense_one(block):
    assert_allclose(inverse_of(PLANE, block=block), np.linalg.inv(PLANE.toarray()), atol=1e-9)


@pytest.mark.parametrize("shift", [-0.3, -3.9, -4.0, -9.0])
def test_an_indefinite_matrix_gives_a_definite_inverse(shift):
    inverse = inverse_of(PLANE + shift * scipy.sparse.eye_array(400))
    assert_allclose(inverse, inverse.T, atol=1e-9 * np.abs(inverse).max())
    assert np.linalg.eigvalsh(inverse)[0] > 0


def test_the_analysis_outlasts_entries_that_come_and_go(monkeypatch):
    factors, analyses = SparseCholesky(), counting(monkeypatch, SparseCholesky, "_order")
    for dropped in (3, 7, 3, None, 7):
        matrix = PLANE.tolil()
        if dropped:
            matrix[dropped, dropped + 1] = matrix[dropped + 1, dropped] = 0
        assert_allclose(inverse_of(matrix.tocsr(), factors), np.linalg.inv(matrix.toarray()), atol=1e-9)
    assert len(analyses) == 2


@pytest.mark.parametrize("change", ["numbering", "contacts"])
def test_earlier_patterns_do_not_pile_up(change):
    kept, rng, plane = SparseCholesky(), np.random.default_rng(0), Grid(40).stiffness
    for _ in range(12):
        order, fresh = rng.permutation(1600), SparseCholesky()
        ties = scipy.sparse.csr_array((np.ones(200), order[:200], 2 * np.arange(101)), (100, 1600))
        matrix = scipy.sparse.csr_array(
            plane + ties.T @ ties if change == "contacts" else plane[order][:, order]
        )
        matrix.sort_indices()
        for factors in (kept, fresh):
            factors.analyse(matrix, lambda _: 1)
        assert kept.factor_work < 2.5 * fresh.factor_work
    kept.factor()
    kept.solve(matrix @ np.ones(1600), solution := np.empty(1600))
    assert_allclose(solution, 1)


@pytest.mark.parametrize("metric", [None, 1e-3])
@pytest.mark.parametrize("source", ["direct", "hessian", "matrix", "function"])
def test_an_indefinite_problem(metric, source):
    case = assembled("double-well", 40)
    given = {
        "hessian": its.Cholesky(),
        "matrix": its.Cholesky(Grid(40).stiffness),
        "function": its.Cholesky(case.hess),
    }
    result, again = (
        its.solve(case, preconditioner=given.get(source, source), metric=metric) for _ in range(2)
    )
    assert (result.success, result.preconditioner) == (True, "direct")
    assert result.fun == pytest.approx(its.solve(case, preconditioner=None).fun)
    assert_array_equal(result.x, again.x)


def test_a_singular_problem_does_not_drift():
    matrix = scipy.sparse.csr_array(Grid(60).free_stiffness())
    truth = np.random.default_rng(0).normal(size=3600)
    result = its.solve(quadratic(matrix, -matrix @ truth), preconditioner="direct")
    assert result.success
    assert np.ptp(result.x - truth) < 1e-6
    assert abs(result.x.mean()) < 100


def floating_truss(side, seed):
    """Bars between the points of a plane mesh, which has three rigid motions."""
    points = np.mgrid[:side, :side].reshape(2, -1).T + 0.5 * np.random.default_rng(seed).random((side**2, 2))
    triangles = scipy.spatial.Delaunay(points).simplices
    ends = np.c_[triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()]
    along = points[ends[:, 0]] - points[ends[:, 1]]
    columns = (2 * ends[:, :, np.newaxis] + np.arange(2)).ravel()
    strains = scipy.sparse.csr_array((np.c_[along, -along].ravel(), columns, 4 * np.arange(len(ends) + 1)))
    return strains.T @ strains


@pytest.mark.parametrize(("bodies", "side"), [(1, 30), (3, 15), (9, 8), (60, 5)])
def test_floating_bodies_are_solved_without_drift(bodies, side):
    for seed in range(3):
        parts = [floating_truss(side, [seed, body]) for body in range(bodies)]
        matrix = scipy.sparse.csr_array(scipy.sparse.block_diag(parts))
        load = matrix @ np.cos(np.arange(matrix.shape[0]))
        result = its.solve(quadratic(matrix, -load), preconditioner="direct")
        assert result.success, result.message
        assert result.nhev <= 10
        assert_allclose(matrix @ result.x, load, atol=1e-6)
        assert np.abs(result.x).max() < 10


@pytest.mark.parametrize("weighted", [False, True])
def test_steps_are_orthogonal_to_the_null_vectors_in_the_metric(weighted):
    matrix, rng = floating_truss(8, 0), np.random.default_rng(0)
    load, weights = matrix @ rng.normal(size=128), rng.uniform(0.1, 1, 128) if weighted else np.ones(128)
    result = its.solve(
        quadratic(matrix, -load), preconditioner="direct", metric=weights if weighted else None
    )
    roots = np.sqrt(weights)
    shortest = np.linalg.lstsq(matrix.toarray() / roots, load, rcond=1e-10)[0] / roots
    assert_allclose(result.x, shortest, atol=1e-7)


def test_floating_bodies_of_very_different_stiffness():
    body, truth = floating_truss(8, 0), np.cos(np.arange(256))
    matrix = scipy.sparse.csr_array(scipy.sparse.block_diag([1e-10 * body, 1e10 * body]))
    result = its.solve(quadratic(matrix, -matrix @ truth), preconditioner="direct")
    assert result.success
    assert_allclose(body @ (result.x - truth).reshape(2, -1).T, 0, atol=1e-6)


@pytest.mark.parametrize("curvature", ["hess", "hessp", "differences"])
@pytest.mark.parametrize("springs", [(1e-2, 1e-2), (1e-5, 1e-5), (1e-2, 0.0), (0.0, 0.0)])
def test_a_singular_matrix_serves_a_hessian_that_holds_its_null_vectors(springs, curvature):
    stiffness = scipy.sparse.csr_array(scipy.sparse.block_diag([floating_truss(10, seed) for seed in (0, 1)]))
    matrix = scipy.sparse.csr_array(stiffness + scipy.sparse.diags_array(np.repeat(springs, 200)))
    case = quadratic(matrix, -(load := matrix @ (5 + np.cos(np.arange(400)))))
    given = {"hess": {"hess": case.hess}, "hessp": {"hessp": lambda x, p: matrix @ p}}.get(curvature, {})
    result = its.minimize(
        case.fun, case.x0, jac=case.jac, preconditioner=its.Cholesky(1e3 * stiffness), rtol=1e-10, **given
    )
    assert result.success
    assert result.nit <= 10
    error = result.x - np.linalg.lstsq(matrix.toarray(), load, rcond=1e-10)[0]
    unheld = scipy.linalg.null_space(matrix.toarray(), rcond=1e-10)
    assert np.abs(error - unheld @ (error @ unheld)).max() < 1e-4
    # Any place along those is a minimiser, and differences know them to half the digits.
    assert np.abs(error).max() < (1e-3 if curvature == "differences" else 1e-4)


def test_a_vector_is_refused_by_its_shape():
    with pytest.raises(TypeError, match=r"has shape \(5,\)"):
        its.Cholesky(np.ones(5))


def test_null_vectors_are_not_magnified_and_go_with_their_matrix():
    matrix, factors = floating_truss(6, 0), SparseCholesky()
    inverse = inverse_of(matrix, factors)
    assert_allclose(inverse, inverse.T, atol=1e-9)
    assert 0 < np.linalg.eigvalsh(inverse)[0] < np.linalg.eigvalsh(inverse)[-1] < 100
    assert_allclose(matrix @ inverse @ matrix, matrix.toarray(), atol=1e-9)
    held = matrix + 1e-3 * scipy.sparse.eye_array(72)
    assert_allclose(inverse_of(held, factors), np.linalg.inv(held.toarray()), atol=1e-6)


def test_every_front_door():
    case, choice = quadratic(laplacian(500), np.ones(500)), {"preconditioner": "direct", "rtol": 1e-7}
    arguments = {"fun": case.fun, "x0": case.x0, "jac": case.jac, "hess": case.hess}
    assert its.minimize(**arguments, **choice).nhev <= 2
    assert scipy.optimize.minimize(**arguments, method=its.itrace, options=choice).nhev <= 2
    for given in ("direct", its.Cholesky(), its.Cholesky(PLANE @ PLANE)):
        fit = its.least_squares(
            lambda x: PLANE @ (x - 1), np.zeros(400), lambda x: PLANE, preconditioner=given
        )
        assert_allclose(fit.x, 1)


def test_a_factor_too_large_for_memory(monkeypatch):
    for module in (factor, factorisation):
        monkeypatch.setattr(module, "available_memory", lambda: 1000)
    case = itrace_problems.load("cantilever", 80)
    with pytest.raises(MemoryError, match=r"[\d,]+ rows and [\d,]+ entries .* MB.*preconditioner='amg'"):
        its.solve(case, preconditioner="direct")
    assert its.solve(case, rtol=1e-6).preconditioner == "amg"


@pytest.mark.parametrize("kind", [its.Cholesky, its.AMG])
def test_set_up_is_kept_while_the_matrix_is_and_changes_no_bit(kind, monkeypatch):
    builds = counting(monkeypatch, *((multigrid, "Hierarchy") if kind is its.AMG else (Factor, "compute")))
    matrix, kept = PLANE.copy(), kind()
    cases = [quadratic(matrix, np.sin(step * np.arange(400.0))) for step in (1, 2, 3)]
    results = [its.solve(case, preconditioner=kept).x for case in cases]
    assert len(builds) == 1
    assert_array_equal(results, [its.solve(case, preconditioner=kind()).x for case in cases])
    with ThreadPoolExecutor(3) as pool:
        assert_array_equal(
            list(pool.map(lambda case: its.solve(case, preconditioner=kept).x, cases)), results
        )
    matrix.setdiag(np.linspace(4, 40, 400))
    for twin in (kept, copy.deepcopy(kept), pickle.loads(pickle.dumps(kept))):
        assert_array_equal(
            its.solve(cases[0], preconditioner=twin).x, its.solve(cases[0], preconditioner=kind()).x
        )


def test_a_fit_keeps_its_analysis_and_changes_no_bit(monkeypatch):
    kept, analyses = its.Cholesky(), counting(monkeypatch, SparseCholesky, "_order")
    matrix = Grid(40).stiffness

    def fit(target, preconditioner, jacobian=matrix):
        start = np.zeros(jacobian.shape[1])
        return its.least_squares(
            lambda x: jacobian @ x - target, start, lambda x: jacobian, preconditioner=preconditioner
        ).x

    results = [fit(target, kept) for target in (1.0, 2.0)]
    assert len(analyses) == 1
    assert_array_equal(results[1], fit(2.0, its.Cholesky()))
    assert_allclose(PLANE @ fit(1.0, kept, PLANE), 1)
    assert its.solve(quadratic(PLANE, np.ones(400)), preconditioner=kept).success
    assert_array_equal(fit(1.0, kept), results[0])


def test_a_set_up_heeds_max_time_and_leaves_its_object_usable(monkeypatch):
    case, kept = quadratic(Grid(100).stiffness, np.ones(10_000)), its.Cholesky()
    with monkeypatch.context() as patch:
        jobs = counting(patch, kernels, "factor_fronts")
        patch.setattr(threads, "time", SimpleNamespace(perf_counter=lambda: np.inf if jobs else 0.0))
        assert its.solve(case, preconditioner=kept, max_time=1e6, threads=1).status == its.Status.MAX_TIME
    assert len(jobs) == 1
    assert_array_equal(its.solve(case, preconditioner=kept).x, its.solve(case, preconditioner="direct").x)


def test_held_unknowns_start_no_search_for_null_vectors(monkeypatch):
    searches = counting(monkeypatch, factorisation, "null_vectors")
    result = its.solve(quadratic(PLANE, np.ones(400)), bounds=(-9, 9), preconditioner="direct")
    assert result.success and result.active_mask.any() and not searches


def test_a_stiff_inclusion_starts_no_search_for_null_vectors(monkeypatch):
    """Its small pivot is a true one."""
    searches, chain = counting(monkeypatch, factorisation, "null_vectors"), laplacian(400)
    tie = scipy.sparse.csr_array(([1.0, -1.0], [200, 201], [0, 2]), (1, 400))
    matrix = chain + 1e9 * chain.diagonal().max() * tie.T @ tie
    exact = np.linalg.inv(matrix.toarray())
    assert_allclose(inverse_of(matrix), exact, atol=1e-2 * exact.max())
    assert not searches


def test_a_well_conditioned_fit_is_not_factored(monkeypatch):
    analyses, blurred = counting(monkeypatch, SparseCholesky, "_order"), itrace_problems.load("deblur", 50)
    chosen, plain = (
        its.least_squares(blurred.residuals, blurred.x0, blurred.jacobian, preconditioner=name)
        for name in ("auto", None)
    )
    assert chosen.success and chosen.nhev <= plain.nhev and not analyses
    stiff = Grid(50).stiffness
    assert (
        its.least_squares(lambda x: stiff @ x - 1, np.zeros(2500), lambda x: stiff).preconditioner == "direct"
    )


def test_a_users_preconditioner_can_have_the_hessian():
    case, assemblies = assembled("combustion", 20), []
    hess = case.hess
    case.hess = lambda x: assemblies.append(1) or hess(x)

    class Exact:
        def update(self, x, multiplier, hessian):
            assert (hessian != hess(x)).nnz == 0
            self.matvec = scipy.sparse.linalg.splu(hessian.tocsc()).solve

    result = its.solve(case, preconditioner=Exact(), rtol=1e-8)
    assert len(assemblies) == result.nit == result.nhev
