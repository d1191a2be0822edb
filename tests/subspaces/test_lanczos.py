import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from helpers import laplacian, model_at_start, quadratic, symmetric
from numpy.testing import assert_allclose

import itrace_problems
import itrace_sparse as its
from itrace_sparse.linalg.metric import InnerProduct
from itrace_sparse.preconditioners.given import preconditioner_for
from itrace_sparse.subspaces.base import Solution
from itrace_sparse.subspaces.lanczos import Lanczos

SIZE = 60
with_and_without = pytest.mark.parametrize("preconditioned", [False, True])


def start(hessian, gradient, inverse=None, reorthogonalize=False, max_memory=2**30):
    problem = quadratic(hessian, gradient)
    model = model_at_start(problem)
    preconditioner = preconditioner_for(inverse, model, InnerProduct(model.space))
    lanczos = Lanczos(
        model,
        preconditioner,
        tested_in_step_norm=False,
        reorthogonalize=reorthogonalize,
        max_memory=max_memory,
    )
    lanczos.start(problem.x0, np.asarray(gradient, float), 0.0)
    return lanczos, model


def grow(lanczos, steps, radius=1e6):
    while lanczos.steps < steps and not lanczos.exhausted:
        lanczos.grow(lanczos.solve_trust_region(radius))
    return lanczos.solve_trust_region(radius)


def basis(lanczos):
    return np.column_stack([lanczos.lift(Solution(unit, 1.0, 1.0, 0.0)) for unit in np.eye(lanczos.steps)])


def setting(preconditioned, eigenvalues):
    rng = np.random.default_rng(0)
    hessian, gradient = symmetric(rng, eigenvalues), rng.normal(size=SIZE)
    inverse = symmetric(rng, np.linspace(0.5, 3, SIZE)) if preconditioned else None
    return hessian, gradient, inverse, np.linalg.inv(inverse) if preconditioned else np.eye(SIZE)


@with_and_without
@pytest.mark.parametrize(("reorthogonalize", "steps"), [(False, 12), (True, 12), (True, SIZE)])
def test_lanczos_identities(preconditioned, reorthogonalize, steps):
    hessian, gradient, inverse, norm = setting(preconditioned, np.linspace(-2, 9, SIZE))
    lanczos, model = start(hessian, gradient, inverse, reorthogonalize)
    grow(lanczos, steps)
    q, off = basis(lanczos), lanczos.off_diagonal[:-1]
    t = np.diag(lanczos.diagonal) + np.diag(off, 1) + np.diag(off, -1)
    assert model.oracle.nhev == steps
    assert_allclose(q.T @ norm @ q, np.eye(steps), atol=1e-11)
    assert_allclose(q.T @ hessian @ q, t, atol=1e-10)
    assert_allclose(q.T @ gradient, lanczos.gradient, atol=1e-10)
    assert_allclose((hessian @ q - norm @ q @ t)[:, :-1], 0, atol=1e-11)


@with_and_without
def test_reorthogonalisation_keeps_what_rounding_loses(preconditioned):
    hessian, gradient, inverse, norm = setting(preconditioned, np.geomspace(1, 1e8, SIZE))
    errors = {}
    for reorthogonalize in (False, True):
        lanczos, _ = start(hessian, gradient, inverse, reorthogonalize)
        grow(lanczos, 50)
        q = basis(lanczos)
        errors[reorthogonalize] = np.abs(q.T @ norm @ q - np.eye(50)).max()
    assert errors[True] < 1e-12 < 1e-2 < errors[False]


@with_and_without
@pytest.mark.parametrize("reorthogonalize", [False, True])
@pytest.mark.parametrize(("lowest", "radius"), [(0.1, 1e3), (0.1, 0.5), (-2, 3.0)])
def test_residual_norm_is_the_true_one(preconditioned, reorthogonalize, lowest, radius):
    hessian, gradient, inverse, norm = setting(preconditioned, np.linspace(lowest, 9, SIZE))
    lanczos, _ = start(hessian, gradient, inverse, reorthogonalize)
    for steps in range(1, 15):
        solution = grow(lanczos, steps, radius)
        step = lanczos.lift(solution)
        residual = gradient + hessian @ step + solution.multiplier * norm @ step
        expected = np.sqrt(residual @ np.linalg.solve(norm, residual)), np.linalg.norm(residual)
        assert_allclose(lanczos.residual(solution), expected, rtol=1e-8, atol=1e-12)
        assert residual @ step == pytest.approx(0, abs=1e-9)
        assert solution.norm == pytest.approx(np.sqrt(step @ norm @ step))
        assert solution.predicted_decrease == pytest.approx(-gradient @ step - 0.5 * step @ hessian @ step)


def test_breakdown_ends_growth_with_a_zero_residual():
    lanczos, _ = start(np.diag([1.0, 1, 4, 4, 9]), [1.0, 2, 3, 4, 0])
    solution = grow(lanczos, 5)
    assert lanczos.steps <= 3
    assert lanczos.residual(solution).norm < 1e-14
    assert_allclose(lanczos.lift(solution), [-1, -2, -0.75, -1, 0])


@with_and_without
@pytest.mark.parametrize("reorthogonalize", [False, True])
@pytest.mark.parametrize("radius", [1e6, 5.0])
def test_bounded_basis_gives_the_same_step(preconditioned, reorthogonalize, radius):
    hessian, gradient, inverse, _ = setting(preconditioned, np.linspace(0.01, 9, SIZE))
    full, _ = start(hessian, gradient, inverse, reorthogonalize)
    bounded, model = start(hessian, gradient, inverse, reorthogonalize, max_memory=8 * SIZE * 8)
    for steps in (15, 25):  # lifting must leave the process able to go on
        expected = full.lift(grow(full, steps, radius))
        assert_allclose(bounded.lift(grow(bounded, steps, radius)), expected, atol=1e-9)
    assert (model.oracle.nhev == 25) == (radius == 1e6)  # an interior step needs no second pass


def peak_vectors(size, action):
    tracemalloc.start()
    try:
        action()
        return tracemalloc.get_traced_memory()[1] / (8 * size)
    finally:
        tracemalloc.stop()


def test_a_long_newton_step_drops_its_basis_but_can_still_be_cut():
    size = 300_000
    hessian, gradient = laplacian(size), np.sin(np.arange(size) ** 2.0)
    lanczos, _ = start(hessian, gradient)
    assert peak_vectors(size, lambda: grow(lanczos, 80)) < 50
    for radius in (1e6, 1e3):
        solution = lanczos.solve_trust_region(radius)
        step = lanczos.lift(solution)
        residual = np.linalg.norm(gradient + hessian @ step + solution.multiplier * step)
        assert residual == pytest.approx(lanczos.residual(solution).norm)
    assert solution.multiplier > 0


def test_a_step_allocates_no_vector():
    size = 100_000
    lanczos, _ = start(laplacian(size), np.sin(np.arange(size) ** 2.0), max_memory=8 * size * 4)
    grow(lanczos, 10)
    assert peak_vectors(size, lambda: grow(lanczos, 40)) < 0.1


def test_memory_is_the_basis_and_a_few_vectors():
    problem, size = itrace_problems.load("double-well", 150), 150**2
    options = {"preconditioner": None, "metric": None, "rtol": 1e-6}
    expected, results = its.solve(problem, **options), []
    assert expected.history["subspace_size"].max() > 40
    peak = peak_vectors(size, lambda: results.append(its.solve(problem, max_memory=8 * size * 10, **options)))
    assert peak < 10 + 40
    assert results[0].nit == expected.nit
    assert_allclose(results[0].x, expected.x, atol=1e-8)


@pytest.mark.parametrize("fall", [1, 1e-2, 1e-3])
@pytest.mark.parametrize("eigenvalues", [[1, 0.3, 0], [1, 1e-3, 0], [1, 1e-3, 1e-6], [1, 0.3, 1e-3, 0]])
def test_a_large_run_that_goes_on_past_a_breakdown_keeps_to_the_spectrum(eigenvalues, fall):
    rng = np.random.default_rng(0)
    kinds = rng.integers(len(eigenvalues), size=3000)
    hessian = scipy.sparse.diags_array(np.take(eigenvalues, kinds), format="csr")
    lanczos, _ = start(hessian, rng.normal(size=3000) * fall**kinds, reorthogonalize="auto")
    grow(lanczos, 25, radius=1.0)
    assert lanczos.hessian_norm() < 3
