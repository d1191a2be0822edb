"""No matrix that a user hands over is changed, however it is stored."""

import numpy as np
import pytest
import scipy.sparse
from helpers import laplacian, quadratic
from numpy.testing import assert_allclose, assert_array_equal

import itrace_sparse as its
from itrace_sparse.linalg.sparse import as_csr

SIZE = 30
DENSE = (laplacian(SIZE) + 2 * scipy.sparse.eye_array(SIZE)).toarray()
TRUTH = np.cos(np.arange(SIZE))
LOAD = DENSE @ TRUTH


def stored(form, dtype, disorder):
    tidy = scipy.sparse.csr_array(DENSE)
    data, indices, starts = tidy.data, tidy.indices, tidy.indptr
    if disorder == "duplicates":
        data = np.column_stack([data - 1, np.ones(data.size)]).ravel()
        indices, starts = indices.repeat(2), 2 * starts
    rows = np.repeat(np.arange(SIZE), np.diff(starts))
    order = np.lexsort((-indices, rows)) if disorder else slice(None)
    data, indices = data[order].astype(dtype), indices[order]
    arrays = (data, (rows, indices)) if form == "coo_array" else (data, indices, starts)
    return getattr(scipy.sparse, form)(arrays, shape=DENSE.shape)


def arrays_of(matrix):
    return (matrix.data, *(matrix.coords if matrix.format == "coo" else (matrix.indices, matrix.indptr)))


def minimise(hessian=DENSE, **options):
    case = quadratic(DENSE, -LOAD)
    return its.minimize(case.fun, case.x0, jac=case.jac, hess=lambda x: hessian, **options)


def fit(**options):
    return its.least_squares(lambda x: DENSE @ x - LOAD, np.zeros(SIZE), **options)


ROLES = {
    "hessian": minimise,
    "hessian for trace": lambda a: minimise(a, method="trace"),
    "hessian for amg": lambda a: minimise(a, preconditioner="amg"),
    "hessian for jacobi": lambda a: minimise(a, preconditioner="jacobi"),
    "metric": lambda a: minimise(metric=a),
    "AMG": lambda a: minimise(preconditioner=its.AMG(a)),
    "AMG of x": lambda a: minimise(preconditioner=its.AMG(lambda x: a), metric=a),
    "preconditioner": lambda a: minimise(preconditioner=a),
    "jacobian": lambda a: fit(jac=lambda x: a),
    "jacobian, factored": lambda a: fit(jac=lambda x: a, preconditioner="direct"),
    "jac_sparsity": lambda a: fit(jac_sparsity=a),
    "residual_hessian": lambda a: fit(jac=lambda x: DENSE, residual_hessian=lambda x, w: a),
}


@pytest.mark.filterwarnings("ignore:The preconditioner resembles")
@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("form", ["csr_array", "csr_matrix", "csc_array", "coo_array"])
def test_a_matrix_is_left_as_it_was(role, form):
    for dtype in (np.float64, np.float32, np.int64):
        for disorder in (None, "unsorted", "duplicates"):
            for writeable in (True, False):
                matrix = stored(form, dtype, disorder)
                before = [array.copy() for array in arrays_of(matrix)]
                for array in arrays_of(matrix):
                    array.flags.writeable = writeable
                assert_allclose(ROLES[role](matrix).x, TRUTH, atol=1e-5)
                for array, expected in zip(arrays_of(matrix), before, strict=True):
                    assert_array_equal(array, expected)


def test_the_caller_may_sort_its_matrix_during_a_solve():
    matrix = stored("csr_array", np.float32, "unsorted")
    rows = as_csr(matrix, "A", canonical=False)
    matrix.sort_indices()
    assert_array_equal(rows.toarray(), DENSE)


@pytest.mark.parametrize(("disorder", "canonical"), [(None, True), ("duplicates", False)])
def test_float64_rows_are_not_copied(disorder, canonical):
    matrix = stored("csr_array", np.float64, disorder)
    assert all(map(np.shares_memory, arrays_of(matrix), arrays_of(as_csr(matrix, "A", canonical=canonical))))
