import os
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest.mock import Mock

import numpy as np
import pyamg
import pytest
import scipy.sparse as sp
from helpers import assembled, laplacian, model_at_start, problem, quadratic
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, lsq_linear
from scipy.sparse.linalg import spsolve

import itrace_problems
import itrace_sparse as its
from itrace_problems.gallery.grid import Grid
from itrace_sparse.linalg.metric import inner_product
from itrace_sparse.linalg.threads import Team
from itrace_sparse.preconditioners.builder import BuiltHierarchy
from itrace_sparse.preconditioners.multigrid import Multigrid

CLASSICAL, AGGREGATION = pyamg.ruge_stuben_solver, pyamg.smoothed_aggregation_solver
both = pytest.mark.parametrize("builder", [CLASSICAL, AGGREGATION])


def poisson(side):
    return Grid(side).stiffness


def signed_graph(size=200):
    """Indefinite, with couplings that cancel in classical interpolation."""
    upper = np.triu(np.random.default_rng(0).choice([-1.0, 0, 1], (size, size), p=[0.03, 0.95, 0.02]), 1)
    return sp.csr_array(upper + upper.T)


def wells(matrix):
    return problem(
        lambda x: 0.5 * x @ (matrix @ x) + 0.25 * np.sum(x**4) + x.sum(),
        lambda x: matrix @ x + x**3 + 1,
        lambda x: matrix + sp.diags_array(3 * x * x),
        np.zeros(matrix.shape[0]),
    )


def as_array(matrix, builder):
    hierarchy, columns = BuiltHierarchy(matrix, Team(1), builder, None), np.empty(matrix.shape)
    for unit, column in zip(np.eye(len(columns)), columns, strict=True):
        hierarchy.cycle(unit, column)
    return columns


@both
@pytest.mark.parametrize("has_metric", [True, False])
def test_products_hardly_grow_with_the_mesh(builder, has_metric):
    products = []
    for side, least in ((64, 23.26994), (256, 25.58684)):  # as scipy's trust-ncg finds them
        case = itrace_problems.load("double-well", side)
        result = its.solve(
            assembled("double-well", side),
            metric=case.metric if has_metric else None,
            preconditioner=its.AMG(builder=builder),
        )
        assert result.success
        assert result.fun == pytest.approx(least, abs=1e-5)
        products.append(result.nhev)
    assert products[1] < 1.6 * products[0] < 160


@pytest.mark.parametrize("coarse_solver", ["pinv", "splu"])
@pytest.mark.parametrize("levels", [1, 2, 10])
def test_the_cycle_is_pyamgs(coarse_solver, levels):
    matrix, builder = poisson(24), partial(CLASSICAL, coarse_solver=coarse_solver, max_levels=levels)
    rhs, out = np.cos(np.arange(576.0)), np.empty(576)
    BuiltHierarchy(matrix, Team(1), builder, None).cycle(rhs, out)
    assert_allclose(out, builder(sp.csr_matrix(matrix)).aspreconditioner() @ rhs, atol=1e-9)


HARD = {
    "negative": -poisson(8),
    "indefinite": poisson(8) - 2 * sp.eye_array(64),
    "signed": signed_graph(80),
    "fourth order": laplacian(60) @ laplacian(60) - 0.1 * sp.eye_array(60),
    "floating": sp.csgraph.laplacian(sp.eye_array(50, k=1) + sp.eye_array(50, k=-1)),
    "zero": sp.csr_array((20, 20)),
    "uneven": sp.diags_array(np.logspace(-20, 20, 6)),
    "tiny": 1e-30 * poisson(8),
    "one": sp.eye_array(1),
}


@both
@pytest.mark.parametrize("name", HARD)
def test_the_cycle_is_definite_whatever_the_matrix(builder, name):
    cycle = as_array(sp.csr_array(HARD[name]), builder)
    cycle /= np.sqrt(np.outer(cycle.diagonal(), cycle.diagonal()))
    assert_allclose(cycle, cycle.T, atol=1e-9)
    assert np.linalg.eigvalsh(cycle)[0] > 1e-8


@both
def test_a_matrix_that_does_not_coarsen_is_not_made_dense(builder):
    diagonal = np.linspace(1, 100, 100_000)
    case = quadratic(sp.diags_array(diagonal, format="csr"), -diagonal)
    assert_allclose(its.solve(case, preconditioner=its.AMG(builder=builder)).x, 1, atol=1e-6)


def test_the_builder_gets_the_shifted_matrix_in_pyamgs_form():
    matrix, weights, builder = poisson(12), np.linspace(1, 2, 144), Mock(side_effect=CLASSICAL)
    matrix.indices, matrix.indptr = matrix.indices.astype(np.int64), matrix.indptr.astype(np.int64)
    model = model_at_start(quadratic(matrix, np.ones(144)))
    Multigrid(model, inner_product(weights, model.space), its.AMG(builder=builder)).rebuild(
        np.zeros(144), 3.0
    )
    given = builder.call_args.args[0]
    assert (given.format, given.indices.dtype, given.indptr.dtype) == ("csr", np.int32, np.int32)
    assert_allclose(given.toarray(), matrix + np.diag(3 * weights))


def test_a_definite_system_comes_unchanged_and_in_blocks():
    matrix, modes = pyamg.gallery.linear_elasticity((12, 12))
    matrix, builder = sp.csr_array(matrix), Mock(side_effect=partial(AGGREGATION, B=modes))
    load = np.ones(matrix.shape[0])
    result = its.solve(
        quadratic(matrix, -load), preconditioner=its.AMG(builder=builder, block_size=2), rtol=1e-9
    )
    assert_allclose(result.x, spsolve(matrix.tocsc(), load), rtol=1e-6)
    assert result.nhev < 25
    assert builder.call_args.args[0].blocksize == (2, 2)
    assert abs(builder.call_args.args[0] - matrix).max() < 1e-9 * matrix.max()


def test_the_set_up_is_kept_and_the_matrix_is_safe():
    def spoiling(given):
        solver = AGGREGATION(given.copy())
        given.data[:], given.indices[:] = np.nan, 0
        return solver

    matrix, builder = poisson(20), Mock(side_effect=spoiling)
    description = its.AMG(matrix, builder=builder)
    for load in (np.ones(400), np.linspace(1, 2, 400)):
        result = its.solve(quadratic(matrix, -load), preconditioner=description, rtol=1e-10)
        assert_allclose(result.x, spsolve(poisson(20).tocsc(), load), rtol=1e-7)
    assert builder.call_count == 1


@both
@pytest.mark.parametrize("upper", [np.inf, 0.5])
def test_fits_and_bounds(builder, upper):
    steps = sp.eye_array(13, 12) - sp.eye_array(13, 12, k=-1)
    jacobian = sp.vstack([sp.kron(steps, sp.eye_array(12)), sp.kron(sp.eye_array(12), steps)], format="csr")
    data, builder = np.random.default_rng(0).normal(size=312), Mock(side_effect=builder)
    truth = lsq_linear(jacobian.toarray(), data, (-np.inf, upper), method="bvls").x
    options = {"bounds": Bounds(-np.inf, upper), "preconditioner": its.AMG(builder=builder), "gtol": 1e-9}
    fit = its.least_squares(lambda x: jacobian @ x - data, np.zeros(144), lambda x: jacobian, **options)
    assert builder.called
    assert_allclose(fit.x, truth, atol=1e-6)
    assert_allclose(
        its.solve(quadratic(jacobian.T @ jacobian, -data @ jacobian), **options).x, truth, atol=1e-6
    )


@pytest.mark.parametrize("bounds", [None, Bounds(-0.5, 0.9)])
def test_a_resumed_run_has_the_same_bits(bounds, tmp_path):
    def run(**options):
        description = its.AMG(builder=AGGREGATION)
        return its.solve(assembled("double-well", 24), preconditioner=description, bounds=bounds, **options)

    assert not run(checkpoint=tmp_path / "run.npz", maxiter=2).success
    resumed = run(checkpoint=tmp_path / "run.npz")
    assert resumed.success
    assert_array_equal(resumed.x, run().x)


@both
def test_runs_repeat_print_nothing_and_leave_no_trace(builder, capfd):
    def noisy(matrix):
        print("building")
        warnings.warn("building", stacklevel=1)
        return builder(matrix)

    def run(_=None):
        return its.solve(wells(signed_graph()), preconditioner=its.AMG(builder=noisy), maxiter=5).x

    def observe():
        _, key, *rest = np.random.get_state()  # noqa: NPY002
        return key.tobytes(), rest, np.geterr(), list(warnings.filters), sys.stdout, os.fstat(1).st_ino

    expected = run()
    np.random.normal()  # noqa: NPY002
    before = observe()
    with ThreadPoolExecutor(2) as pool:
        for x in pool.map(run, range(2)):
            assert_array_equal(x, expected)
    assert observe() == before
    assert capfd.readouterr() == ("", "")


def test_other_threads_are_still_heard(capfd):
    def speak():
        print("from Python", flush=True)
        os.write(1, b"from C\n")

    def builder(matrix):
        (thread := threading.Thread(target=speak)).start()
        thread.join()
        return CLASSICAL(matrix)

    as_array(poisson(4), builder)
    assert sorted(capfd.readouterr().out.splitlines()) == ["from C", "from Python"]


FORWARD = ("gauss_seidel", {"sweep": "forward"})
OVERSHOT = ("jacobi", {"omega": 10.0})


@pytest.mark.parametrize(
    ("builder", "error", "words"),
    [
        ("classical", TypeError, "function of a matrix"),
        (lambda a: CLASSICAL(a).aspreconditioner(), TypeError, "must return a pyamg MultilevelSolver"),
        (lambda a: CLASSICAL(poisson(5)), ValueError, "built for"),
        (partial(CLASSICAL, presmoother=FORWARD, postsmoother=FORWARD), ValueError, "not symmetric"),
        (partial(CLASSICAL, presmoother=OVERSHOT, postsmoother=OVERSHOT), ValueError, "positive definite"),
        (lambda a: {}["its own"], KeyError, "its own"),
    ],
)
def test_mistakes_are_named(builder, error, words):
    with pytest.raises(error, match=words):
        its.solve(quadratic(poisson(40), np.ones(1600)), preconditioner=its.AMG(builder=builder))


def test_modes_are_not_dropped_in_silence():
    with pytest.raises(ValueError, match="B=modes"):
        its.AMG(builder=AGGREGATION, modes=np.ones((4, 1)))
