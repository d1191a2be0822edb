import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
from helpers import assembled, laplacian, quadratic
from numpy.testing import assert_allclose, assert_array_equal

import itrace_problems
import itrace_sparse as its
from itrace_problems.gallery.grid import Grid
from itrace_sparse.linalg.sparse import Rows
from itrace_sparse.linalg.threads import Team
from itrace_sparse.preconditioners.amg import Hierarchy, coarsening


def jumping(side, dimension, contrast):
    """Diffusion on a chequerboard of coefficients."""
    grid = Grid(side, dimension)
    coefficient = grid.flatten(np.where(sum(np.floor(4 * axis) for axis in grid.axes) % 2, contrast, 1.0))
    links = scipy.sparse.coo_array(scipy.sparse.triu(grid.stiffness, 1))
    links.data = links.data * 2 / (1 / coefficient[links.row] + 1 / coefficient[links.col])
    links = links + links.T
    return scipy.sparse.csr_array(
        links + scipy.sparse.diags_array(coefficient * grid.stiffness.sum(1).round(9) - links.sum(1))
    )


def shifted(matrix, shift):
    return scipy.sparse.csr_array(matrix + shift * scipy.sparse.eye_array(matrix.shape[0]))


def operator(matrix, threads=1):
    hierarchy = Hierarchy(matrix, Team(threads))

    def cycle(rhs):
        out = np.empty(rhs.size)
        hierarchy.cycle(rhs.ravel().astype(float), out)
        return out

    return scipy.sparse.linalg.LinearOperator(matrix.shape, cycle, dtype=float)


PLANE = Grid(18).stiffness
SMALL = {
    "plane": PLANE,
    "cube": Grid(7, 3).stiffness,
    "jumps": jumping(18, 2, 1e8),
    "indefinite": shifted(PLANE, -1.5),
    "negative": -PLANE,
    "singular": scipy.sparse.csr_array(PLANE - scipy.sparse.diags_array(PLANE.sum(1))),
    "diagonal": scipy.sparse.diags_array(np.arange(300.0), format="csr"),
    "zero": scipy.sparse.csr_array((50, 50)),
    "biharmonic": scipy.sparse.csr_array(PLANE @ PLANE),
    "indefinite biharmonic": shifted(PLANE @ PLANE, -2),
    "tiny": laplacian(1),
    "huge entries": 1e60 * PLANE,
}


@pytest.mark.parametrize("name", SMALL)
def test_cycle_is_symmetric_positive_definite(name):
    dense = operator(SMALL[name]) @ np.eye(SMALL[name].shape[0])
    assert_allclose(dense, dense.T, atol=1e-10 * np.abs(dense).max())
    assert np.linalg.eigvalsh(dense)[0] > 0


@pytest.mark.parametrize(
    ("build", "most"),
    [
        (lambda: Grid(300).stiffness, 9),
        (lambda: Grid(45, 3).stiffness, 18),
        (lambda: jumping(200, 2, 1e4), 16),
        (lambda: jumping(32, 3, 1e4), 26),
        (lambda: laplacian(50_000), 12),
    ],
)
def test_few_cycles_solve_a_diffusion_problem(build, most):
    matrix = build()
    rhs = matrix @ np.random.default_rng(0).normal(size=matrix.shape[0])
    assert scipy.sparse.linalg.cg(matrix, rhs, M=operator(matrix), rtol=1e-8, maxiter=most + 1)[1] == 0


@pytest.mark.parametrize("aggregate", [False, True])
def test_galerkin_product_matches_scipy(aggregate):
    matrix, team = jumping(30, 2, 10.0), Team(1)
    rows = Rows(matrix.indptr.astype(np.uint32), matrix.indices.astype(np.uint32), matrix.data)
    prolongation, width = coarsening.interpolation(rows, coarsening.Survey.of(rows, team), aggregate, team)
    coarse = coarsening.galerkin(coarsening.transpose(prolongation, width), rows, prolongation, team)
    p, product = (
        scipy.sparse.csr_array((m.values, m.columns.astype(int), m.starts.astype(int)), shape=(m.size, width))
        for m in (prolongation, coarse)
    )
    assert_allclose(product.toarray(), (p.T @ matrix @ p).toarray(), atol=1e-12)
    interior = np.abs(matrix.sum(1)) < 1e-12
    assert_allclose(p.sum(1)[interior], 1)  # constants are interpolated exactly


@pytest.mark.parametrize("grid", [Grid(500), Grid(62, 3)])
def test_threads_do_not_change_the_cycle(grid):
    rhs = np.random.default_rng(0).normal(size=grid.size)
    assert_array_equal(operator(grid.stiffness, 1) @ rhs, operator(grid.stiffness, 3) @ rhs)


@pytest.mark.parametrize("kind", ["amg", "jacobi", "matrix", "callable", "operator", "function"])
def test_every_preconditioner_copes_with_an_indefinite_hessian(kind):
    case, stiffness = assembled("double-well", 128), Grid(128).stiffness
    preconditioner = {
        "matrix": its.AMG(stiffness),
        "callable": its.AMG(case.hess),
        "operator": operator(stiffness),
        "function": operator(stiffness).matvec,
    }.get(kind, kind)
    result = its.solve(case, preconditioner=preconditioner, rtol=1e-6)
    assert result.success
    assert result.fun == pytest.approx(24.8110064164, abs=1e-9)
    assert result.optimality == pytest.approx(np.linalg.norm(case.jac(result.x)))
    assert kind == "jacobi" or result.nhev < 70


def test_a_hierarchy_is_reused_until_a_new_one_pays():
    case, builds = assembled("double-well", 64), []
    matrix = case.hess
    case.hess = lambda u: scipy.sparse.linalg.aslinearoperator(matrix(u))  # whose diagonal cannot be followed
    result = its.solve(case, preconditioner=its.AMG(lambda u: builds.append(u) or matrix(u)), rtol=1e-12)
    assert result.success
    assert 2 <= len(builds) <= result.nit // 3


def test_a_chain_is_eliminated_exactly():
    matrix = laplacian(1000)
    assert_allclose(operator(matrix) @ (matrix @ np.arange(1000.0)), np.arange(1000.0), atol=1e-6)


def test_wide_indices_and_other_formats():
    wide = PLANE.copy()
    wide.indices, wide.indptr = wide.indices.astype(np.int64), wide.indptr.astype(np.int64)
    case = quadratic(PLANE, np.ones(324))
    expected = its.solve(case, preconditioner=its.AMG(PLANE)).x
    for matrix in (wide, PLANE.tocoo(), scipy.sparse.csc_matrix(PLANE), PLANE.astype(np.int32)):
        assert_array_equal(its.solve(case, preconditioner=its.AMG(matrix)).x, expected)


def test_bad_matrices_are_refused():
    with pytest.raises(ValueError, match="not symmetric"):
        its.AMG(scipy.sparse.triu(PLANE))
    with pytest.raises(TypeError, match="sparse matrix"):
        its.AMG(operator(PLANE))
    with pytest.raises(ValueError, match="shape"):
        its.solve(quadratic(np.eye(2), [1, 1]), preconditioner=its.AMG(PLANE))
    with pytest.raises(TypeError, match=r"AMG\(A\)"):
        its.solve(itrace_problems.load("control", 24), preconditioner="amg")


@pytest.mark.parametrize(("side", "dimension"), [(4, 2), (18, 2), (7, 3)])
def test_a_hierarchy_follows_a_larger_diagonal_and_comes_back_to_the_bit(side, dimension):
    matrix = Grid(side, dimension).stiffness
    size = matrix.shape[0]
    added = matrix.diagonal() * np.random.default_rng(0).uniform(0, 0.3, size)
    raised, hierarchy = (matrix + scipy.sparse.diags_array(added)).tocsr(), Hierarchy(matrix, Team(1))

    def inverse():
        columns = np.empty((size, size))
        for unit, column in zip(np.eye(size), columns, strict=True):
            hierarchy.cycle(unit, column)
        return columns

    before = inverse()
    hierarchy.follow(7 * raised, 1 / 7)
    followed = inverse()
    assert_allclose(followed, followed.T, atol=1e-6 * followed.max())
    eigenvalues = np.linalg.eigvals(followed @ raised.toarray()).real
    assert 0.5 < eigenvalues.min() <= eigenvalues.max() < 2 * eigenvalues.min()
    hierarchy.follow(None)
    assert_array_equal(inverse(), before)


@pytest.mark.parametrize("scale", [1.0, 1e-3])
def test_a_reaction_term_costs_multigrid_on_the_stiffness_matrix_no_products(scale):
    stiffness = Grid(100, 2).stiffness
    hessian, load = shifted(scale * stiffness, scale * 0.2), np.random.default_rng(0).uniform(size=10_000)
    kept = its.AMG(stiffness)
    first, again = (its.solve(quadratic(hessian, load), preconditioner=kept, rtol=1e-8) for _ in range(2))
    assert first.success and first.nhev <= 15
    assert_array_equal(first.x, again.x)


@pytest.mark.parametrize("shape", ["disc", "line", "scattered"])
def test_a_hierarchy_follows_held_points_without_a_new_set_up(shape):
    side = 24
    matrix, (x, y) = Grid(side, 2).stiffness, np.indices((side, side)).reshape(2, -1)
    held = {
        "disc": np.hypot(x - 9, y - 13) < 6,
        "line": x == 10,
        "scattered": np.random.default_rng(0).random(side**2) < 0.03,
    }[shape]
    hierarchy, free = Hierarchy(matrix, Team(1)), np.flatnonzero(~held)
    hierarchy.follow(None, stiffening=300.0 * held)
    columns = np.empty(matrix.shape)
    for unit, column in zip(np.eye(side**2), columns, strict=True):
        hierarchy.cycle(unit, column)
    assert_allclose(columns, columns.T, atol=1e-6 * columns.max())
    eigenvalues = np.linalg.eigvals(columns[np.ix_(free, free)] @ matrix[free][:, free].toarray()).real
    assert 0 < eigenvalues.max() < 5 * eigenvalues.min()
