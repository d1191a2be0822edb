"""Constraints that cannot be met, bad input, and functions that misbehave."""

import numpy as np
import pytest
import scipy.sparse
from constrained import HS71_POINT, assert_kkt, hs71, laplacian, quadratic, unit_vectors
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint
from scipy.sparse.linalg import LinearOperator

import itrace_sparse as its


def bowl(constraints, bounds=None):
    return quadratic(np.eye(3), np.ones(3), constraints, bounds)


def test_contradictory_rows_are_blamed():
    rows = [
        LinearConstraint([0, 0, 1], 5, 5),
        LinearConstraint([[1, 1, 0], [0, 0, 1], [1, 1, 0]], [3, 0, -9], [9, 9, 1]),
    ]
    result = its.solve(bowl(rows))
    assert (result.status, result.success) == (its.Status.INFEASIBLE, False) and result.nit < 20
    assert result.constr_violation == pytest.approx(1) and [v.tolist() for v in result.violated] == [
        [],
        [0, 2],
    ]
    assert "row 0 of constraints[1], row 2 of constraints[1]" in result.message


@pytest.mark.parametrize(
    ("rows", "bounds", "least"),
    [
        (LinearConstraint([1, 1, 1], 4, np.inf), Bounds(0, 1), 1),
        (NonlinearConstraint(lambda x: x @ x, -np.inf, -2), None, 2),
        (LinearConstraint([[1, 0, 0], [1, 0, 0]], [1, 1 + 2e-6], [1, 1 + 2e-6]), None, 1e-6),
        (LinearConstraint([0, 0, 0], 1, 1), None, 1),
        (NonlinearConstraint(np.prod, -np.inf, -1), Bounds(0, np.inf), 1),
        (NonlinearConstraint(lambda x: 0.0, 1, 1), None, 1),
    ],
)
def test_the_least_violation(rows, bounds, least):
    result = its.solve(bowl(rows, bounds))
    assert result.status is its.Status.INFEASIBLE and result.nit < 40
    assert result.constr_violation == pytest.approx(least, rel=1e-4)


def test_unbounded_along_the_constraints_or_only_off_them():
    line = LinearConstraint([1, -1], 0, 0)
    assert its.solve(quadratic(np.zeros((2, 2)), np.ones(2), line)).status is its.Status.UNBOUNDED
    limit = LinearConstraint([1], -np.inf, 30)
    result = its.minimize(lambda x: -(x[0] ** 4), [1.0], jac=lambda x: -4 * x**3, constraints=limit)
    assert result.success and result.x[0] == pytest.approx(30)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        (LinearConstraint(np.ones((1, 4)), 0, 1), r"constraints\[1\] has shape \(1, 4\), but \(1, 3\)"),
        (LinearConstraint(np.eye(3), [0, 2, 0], 1), r"constraints\[1\] are crossed at row 1"),
        (NonlinearConstraint(np.sin, [0, np.nan, 0], 1), "NaN at row 1"),
        (NonlinearConstraint(np.sin, [0, 0], 1), "3 rows and 2 limits, so they part at row 2"),
        (
            NonlinearConstraint(np.sin, 0, 1, lambda x: np.eye(2, 3)),
            r"Jacobian of constraints\[1\] has shape",
        ),
        (
            NonlinearConstraint(np.sum, 9, 9, np.ones_like, lambda x, v: np.eye(2)),
            r"hess of constraints\[1\]",
        ),
        (NonlinearConstraint(lambda x: 1j * x, 0, 1), "complex"),
        (LinearConstraint(np.eye(3), 0, 1, keep_feasible=True), "keep_feasible"),
        ({"type": "equal", "fun": np.sum}, "'eq' or 'ineq'"),
        ({"type": "eq"}, "no 'fun'"),
        (Bounds(0, 1), "Pass it as `bounds`"),
    ],
)
def test_bad_input_is_named(rows, words):
    with pytest.raises((TypeError, ValueError), match=words):
        its.solve(bowl([LinearConstraint([1, 0, 0], -9, 9), rows]))


def test_a_constraint_that_fails():
    def logarithm(x):
        if x[0] <= 0:
            raise its.EvaluationError("negative")
        return np.log(x[0])

    problem = quadratic(np.eye(1), np.array([-50.0]), NonlinearConstraint(logarithm, -1, 9, lambda x: 1 / x))
    result = its.solve(problem, [10.0])
    assert result.success and result.x[0] == pytest.approx(np.exp(-1))
    start = its.solve(problem, [-1.0])
    assert start.status is its.Status.NOT_FINITE and "constraints[0]" in start.message
    with pytest.raises(ZeroDivisionError):
        its.solve(bowl({"type": "eq", "fun": lambda x: 1 / 0}))


def test_a_wrong_jacobian_is_no_success():
    problem = hs71()
    problem.constraints[1].jac = lambda x: -2 * x
    result = its.solve(problem)
    assert not result.success and "check_derivatives" in result.message and result.nfev < 1000
    assert "constraints[1]" in result.message


def test_a_wrong_gradient_ends_quickly():
    result = its.minimize(
        lambda x: x @ x, [3.0, 1], jac=lambda x: -2 * x, constraints=LinearConstraint([1, 1], 1, 1)
    )
    assert result.status is its.Status.NO_PROGRESS and "the gradient disagrees" in result.message
    assert result.nfev < 1000


def test_a_steep_start():
    def gradient(x):
        return np.array([12 * x[0] ** 11, 2 * x[1] - 2])

    rows = LinearConstraint([1, -1], 0, 0)
    result = its.minimize(lambda x: x[0] ** 12 + (x[1] - 1) ** 2, [50.0, 50], jac=gradient, constraints=rows)
    assert result.success and result.nit < 100 and abs(gradient(result.x).sum()) < 1e-6
    assert np.ptp(result.x) < 1e-8


def test_a_row_that_only_lacks_a_factor_is_named():
    problem = hs71()
    problem.constraints[1].jac = lambda x: 4 * x
    result = its.solve(problem)
    assert "constraints[1] was off by a factor" in result.message
    assert_kkt(hs71(), result)


def test_shared_buffers_and_hidden_state():
    problem, seen, buffer = unit_vectors(5), np.empty(50), np.empty(25)
    plain = problem.constraints[0]

    def fun(x):
        seen[:], buffer[:], x[:] = x, plain.fun(x), np.nan
        return buffer

    follower = LinearOperator(
        (25, 50), lambda v: plain.jac(seen) @ v, lambda w: w @ plain.jac(seen), dtype=float
    )
    result = its.solve(problem, constraints=NonlinearConstraint(fun, 1, 1, lambda x: follower))
    assert_kkt(problem, result)


def test_single_precision_and_a_shaped_x():
    rows = NonlinearConstraint(lambda x: np.float32((x * x).sum(axis=1)), 1, 1)
    target = np.array([[3.0, 4], [0, -2]])
    result = its.minimize(
        lambda x: -(target * x).sum(), np.ones((2, 2)), jac=lambda x: -target, constraints=rows
    )
    assert result.success
    assert_allclose(result.x, [[0.6, 0.8], [0, -1]], atol=1e-3)


def test_a_start_at_the_solution_and_a_tolerance():
    again = its.solve(hs71(), HS71_POINT)
    assert again.success and again.nit <= 4 and its.solve(hs71(), again.x).nit <= 1
    loose = its.solve(hs71(), gtol=1e-2)
    assert loose.success and loose.constr_violation < 1e-8 and loose.optimality <= 1e-2


def test_second_order_leaves_a_maximum_on_the_circle():
    circle = NonlinearConstraint(lambda x: x @ x, 1, 1, lambda x: 2 * x)
    problem = quadratic(np.diag([1.0, 2]), np.zeros(2), [circle], x0=np.array([0.0, 1]))
    result = its.solve(problem, second_order=True)
    assert result.success and result.fun == pytest.approx(0.5)
    assert_allclose(np.abs(result.x), [1, 0], atol=1e-6)


@pytest.mark.parametrize("budget", [{"maxiter": 2}, {"maxfev": 4}, {"maxhev": 4}, {"max_time": 0}])
def test_budgets(budget):
    result = its.solve(problem := unit_vectors(18), **budget)
    assert not result.success and next(iter(budget)) in result.message
    assert result.fun == problem.fun(result.x)
    assert result.constr_violation == np.abs(problem.constraints[0].fun(result.x) - 1).max()


def test_the_callback_and_the_table(capsys):
    problem, seen = hs71(), []
    result = its.solve(
        problem, verbose=True, callback=lambda intermediate_result: seen.append(intermediate_result)
    )
    assert len(seen) == result.nit and all(r.fun == problem.fun(r.x) for r in seen)
    assert_array_equal([r.constr_violation for r in seen], result.history["constr_violation"][1:])
    header, first = capsys.readouterr().out.splitlines()[:2]
    assert header.split()[2] == "violation" and first.split()[1:3] == ["1.6000000000e+01", "1.20e+01"]


@pytest.mark.parametrize("make", [hs71, lambda: unit_vectors(18)])
def test_a_paused_run_keeps_its_bits(make, tmp_path):
    whole = its.solve(make())
    for pause in range(whole.nit):
        its.solve(make(), maxiter=pause, checkpoint=tmp_path / "run")
    resumed = its.solve(make(), checkpoint=tmp_path / "run")
    assert resumed.success
    assert_array_equal(resumed.x, whole.x)
    assert_array_equal(resumed.v[0], whole.v[0])


def test_a_checkpoint_of_other_constraints_is_refused(tmp_path):
    its.solve(hs71(), maxiter=3, checkpoint=tmp_path / "run")
    for others in ([], hs71().constraints[:1], [hs71().constraints[0], LinearConstraint(np.ones(4), 9, 9)]):
        with pytest.raises(ValueError, match="checkpoint"):
            its.solve(hs71(), constraints=others, checkpoint=tmp_path / "run")


@np.errstate(over="ignore")
def test_a_penalty_that_overflows_at_the_start():
    result = its.solve(bowl(LinearConstraint([1, 1, 1], 1e200, 1e200)))
    assert result.status is its.Status.NO_PROGRESS and "overflows" in result.message


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("wrong", ["row", "gradient"])
@pytest.mark.parametrize("gtol", [None, 0])
def test_a_slightly_wrong_derivative_gives_no_success(gtol, wrong, seed):
    """The penalty's curvature hides it from probes of the augmented Lagrangian."""
    random = np.random.default_rng(seed)
    target, weights = 3 + random.random(12), 1 + random.random(12)
    errors = {"row": 1, "gradient": 1, wrong: 1 + 0.03 * random.standard_normal(12)}
    row = NonlinearConstraint(lambda x: weights @ x**2, 1, 1, jac=lambda x: 2 * weights * x * errors["row"])
    result = its.minimize(
        lambda x: np.sum((x - target) ** 2),
        np.ones(12),
        jac=lambda x: 2 * (x - target) * errors["gradient"],
        constraints=row,
        gtol=gtol,
    )
    assert result.status is its.Status.NO_PROGRESS and "check_derivatives" in result.message
    assert result.nfev < 2000 or gtol is not None  # which allows for rough derivatives


def test_a_wrong_row_that_does_not_pull_leaves_the_answer_right():
    row = NonlinearConstraint(lambda x: x @ x, -np.inf, 100, jac=lambda x: x[::-1])
    result = its.minimize(lambda x: np.sum((x - [1, 2]) ** 2), [0, 0], jac="3-point", constraints=row)
    assert result.success and np.allclose(result.x, [1, 2])


@pytest.mark.parametrize("least", [1.05, 1.2, 1.5, 2, 10])
@pytest.mark.parametrize("side", [24, 30])
def test_a_part_cannot_outweigh_the_whole(side, least):
    """At the least violation the two dense rows are parallel, and their curvatures cancel."""
    size = side**2

    def share(weights, most, lowest=1):
        return NonlinearConstraint(
            lambda u: weights @ u**2 / size,
            lowest,
            most,
            jac=lambda u: 2 * weights * u / size,
            hess=lambda u, v: scipy.sparse.diags_array(2 * v[0] * weights / size),
        )

    rows = [share(np.ones(size), 1), share(np.arange(size) < size / 2, np.inf, least)]
    problem = quadratic(laplacian(side), np.zeros(size), rows, x0=np.linspace(0.5, 1.5, size))
    result = its.solve(problem, preconditioner="jacobi")
    assert result.status is its.Status.INFEASIBLE
    assert [rows.tolist() for rows in result.violated] == [[0], [0]]
