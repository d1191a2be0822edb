"""Answers under constraints, against published optima, dense solves and the KKT conditions."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from constrained import HS71_OPTIMUM, HS71_POINT, assert_kkt, hs71, laplacian, quadratic, unit_vectors
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator, spsolve

import itrace_sparse as its


@pytest.mark.parametrize("options", [{}, {"method": "arc"}, {"method": "trace"}, {"preconditioner": None}])
def test_a_published_optimum(options):
    result = its.solve(problem := hs71(), **options)
    assert_kkt(problem, result)
    assert result.fun == pytest.approx(HS71_OPTIMUM, abs=1e-7) and result.constr_violation < 1e-8
    assert_allclose(result.x, HS71_POINT, atol=1e-6)
    assert_allclose(result.jac, problem.jac(result.x))
    assert result.history["fun"][-1] == result.fun and result.history["constr_violation"][0] == 12


@pytest.mark.parametrize(("unit", "rows"), [(1e12, (1, 1)), (1e-12, (1e9, 1e-9)), (1, (1e-12, 1e12))])
def test_units_do_not_matter(unit, rows):
    plain, scaled = its.solve(hs71()), its.solve(hs71(unit, rows))
    assert scaled.success and scaled.nit <= plain.nit + 4
    assert_allclose(scaled.x, plain.x, atol=1e-7)
    assert_allclose(np.ravel(scaled.v[:2]) * rows / unit, np.ravel(plain.v[:2]), rtol=1e-6)


@pytest.mark.parametrize(
    "door", [its.minimize, lambda *a, **k: scipy.optimize.minimize(*a, method=its.itrace, **k)]
)
def test_dicts_without_any_derivative(door):
    problem, calls = hs71(), []

    def fun(x):
        assert ((x >= 1) & (x <= 5)).all()
        calls.append(x)
        return problem.fun(x)

    rows = [
        {"type": "ineq", "fun": lambda x, least: x.prod() - least, "args": (25,)},
        {"type": "eq", "fun": lambda x: x @ x - 40},
    ]
    result = door(fun, problem.x0, bounds=[(1, 5)] * 4, constraints=rows)
    assert result.success and result.nfev == len(calls)
    assert_allclose(result.x, HS71_POINT, atol=1e-6)


def as_operator(matrix):
    return lambda x: aslinearoperator(matrix)


@pytest.mark.parametrize("form", ["dense", "sparse", "operator", "absent", "redundant"])
def test_forms_of_a_jacobian(form):
    random = np.random.default_rng(0)
    root, matrix = random.normal(size=(40, 40)), random.normal(size=(20, 40))
    hessian, load, target = root @ root.T + np.eye(40), random.normal(size=40), random.normal(size=20)
    whole = np.block([[hessian, matrix.T], [matrix, np.zeros((20, 20))]])
    x, v = np.split(np.linalg.solve(whole, np.append(load, target)), [40])
    rows = {
        "dense": [LinearConstraint(matrix, target, target)],
        "sparse": [LinearConstraint(sp.coo_matrix(matrix), target, target)],
        "operator": [NonlinearConstraint(matrix.dot, target, target, as_operator(matrix))],
        "absent": [NonlinearConstraint(matrix.dot, target, target)],
        "redundant": [LinearConstraint(k * matrix, k * target, k * target) for k in (1, 3)],
    }[form]
    result = its.solve(quadratic(hessian, load, rows))
    assert result.success
    assert_allclose(result.x, x, atol=1e-7)
    assert_allclose(result.v[0] + 3 * sum(result.v[1:]), v, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_random_programs_with_bounds_and_two_sided_rows(seed):
    random = np.random.default_rng(seed)
    size, count = random.integers(2, 15, 2)
    root, matrix = random.normal(size=(size, size)), random.normal(size=(count, size))
    middle, widths = matrix @ random.uniform(-1, 1, size), random.choice([0, 0.3, np.inf], (2, count))
    ball = NonlinearConstraint(lambda x: x @ x, -np.inf, size, lambda x: 2 * x)
    rows = [LinearConstraint(matrix, middle - widths[0], middle + widths[1]), ball]
    hessian = [root @ root.T, root + root.T, 0 * root][seed % 3]  # convex, indefinite or linear
    problem = quadratic(hessian, 5 * random.normal(size=size), rows, Bounds(-1, 1))
    assert_kkt(problem, its.solve(problem))


@pytest.mark.parametrize("preconditioner", ["amg", "direct"])
@pytest.mark.parametrize("free", [False, True])
def test_a_dense_row_keeps_the_preconditioner_effective(preconditioner, free):
    """With free edges, only the row holds the constants."""
    stiffness, size = laplacian(40, free), 1600
    load, row = np.sin(np.arange(size) / 200) / size, np.full((1, size), 1 / size)
    problem = quadratic(stiffness, load - load.mean(), [LinearConstraint(row, 2, 2)])
    result = its.solve(problem, preconditioner=preconditioner)
    whole = sp.block_array([[stiffness, row.T], [row, None]], format="csc")
    assert result.success and result.nhev < 60
    assert_allclose(result.x, spsolve(whole, np.append(load - load.mean(), 2))[:-1], atol=1e-6)


def test_a_unit_norm_gives_the_lowest_eigenvalue_even_from_zero():
    norm = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    for x0 in (np.ones(36), np.zeros(36)):
        result = its.solve(quadratic(laplacian(6), np.zeros(36), [norm], x0=x0))
        assert result.success
        assert -2 * result.v[0][0] == pytest.approx(8 * np.sin(np.pi / 14) ** 2, rel=1e-7)


@pytest.mark.parametrize("curvature", [True, False])
def test_many_sparse_rows_are_factored(curvature):
    result = its.solve(problem := unit_vectors(18, curvature))
    assert_kkt(problem, result)
    assert result.preconditioner == "direct" and result.nit < 25 and result.nhev < 200


def test_an_equation_as_rows_under_bounds():
    size, stiffness = 400, 441 * laplacian(20)
    weights = sp.diags_array(np.repeat([1.0, 1e-4], size), format="csr")
    rows = LinearConstraint(sp.hstack([stiffness, -sp.eye_array(size)]), 0, 0)
    bounds = Bounds(-np.inf, np.repeat([np.inf, 30.0], size))
    problem = quadratic(weights, np.repeat([1.0, 0.0], size), [rows], bounds)
    assert_kkt(problem, result := its.solve(problem))
    assert result.nit < 20 and (result.active_mask == 1).any()


def test_a_fit_on_a_circle():
    """The nearest point to (3, 4), with a third unknown that only a constraint knows."""
    rows = [NonlinearConstraint(lambda x: x[:2] @ x[:2], 1, 1), LinearConstraint([1, 1, -1], 0, 0)]
    result = its.least_squares(lambda x: x[:2] - [3, 4], [1.0, 0, 0], constraints=rows)
    assert result.success and result.cost == pytest.approx(8)
    assert_allclose(result.x, [0.6, 0.8, 1.4], atol=1e-7)
    assert_allclose(result.fun, [-2.4, -3.2], atol=1e-7)
    assert_allclose(np.ravel(result.v), [2, 0], atol=1e-6)
    with pytest.raises(ValueError, match="under constraints"):
        its.covariance(result)


@pytest.mark.parametrize("loss", [its.Loss("cauchy", 0.1), its.Loss("tukey", 0.5, graduated=True)])
def test_a_robust_fit(loss):
    t = np.linspace(0, 1, 20)
    y, design = 2 * t + 1 + 30 * (np.arange(20) == 7), np.column_stack([t, t**0])
    total = LinearConstraint([1, 1], 3, 3)
    result = its.least_squares(lambda x: design @ x - y, [0.0, 0], design, loss=loss, constraints=total)
    assert result.success and abs(result.x.sum() - 3) < 1e-8
    assert_allclose(result.x, [2, 1], atol=1e-3)


@pytest.mark.parametrize("preconditioner", [None, np.full(64, 0.25), np.linalg.inv(laplacian(8).toarray())])
def test_a_volume_under_bounds_with_only_products(preconditioner):
    volume = LinearConstraint(np.ones(64), 5, 5)
    problem = quadratic(aslinearoperator(laplacian(8)), np.sin(np.arange(64) / 9), [volume], Bounds(0, 0.2))
    assert_kkt(problem, its.solve(problem, preconditioner=preconditioner))
