"""Subproblems with known solutions, through every route."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from helpers import quadratic
from numpy.testing import assert_allclose
from routes import routes

import itrace_sparse as its

Status = its.Status


def exact_step(route, hessian, gradient, length, **options):
    tight = its.Parameters(
        scale_free=False,
        initial_radius=length,
        initial_sigma=1e9,
        quadratic_residual=1e-14,
        relative_residual=1e-14,
    )
    result = route(quadratic(np.array(hessian, float), gradient), maxiter=1, parameters=tight, **options)
    return result.x, result.history["multiplier"][1], result.fun


trust_regions = routes(lambda route: route.method != "arc" and route.subspace in ("plain", "shifted"))


@trust_regions
def test_breakdown(route):
    identity = {"metric": "euclidean", "preconditioner": np.eye(3)} if route.subspace == "shifted" else {}
    step, multiplier, model = exact_step(route, np.diag([0, -20, 0]), [1, 0, -1], 1.0, **identity)
    if route.uses_products:
        assert_allclose([*step, multiplier], np.array([-1, 0, 1, 2]) / np.sqrt(2))
    else:
        assert_allclose([multiplier, model], [20, -10.05])


@trust_regions
def test_singular_hessian(route):
    step, multiplier, _ = exact_step(route, np.ones((2, 2)), [1, 1], 0.1, metric="euclidean")
    assert_allclose([*step, multiplier], [-0.1 / np.sqrt(2)] * 2 + [10 * np.sqrt(2) - 2])


@routes(lambda route: route.method != "arc" and route.subspace != "plain")
def test_mixed_norms(route):
    weights = np.array([100.0, 1])
    norm = (
        {"preconditioner": np.diag(1 / weights)}
        if route.subspace == "preconditioned"
        else {"metric": weights}
    )
    step, multiplier, _ = exact_step(route, np.eye(2), [10, 1], 0.1, **norm)
    assert weights @ step**2 == pytest.approx(0.01)
    assert_allclose((1 + multiplier * weights) * step, [-10, -1])


@routes(lambda route: route.subspace in ("preconditioned", "shifted"))
@pytest.mark.parametrize("gradient", [[1, 2], [1, 1], [2, 1]])
def test_indefinite_preconditioner(route, gradient):
    result = route(quadratic(np.eye(2), gradient), preconditioner=np.diag([1.0, -1]))
    assert (result.success, result.status) == (False, Status.BAD_PRECONDITIONER)
    assert "not positive definite" in result.message


@routes(lambda route: route.subspace in ("metric", "shifted"))
def test_mesh_dependence(route):
    counts = set()
    for size in (10, 100, 1000):
        widths = np.diff(np.linspace(0, 1, size) ** 3)
        bands = [widths / 6, (np.append(widths, 0) + np.append(0, widths)) / 3, widths / 6]
        mass = scipy.sparse.diags_array(bands, offsets=[-1, 0, 1], format="csr")
        jacobi = {"preconditioner": "jacobi"} if route.subspace == "shifted" else {}
        result = route(quadratic(mass, -mass.sum(axis=1)), metric=mass, gtol=1e-8, **jacobi)
        assert result.success
        counts.add(result.nit)
    assert len(counts) == 1
