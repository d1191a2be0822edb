"""Limits on a state, operators with a sparse matrix behind them, and the check of derivatives."""

import numpy as np
import pytest
from constrained import assert_kkt, hs71, unit_vectors
from numpy.testing import assert_allclose
from scipy.optimize import NonlinearConstraint
from scipy.sparse.linalg import aslinearoperator

import itrace_problems
import itrace_sparse as its


@pytest.mark.parametrize("observed", [False, True])
def test_a_state_limit_meets_the_conditions_with_a_differenced_jacobian(observed):
    problem = itrace_problems.load("control", 6)
    observation = np.eye(36)[10:26:5] + np.eye(36)[14:18] if observed else np.eye(36)
    limits = problem.state_limits(-0.2, 2.0, observation if observed else None)
    result = its.solve(problem, constraints=limits)
    changes = [problem.state(result.x + h) - problem.state(result.x - h) for h in 0.01 * np.eye(36)]
    jacobian = observation @ np.transpose(changes) / 0.02
    problem.constraints = [
        NonlinearConstraint(lambda x: observation @ problem.state(x), -0.2, 2, lambda x: jacobian)
    ]
    assert_kkt(problem, result, 1e-5)
    assert result.v[0].max() > 0


def test_a_state_limit_shares_the_solves_of_a_product():
    problem = itrace_problems.load("state-limit", 10)
    result = its.solve(problem)
    assert result.success and problem.solves.linearized < 2 * result.nhev
    assert its.check_derivatives(problem, result.x).ok


def test_the_matrix_behind_an_operator_is_factored():
    problem = unit_vectors(18)
    plain = problem.constraints[0]
    opaque = NonlinearConstraint(plain.fun, 1, 1, lambda x: aslinearoperator(plain.jac(x)), plain.hess)
    assert_kkt(problem, result := its.solve(problem, constraints=opaque))
    assert result.preconditioner == "direct" and result.nhev < 100
    assert_allclose(result.x, its.solve(problem).x, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "wrong", "words"),
    [("jac", lambda x: x, "Jacobian"), ("hess", lambda x, v: np.eye(4), "Hessian")],
)
def test_wrong_derivatives_of_a_constraint_are_named(name, wrong, words):
    problem = hs71()
    assert its.check_derivatives(problem).ok
    setattr(problem.constraints[1], name, wrong)
    report = its.check_derivatives(
        problem.fun, [2.0, 3, 4, 1.5], problem.jac, constraints=problem.constraints
    )
    assert not report.ok and "WRONG" not in (parts := report.message.split("constraints[1]"))[0]
    assert any(words in line and "WRONG" in line for line in parts[1].splitlines())


def test_a_state_limit_without_the_problems_own_hessian():
    plain, problem = (itrace_problems.load("control", 6) for _ in range(2))
    expected = its.solve(plain, constraints=plain.state_limits(ub=2.0))
    problem.hess = "2-point"
    result = its.solve(problem, constraints=problem.state_limits(ub=2.0), maxiter=100)
    assert result.success and problem.state(result.x).max() < 2 + 1e-8
    assert result.fun == pytest.approx(expected.fun, rel=1e-8)
