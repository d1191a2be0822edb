"""Preconditioners for JᵀJ, and the choice among them."""

import tracemalloc

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from fits import broyden, broyden_jacobian
from helpers import laplacian
from numpy.testing import assert_allclose

import itrace_sparse as its
from itrace_sparse.linalg.threads import Team
from itrace_sparse.objectives.jacobians import SparseJacobian
from itrace_sparse.preconditioners.normal.layout import Layout


@pytest.mark.parametrize("preconditioner", ["auto", "jacobi", "block-jacobi", "direct", "amg", None])
@pytest.mark.parametrize("dense", [False, True])
def test_every_preconditioner(preconditioner, dense):
    def jac(x):
        return broyden_jacobian(x).toarray() if dense else broyden_jacobian(x)

    result = its.least_squares(broyden, -np.ones(400), jac, preconditioner=preconditioner, loss="soft_l1")
    assert result.success
    assert np.abs(result.fun).max() < 1e-10


def test_blocks_are_found_wherever_their_columns_lie():
    rng = np.random.default_rng(0)
    blocks = [scipy.sparse.csr_matrix(rng.normal(size=(9, width))) for width in (3, 1, 7) * 30]
    matrix = scipy.sparse.block_diag(blocks, format="csr")
    matrix = scipy.sparse.csr_array(matrix[:, rng.permutation(330)])
    leaders, _ = Layout(SparseJacobian(matrix, None, Team(1)).pattern).blocks
    assert len(leaders) == 90
    target = rng.normal(size=810)
    result = its.least_squares(
        lambda x: matrix @ x - target,
        np.zeros(330),
        lambda x: matrix,
        preconditioner="block-jacobi",
        rtol=1e-9,
    )
    assert (result.success, result.nhev) == (True, 1)  # the blocks are the whole of JᵀJ


@pytest.mark.parametrize("preconditioner", ["auto", "direct", "amg"])
def test_a_dense_row_takes_no_quadratic_memory(preconditioner):
    size = 20_000
    matrix = scipy.sparse.vstack(
        [laplacian(size) + scipy.sparse.eye_array(size), np.ones((1, size))], format="csr"
    )
    truth = np.sin(np.arange(size))

    def fit():
        return its.least_squares(
            lambda x: matrix @ (x - truth), np.zeros(size), lambda x: matrix, preconditioner=preconditioner
        )

    assert_allclose(fit().x, truth, atol=1e-8)
    tracemalloc.start()
    fit()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 500 * matrix.nnz


def test_ill_conditioning_is_not_squared():
    matrix = np.vander(np.linspace(0, 1, 60), 15)
    assert np.linalg.cond(matrix) > 1e10
    result = its.least_squares(lambda x: matrix @ x - matrix.sum(axis=1), np.zeros(15), lambda x: matrix)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-4)


def test_ill_conditioned_sparse_problem_switches_to_a_factorisation():
    size = 40_000
    matrix, truth = laplacian(size) + 1e-4 * scipy.sparse.eye_array(size), np.sin(np.linspace(0, 9, size))
    matrix = scipy.sparse.vstack([matrix, matrix], format="csr")
    result = its.least_squares(lambda x: matrix @ (x - truth), np.zeros(size), lambda x: matrix)
    assert_allclose(result.x, truth, atol=1e-6)
    assert result.nhev < 1000


def test_large_rank_deficient_fit():
    differences = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(499, 501), format="csr")
    matrix, rng = scipy.sparse.vstack([differences] * 2, format="csr"), np.random.default_rng(0)
    target = rng.normal(size=998)
    result = its.least_squares(lambda x: matrix @ x - target, np.full(501, 7.0), lambda x: matrix)
    assert result.success
    assert_allclose(np.diff(result.x[:500]), target.reshape(2, -1).mean(axis=0), atol=1e-8)
    assert result.x[500] == 7
    assert np.abs(result.x).max() < 100
