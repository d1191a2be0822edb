"""x0 of any shape: the user's functions see it, and matrices act on the raveled vector."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, rosen, rosen_der, rosen_hess, rosen_hess_prod

import itrace_sparse as its

SHAPES = pytest.mark.parametrize("shape", [(2, 3), (6, 1), (1, 2, 3)])


def shaped(function, shape, output=None):
    def wrapped(*arrays):
        assert all(array.shape == shape for array in arrays)
        result = function(*(array.ravel() for array in arrays))
        return result if output is None else result.reshape(output)

    return wrapped


def start(shape):
    return np.asfortranarray(np.linspace(0.2, 0.9, 6).reshape(shape))


@SHAPES
@pytest.mark.parametrize("door", [its.minimize, its.itrace])
@pytest.mark.parametrize("second", ["matrix", "tensor", "products", "2-point", "cs"])
def test_a_shape_changes_no_bit(shape, door, second):
    flat, curvature = {
        "matrix": ({"hess": rosen_hess}, {"hess": shaped(rosen_hess, shape)}),
        "tensor": ({"hess": rosen_hess}, {"hess": shaped(rosen_hess, shape, 2 * shape)}),
        "products": ({"hessp": rosen_hess_prod}, {"hessp": shaped(rosen_hess_prod, shape, shape)}),
    }.get(second, ({"hess": second},) * 2)
    upper, weights, seen = np.linspace(2, 0.3, 6), np.arange(1.0, 7), []
    expected = door(rosen, start(6), jac=rosen_der, bounds=Bounds(0, upper), metric=weights, **flat)
    result = door(
        shaped(rosen, shape), start(shape), jac=shaped(rosen_der, shape, shape), callback=seen.append,
        bounds=Bounds(0, upper.reshape(shape)), metric=weights.reshape(shape), **curvature,
    )  # fmt: skip
    for name in ("x", "jac", "active_mask"):
        assert_array_equal(result[name], expected[name].reshape(shape), strict=True)
    assert seen[-1].shape == shape


@SHAPES
def test_problems_preconditioners_checks_and_checkpoints(shape, tmp_path):
    problem = SimpleNamespace(
        fun=shaped(rosen, shape),
        jac=shaped(rosen_der, shape),
        hess=shaped(rosen_hess, shape),
        x0=start(shape),
    )
    options = {"preconditioner": its.Cholesky(shaped(lambda x: scipy.sparse.diags_array(1 + x * x), shape))}
    assert its.check_derivatives(problem).ok
    its.solve(problem, maxiter=2, checkpoint=tmp_path / "run", **options)
    assert_allclose(its.solve(problem, checkpoint=tmp_path / "run", **options).x, np.ones(shape), atol=1e-7)


@SHAPES
@pytest.mark.parametrize("jac", ["2-point", "cs", "matrix", "tensor"])
def test_fits(shape, jac):
    def diagonal(x):
        return np.diag(np.exp(x))

    jac = {"matrix": shaped(diagonal, shape), "tensor": shaped(diagonal, shape, 2 * shape)}.get(jac, jac)
    result = its.least_squares(
        shaped(lambda x: np.exp(x) - np.arange(1, 7), shape, shape), start(shape), jac,
        bounds=(np.full(shape, 0.5), np.inf), x_scale=np.ones(shape),
    )  # fmt: skip
    assert_allclose(result.x, np.maximum(np.log(np.arange(1, 7)), 0.5).reshape(shape), strict=True)
    assert result.grad.shape == result.active_mask.shape == shape and result.jac.shape == (6, 6)


def test_a_reduced_problem_hands_its_model_the_shape():
    target = np.arange(6.0).reshape(2, 3)
    linear = SimpleNamespace(
        solve=np.copy, solve_adjoint=lambda rhs, guess: rhs, control=np.negative, control_adjoint=np.negative
    )
    model = SimpleNamespace(
        solve_state=lambda m, guess: m,
        objective=lambda u, m: 0.5 * np.sum((u - target) ** 2 + m * m),
        objective_gradient=lambda u, m: (u - target, m),
        objective_hessian=lambda u, m, du, dm: (du, dm),
        linearize=lambda u, m: linear,
    )
    problem = its.ReducedProblem(model, np.ones((2, 3)), gauss_newton=True, bounds=Bounds(0, [9, 9, 1]))
    assert_allclose(its.solve(problem).x, np.minimum(target / 2, [9, 9, 1]), atol=1e-9, strict=True)


def test_a_transposed_gradient_is_refused():
    with pytest.raises(ValueError, match=r"shape \(3, 2\).*\(2, 3\)"):
        its.minimize(lambda x: np.sum(x * x), np.ones((2, 3)), jac=lambda x: 2 * x.T)


def test_a_bad_entry_is_named_by_its_place():
    with pytest.raises(ValueError, match=r"x0\[1, 0\] is NaN"):
        its.least_squares(np.sin, [[1, 2], [np.nan, 4]])
    with pytest.raises(ValueError, match=r"index \(1, 0\) are crossed"):
        its.least_squares(np.sin, np.ones((2, 2)), bounds=([[0, 0], [3, 0]], 2))
