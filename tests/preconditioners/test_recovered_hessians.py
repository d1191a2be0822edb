"""A Hessian known by its products gets the preconditioners of a matrix, where that pays."""

import numpy as np
import pytest
import scipy.sparse
from helpers import assembled, laplacian, problem, quadratic, symmetric
from numpy.testing import assert_allclose, assert_array_equal
from scipy.sparse.linalg import LinearOperator, spsolve

import itrace_problems
import itrace_sparse as its
from itrace_problems.gallery.grid import Grid


def opaque(case, product=lambda matrix, v: matrix @ v):
    """In a random numbering, with a Hessian that shows nothing but its counted products."""
    order = np.random.default_rng(0).permutation(case.x0.size)
    back = np.argsort(order)

    def hess(x):
        matrix = case.hess(x[back])

        def counted(v):
            hidden.calls += 1
            return product(matrix, v[back])[order]

        return LinearOperator((x.size,) * 2, counted, dtype=float)

    hidden = problem(lambda x: case.fun(x[back]), lambda x: case.jac(x[back])[order], hess, case.x0[order])
    hidden.calls, hidden.back = 0, back
    return hidden


def plate(side=40):
    return Grid(side).stiffness, np.random.default_rng(0).uniform(0, 1, side**2) / side**2


@pytest.mark.parametrize(
    ("name", "grid"),
    [("poisson", 70), ("jumps", 50), ("p-laplacian", 50), ("cantilever", 80), ("neo-hookean", 60)],
)
def test_an_operator_reaches_the_matrixs_answer_in_far_fewer_products(name, grid):
    case = itrace_problems.load(name, grid)
    hidden = opaque(case)
    result, expected = its.solve(hidden), its.solve(case)
    assert result.success and result.preconditioner in ("amg", "direct")
    assert result.fun == pytest.approx(expected.fun, rel=1e-10)
    assert result.nhev == hidden.calls
    plain = its.solve(hidden, preconditioner=None, maxhev=3 * result.nhev)
    assert (plain.status, plain.preconditioner) == (its.Status.MAX_PRODUCTS, "none")


@pytest.mark.parametrize("hess", ["2-point", "3-point"])
@pytest.mark.parametrize("held", [False, True])
def test_differences_of_the_gradient_give_a_matrix_too(hess, held):
    case = assembled("combustion", 70)
    fixed = (np.arange(case.x0.size) % 97 == 0) & held
    bounds = tuple(np.where(fixed, case.x0, side) for side in (-np.inf, np.inf))
    expected, case.hess = its.solve(case, bounds=bounds), hess
    result = its.solve(case, bounds=bounds)
    assert result.success and result.preconditioner in ("amg", "direct")
    assert_allclose(result.x, expected.x, atol=1e-7)
    assert result.nhev < 120


@pytest.mark.parametrize("choice", ["amg", "direct", "jacobi", its.AMG(), its.Cholesky()])
def test_a_named_preconditioner_takes_an_operator(choice):
    stiffness, load = plate(20)
    result = its.solve(hidden := opaque(quadratic(stiffness, -load)), preconditioner=choice)
    assert result.success and result.preconditioner != "none"
    assert_allclose(result.x[hidden.back], spsolve(stiffness.tocsc(), load), rtol=1e-6)


def test_a_named_preconditioner_says_when_there_is_no_matrix():
    rng = np.random.default_rng(0)
    hidden = opaque(quadratic(symmetric(rng, np.geomspace(1, 1e4, 300)), rng.normal(size=300)))
    with pytest.raises(TypeError, match="none was found in its products"):
        its.solve(hidden, preconditioner="amg")


def test_small_easy_and_dense_problems_pay_next_to_nothing():
    rng, (stiffness, load) = np.random.default_rng(0), plate(70)
    small = quadratic(laplacian(60), np.ones(60))
    easy = quadratic(stiffness + 4 * scipy.sparse.eye_array(load.size), load)
    dense = quadratic(symmetric(rng, np.geomspace(1, 1e5, 400)), rng.normal(size=400))
    for case, spare in ((small, 0), (easy, 0), (dense, 2)):
        result, plain = its.solve(opaque(case)), its.solve(opaque(case), preconditioner=None)
        assert result.success and result.nhev <= plain.nhev + spare
        assert_array_equal(result.x, plain.x)


def test_the_papers_settings_never_probe():
    hidden = opaque(quadratic(*plate()))
    options = {"parameters": its.Parameters.paper(2), "rtol": 1e-6}
    result, plain = its.solve(hidden, **options), its.solve(hidden, preconditioner=None, **options)
    assert result.success and result.nhev == plain.nhev


@pytest.mark.parametrize("flaw", ["single", "noise", "low rank", "hub", "dirichlet rows"])
def test_an_awkward_operator_costs_time_and_never_the_answer(flaw):
    (matrix, load), rng = plate(), np.random.default_rng(1)
    products = {
        "single": lambda matrix, v: (matrix @ v).astype(np.float32),
        "noise": lambda matrix, v: (matrix @ v) * (1 + 1e-3 * np.sin(1e9 * v)),
    }
    if flaw == "low rank":
        matrix = matrix.toarray() + np.outer(*2 * [rng.uniform(0, 0.1, load.size)])
    elif flaw == "hub":
        spokes = scipy.sparse.hstack([np.ones((load.size - 1, 1)), -scipy.sparse.eye_array(load.size - 1)])
        matrix = scipy.sparse.csr_array(matrix + 1e-4 * spokes.T @ spokes)
    elif flaw == "dirichlet rows":
        matrix, load[:40] = matrix.tolil(), 0
        matrix[:40] = scipy.sparse.eye_array(40, load.size)
        matrix = matrix.tocsr()
    hidden = opaque(quadratic(matrix, -load), product=products.get(flaw, lambda matrix, v: matrix @ v))
    result, plain = (its.solve(hidden, rtol=1e-8, preconditioner=name) for name in ("auto", None))
    assert result.success
    assert np.linalg.norm(matrix @ result.x[hidden.back] - load) <= 1e-8 * np.linalg.norm(load)
    assert result.nhev <= plain.nhev + 250
    assert result.preconditioner != "none" or flaw not in ("single", "hub")


def test_entries_that_are_zero_at_the_start_are_found_later():
    """Two fields that only a term of fourth order couples."""
    stiffness, load = plate(30)
    both, size = scipy.sparse.block_diag([stiffness] * 2, format="csr"), load.size

    def hess(x):
        u, v = x.reshape(2, -1)
        blocks = [[v * v, 2 * u * v], [2 * u * v, u * u]]
        return both + scipy.sparse.block_array([[scipy.sparse.diags_array(b) for b in row] for row in blocks])

    case = problem(
        lambda x: x @ (both @ x / 2 - np.r_[load, 30 * load]) + np.sum((x[:size] * x[size:]) ** 2) / 2,
        lambda x: both @ x - np.r_[load, 30 * load] + x * np.roll(x, size) ** 2,
        hess,
        np.zeros(2 * size),
    )
    result, expected = (its.solve(form, preconditioner="direct") for form in (opaque(case), case))
    assert result.fun == pytest.approx(expected.fun, rel=1e-10)
    assert result.history["subspace_size"][-2] <= 3


def test_budgets_hold_during_a_search():
    hidden = opaque(itrace_problems.load("cantilever", 80))
    for budget in (9, 12, 30, 70):
        hidden.calls = 0
        assert its.solve(hidden, maxhev=budget).nhev == hidden.calls <= budget
    assert its.solve(hidden, max_memory=50_000, maxhev=200).preconditioner == "none"


@pytest.mark.parametrize("choice", ["auto", "amg", "direct"])
@pytest.mark.parametrize("name", ["p-laplacian", "double-well"])
def test_a_run_repeats_and_resumes_to_the_bit(name, choice, tmp_path):
    hidden = opaque(assembled(name, 90) if name == "double-well" else itrace_problems.load(name, 40))
    options = {"preconditioner": choice, "rtol": 1e-9}
    expected = its.solve(hidden, **options)
    assert expected.success and expected.preconditioner in ("amg", "direct")
    for budget in range(expected.nit):
        its.solve(hidden, maxiter=budget, checkpoint=tmp_path / "run", **options)
    result = its.solve(hidden, checkpoint=tmp_path / "run", **options)
    assert_array_equal(result.x, expected.x)
    assert result.nhev == expected.nhev


@pytest.mark.parametrize("choice", ["auto", "direct"])
def test_a_budget_that_ends_a_search_leaves_no_trace(choice, tmp_path):
    hidden = opaque(itrace_problems.load("p-laplacian", 40))
    expected = its.solve(hidden, preconditioner=choice)
    assert expected.success and expected.nhev > 10
    options = {"preconditioner": choice, "checkpoint": tmp_path / "run"}
    for budget in range(10, expected.nhev, 17):
        assert its.solve(hidden, maxhev=budget, **options).status is its.Status.MAX_PRODUCTS
    assert_array_equal(its.solve(hidden, **options).x, expected.x)
