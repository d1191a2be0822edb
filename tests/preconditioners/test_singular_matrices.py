"""Multigrid on semidefinite matrices."""

import numpy as np
import pytest
import scipy.sparse
from helpers import laplacian, operator, problem, quadratic
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.csgraph import connected_components

import itrace_sparse as its


def floating(*sides, roughness=0.0):
    """Diffusion on a box with no boundary condition."""
    grid = laplacian(sides[0])
    for side in sides[1:]:
        grid = scipy.sparse.kronsum(grid, laplacian(side))
    links = scipy.sparse.coo_array(scipy.sparse.triu(grid, 1))
    links.data = links.data * np.exp(roughness * np.random.default_rng(0).normal(size=links.nnz)) / 7
    links = links + links.T
    return scipy.sparse.csr_array(links - scipy.sparse.diags_array(links.sum(1)))


def apart(*matrices):
    return scipy.sparse.csr_array(scipy.sparse.block_diag(matrices))


MATRICES = {
    "chain": floating(3000),
    "square": floating(200, 200),
    "cube": floating(16, 16, 16),
    "rough": floating(50, 50, roughness=1.0),
    "unequal parts": apart(floating(60, 60), floating(9, 9), floating(2), floating(300)),
    "unequal cubes": apart(floating(16, 16, 16), 5 * floating(5, 5, 5), floating(2, 2, 2)),
    "many parts": apart(*[floating(6, 6, roughness=1.0)] * 100),
    "tiny": floating(5),
}


def load_on(matrix, seed=1):
    size = matrix.shape[0]
    return matrix @ (np.random.default_rng(seed).normal(size=size) + np.cos(3 * np.arange(size) / size))


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("form", ["amg", "matrix", "products"])
def test_a_consistent_load_is_solved_without_drift(name, weighted, form):
    matrix = MATRICES[name]
    size, load = matrix.shape[0], load_on(matrix)
    weights, case = np.linspace(1, 1 + weighted, size) / size, quadratic(matrix, -load)
    if form == "products":
        case.hess = lambda x: operator(size, matrix.dot)
    preconditioner = form if form == "amg" else its.AMG(matrix)
    result = its.solve(case, preconditioner=preconditioner, metric=weights if weighted else None)
    assert result.success
    assert_allclose(matrix @ result.x, load, atol=1e-7)
    assert np.abs(result.x).max() < 100
    if weighted and name == "tiny":  # the subspace fills the whole space, null vector and all
        return
    parts = connected_components(matrix)[1]
    assert_allclose(np.bincount(parts, weights * result.x) / np.bincount(parts, weights), 0, atol=1e-3)


def test_a_held_part_beside_a_floating_one():
    matrix = apart(floating(40, 40), laplacian(100))
    result = its.solve(quadratic(matrix, -load_on(matrix)), preconditioner="amg")
    assert result.success
    assert_allclose(matrix @ result.x, load_on(matrix), atol=1e-7)
    assert abs(result.x[:1600].mean()) < 1e-6


@pytest.mark.parametrize("slope", [0, 0.01])
@pytest.mark.parametrize(("linear", "cubic"), [(1e-4, 0), (0, 1e-2)])
def test_the_constants_move_where_another_term_holds_them(slope, linear, cubic, tmp_path):
    matrix = floating(30, 30)
    load = load_on(matrix) + slope
    case = problem(
        lambda x: x @ (matrix @ x / 2 + linear * x / 2 + cubic * x**3 / 4 - load),
        lambda x: matrix @ x + linear * x + cubic * x**3 - load,
        lambda x: operator(900, lambda p: matrix @ p + (linear + 3 * cubic * x * x) * p),
        np.zeros(900),
        preconditioner=its.AMG(matrix),
    )
    result = its.solve(case, gtol=1e-9)
    assert result.status is its.Status.SUCCESS
    assert result.nhev < 150
    for budget in range(result.nit + 1):
        resumed = its.solve(case, gtol=1e-9, maxiter=budget, checkpoint=tmp_path / "run")
    assert_array_equal(resumed.x, result.x)
    assert resumed.nhev == result.nhev


def test_a_null_space_that_is_not_constant():
    scales = scipy.sparse.diags_array(1 + 0.2 * np.cos(np.arange(400.0)))
    matrix = scipy.sparse.csr_array(scales @ floating(20, 20) @ scales)
    result = its.solve(quadratic(matrix, -load_on(matrix)), preconditioner="amg")
    assert result.success
    assert np.abs(result.x).max() < 10
