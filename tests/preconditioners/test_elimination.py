"""Schur elimination from a Jacobian's pattern alone, against dense solves."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import itrace_problems
import itrace_sparse as its
from itrace_sparse.linalg.threads import Team
from itrace_sparse.objectives.jacobians import SparseJacobian
from itrace_sparse.preconditioners.normal import reduced
from itrace_sparse.preconditioners.normal.layout import Layout
from itrace_sparse.preconditioners.normal.schur import Elimination


def sightings(kept_widths, own_widths, count=150, seed=0):
    """Each of many small blocks is seen from three of a few others. Columns and rows come in any order."""
    rng = np.random.default_rng(seed)
    widths = [*kept_widths, *rng.choice(own_widths, count)]
    edges, rows = np.cumsum([0, *widths]), []
    for own in range(len(kept_widths), len(widths)):
        for kept in rng.choice(len(kept_widths), 3, replace=False):
            pair = np.zeros((2, edges[-1]))
            for block in (own, kept):
                pair[:, edges[block] : edges[block + 1]] = rng.normal(size=(2, widths[block]))
            rows += list(pair)
    return scipy.sparse.csr_array(np.array(rows)[rng.permutation(len(rows))][:, rng.permutation(edges[-1])])


SOLVERS = {
    "dense": lambda matrix, width, team, *_: reduced.Dense(matrix.shape[0], np.inf),
    "sparse": lambda matrix, width, team, *_: reduced.Sparse(matrix, width, team, np.inf),
    "iterative": lambda matrix, width, team, *_: reduced.Iterative(matrix, width, team),
}


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    ("kept", "own"), [([9] * 6, [3]), ([9, 9, 9, 9, 2, 20], [1, 2, 3])], ids=["even", "mixed"]
)
def test_the_solve_is_the_dense_one(kept, own, solver, monkeypatch):
    monkeypatch.setattr(reduced, "cheapest", SOLVERS[solver])
    monkeypatch.setattr(reduced, "_TOLERANCE", 1e-12)
    matrix, rng = sightings(kept, own), np.random.default_rng(1)
    jacobian = SparseJacobian(matrix, None, Team(1))
    arrangement = Layout(jacobian.pattern).arrange()
    assert len(arrangement.own_columns) == 150
    weights, (shift, rhs, out) = rng.random(matrix.shape[0]), rng.random((3, matrix.shape[1]))
    elimination = Elimination(arrangement, Team(1), np.inf)
    elimination.load(jacobian.rows, weights)
    elimination.factor(shift)
    elimination.solve(rhs, out)
    dense = matrix.toarray()
    assert_allclose(out, np.linalg.solve(dense.T * weights @ dense + np.diag(shift), rhs), atol=1e-8)


@pytest.mark.parametrize("prior", ["on each variable", "on some", "triangular"])
def test_priors_leave_the_blocks_whole(prior):
    matrix, rng = sightings([9] * 6, [3]), np.random.default_rng(3)
    blocks = Layout(SparseJacobian(matrix, None, Team(1)).pattern).blocks[1]
    within = scipy.sparse.csr_array((rng.random(blocks.columns.size), blocks.columns, blocks.starts))
    rows = scipy.sparse.triu(within) if prior == "triangular" else scipy.sparse.diags_array(within.diagonal())
    matrix = scipy.sparse.vstack([matrix, rows.tocsr()[:: 2 if prior == "on some" else 1]], format="csr")
    assert_array_equal(
        Layout(SparseJacobian(matrix, None, Team(1)).pattern).blocks[1].columns, blocks.columns
    )
    target = rng.normal(size=matrix.shape[0])
    arguments = (lambda x: matrix @ x - target, np.zeros(matrix.shape[1]), lambda x: matrix)
    result, by_blocks = (its.least_squares(*arguments, preconditioner=p) for p in ("auto", "block-jacobi"))
    assert (result.success, result.preconditioner) == (True, "schur")
    assert result.nhev <= 2 * result.nit
    assert_allclose(result.x, np.linalg.lstsq(matrix.toarray(), target, rcond=None)[0], atol=1e-4)
    assert by_blocks.cost == pytest.approx(result.cost)


@pytest.mark.parametrize(("count", "length"), [(25, 400), (150, 60)])
def test_long_rows_are_left_out_where_they_would_tie_the_blocks(count, length):
    case, rng = itrace_problems.load("bundle", 6), np.random.default_rng(4)
    columns = np.concatenate([np.sort(rng.choice(case.x0.size, length, replace=False)) for _ in range(count)])
    long = scipy.sparse.csr_array(
        (rng.normal(size=columns.size), columns, length * np.arange(count + 1)), (count, case.x0.size)
    )
    plain = case.jacobian(case.x0)
    without, layout = (
        Layout(SparseJacobian(matrix, None, Team(1)).pattern)
        for matrix in (plain, scipy.sparse.vstack([plain, long], format="csr"))
    )
    assert (~layout.short).sum() == count
    assert_array_equal(layout.arrange().own_columns, without.arrange().own_columns)


def test_long_rows_stay_where_they_cost_little():
    matrix = sightings([9] * 6, [3])
    kept = Layout(SparseJacobian(matrix, None, Team(1)).pattern).arrange().columns.ravel()
    long = np.zeros((10, matrix.shape[1]))
    long[:, kept] = 1
    matrix = scipy.sparse.vstack([matrix, long], format="csr")
    assert Layout(SparseJacobian(matrix, None, Team(1)).pattern).short.all()


@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.parametrize("extra", ["nothing", "dense rows", "gauge freedom"])
def test_fits_agree_with_scipy(loss, extra):
    matrix, rng = sightings([9] * 6, [3]), np.random.default_rng(2)
    if extra == "dense rows":
        matrix = scipy.sparse.vstack([matrix, rng.normal(size=(2, matrix.shape[1]))], format="csr")
    if extra == "gauge freedom":
        matrix.data -= np.repeat(matrix.sum(axis=1) / 12, 12)
    target = rng.normal(size=matrix.shape[0])
    arguments = (lambda x: matrix @ x - target, np.zeros(matrix.shape[1]))
    result = its.least_squares(*arguments, lambda x: matrix, loss=loss)
    assert (result.success, result.preconditioner) == (True, "schur")
    # Older scipy scales the Jacobian in place under a robust loss.
    polished = scipy.optimize.least_squares(
        arguments[0], result.x, lambda x: matrix.copy(), loss=loss, max_nfev=10
    )
    assert result.cost == pytest.approx(polished.cost, rel=1e-5)
    assert np.abs(result.x).max() < 100


def test_threads_and_checkpoints_change_no_bit(tmp_path):
    case = itrace_problems.load("bundle", 12)

    def fit(**options):
        return its.least_squares(case.residuals, case.x0, case.jacobian, **options)

    expected = fit(threads=1)
    assert expected.success
    assert_array_equal(fit(threads=3).x, expected.x)
    for budget in range(1, expected.nit, 2):
        fit(maxiter=budget, checkpoint=tmp_path / "run")
    assert_array_equal(fit(checkpoint=tmp_path / "run").x, expected.x)
