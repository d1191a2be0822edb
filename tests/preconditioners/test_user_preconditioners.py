import numpy as np
import pyamg
import pytest
import scipy.sparse
from helpers import laplacian, operator, quadratic
from numpy.testing import assert_allclose
from scipy.optimize import OptimizeWarning
from scipy.sparse.linalg import aslinearoperator, splu

import itrace_sparse as its
from itrace_problems.gallery.grid import Grid

K = Grid(20).stiffness
LOAD = np.cos(np.arange(400.0) ** 2)


def solve(matrix, preconditioner, products, **options):
    case = quadratic(matrix, -LOAD)
    hessian = operator(400, matrix.dot) if products else matrix
    return its.minimize(
        case.fun, case.x0, jac=case.jac, hess=hessian, preconditioner=preconditioner, rtol=1e-9, **options
    )


@pytest.mark.parametrize("products", [False, True])
@pytest.mark.parametrize("metric", [None, 0.1])
@pytest.mark.parametrize(
    "form", [lambda k: k, lambda k: 1e-9 * k.toarray(), aslinearoperator, lambda k: k.dot]
)
def test_the_matrix_for_its_inverse_draws_one_warning(form, metric, products):
    with pytest.warns(OptimizeWarning, match=r"its\.AMG\(K\)") as caught:
        solve(K + scipy.sparse.diags_array(0.1 * LOAD**2), form(K), products, metric=metric, maxhev=300)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_diagonal_for_its_inverse():
    weights = np.logspace(0, 3, 400)
    with pytest.warns(OptimizeWarning, match="inverse"):
        solve(scipy.sparse.diags_array(weights), weights, False, maxhev=10)


@pytest.mark.parametrize("products", [False, True])
def test_weak_inverses_draw_none(products):
    chain = laplacian(400)
    polynomial = 5 * scipy.sparse.eye_array(400) - chain
    for preconditioner in (np.ones(400, int), 2 + LOAD, polynomial, np.linalg.inv(chain.toarray())):
        assert solve(chain, preconditioner, products).success


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("metric", [None, 0.1])
@pytest.mark.parametrize("build", [lambda k: splu(k.tocsc()), pyamg.ruge_stuben_solver])
def test_solver_objects(build, metric, dtype):
    result = solve(K, build(scipy.sparse.csr_matrix(K, dtype=dtype)), True, metric=metric)
    assert result.success
    assert result.nhev < 20
    assert_allclose(K @ result.x, LOAD, atol=1e-7)


@pytest.mark.parametrize("kind", [its.AMG, its.Cholesky])
def test_a_class_in_place_of_its_object(kind):
    with pytest.raises(TypeError, match="Pass an object"):
        solve(K, kind, False)


@pytest.mark.parametrize("builder", [pyamg.ruge_stuben_solver, pyamg.smoothed_aggregation_solver])
def test_a_builder_in_place_of_its_solver(builder):
    with pytest.raises(TypeError, match=rf"AMG\(builder=pyamg.{builder.__name__}\)"):
        solve(K, builder, False)


def test_a_solver_of_another_size():
    with pytest.raises(ValueError, match=r"preconditioner has shape \(3, 3\)"):
        solve(K, splu(laplacian(3).tocsc()), False)
