"""Fits to public data, against their published answers."""

import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

import itrace_problems
import itrace_sparse as its


def test_nist(public_data):
    sets = [itrace_problems.read_nist(path) for path in sorted((public_data / "nist").glob("*.dat"))]
    fits = [
        (case, its.least_squares(case.residuals, start, case.jacobian))
        for case in sets
        for start in case.starts
    ]
    assert len(fits) == 54
    assert sum(result.success and case.digits(result.x) >= 4 for case, result in fits) >= 53


@pytest.mark.parametrize(
    ("name", "norm"), [("well1850", 1.2781393464), ("illc1033", 0.7521578687), ("illc1850", 1.2781393459)]
)
@pytest.mark.parametrize("form", [scipy.sparse.csr_array, aslinearoperator])
@pytest.mark.filterwarnings("ignore:.*spmatrix:DeprecationWarning")
def test_harwell_boeing(public_data, name, norm, form):
    matrix, rhs = (scipy.io.mmread(public_data / "lsq" / f"{name}{suffix}.mtx") for suffix in ("", "_b"))
    result = its.least_squares(
        lambda x: matrix @ x - rhs.ravel(), np.zeros(matrix.shape[1]), lambda x: form(matrix)
    )
    assert result.success
    assert np.linalg.norm(result.fun) == pytest.approx(norm, rel=1e-8)


def test_ladybug(public_data):
    case = itrace_problems.read_bal(public_data / "bal" / "problem-49-7776-pre.txt")
    result = its.least_squares(case.residuals, case.x0, case.jacobian)
    assert result.history["fun"][0] == pytest.approx(850_912.46, abs=0.01)
    assert result.success
    assert result.cost <= 13_350


@pytest.mark.parametrize(
    ("name", "cost"),
    [("intel", 22.5023), ("manhattan", 1774.52), ("city10000", 255.993), ("sphere2500", 675.681)],
)
def test_pose_graphs(public_data, name, cost):
    case = itrace_problems.read_g2o(public_data / "g2o" / f"{name}.g2o")
    result = its.least_squares(case.residuals, case.x0, case.jacobian)
    assert (result.success, result.preconditioner) == (True, "direct")
    assert result.cost == pytest.approx(cost, rel=1e-5)
    assert result.nit <= 12


def test_trafalgar(public_data):
    case = itrace_problems.read_bal(public_data / "bal" / "problem-39-18060-pre.txt")
    result = its.least_squares(case.residuals, case.x0, case.jacobian)
    assert (result.success, result.preconditioner) == (True, "schur")
    assert result.cost == pytest.approx(60_438.62, rel=1e-5)
