import numpy as np
import pytest
from numpy.testing import assert_allclose

import itrace_sparse as its

TARGET = np.array([0.3, -2.0, 1.0])


class Logarithm:
    """c = exp(u) − m, which has no solution for m ≤ 0. It keeps one buffer and one linearisation."""

    def __init__(self, failure=np.linalg.LinAlgError):
        self.failure, self.buffer, self.guesses, self.controls, self.solves = failure, np.empty(3), [], [], 0

    def solve_state(self, m, guess):
        self.controls.append(m.copy())
        self.guesses.append(guess)
        self.solves += 1
        self.slope = np.full(3, np.nan)
        if m.min() <= 0 and self.failure:
            raise self.failure
        self.buffer[:] = np.log(m) if m.min() > 0 else np.nan
        return self.buffer

    def objective(self, u, m):
        return np.sum(np.exp(u - TARGET) - u)

    def objective_gradient(self, u, m):
        return np.exp(u - TARGET) - 1, 0.0

    def objective_hessian(self, u, m, du, dm):
        return np.exp(u - TARGET) * du, 0.0

    def linearize(self, u, m):
        self.slope = np.exp(u)
        return self

    def solve(self, rhs, guess=None):
        self.solves += 1
        return np.divide(rhs, self.slope, out=self.buffer)

    solve_adjoint = solve

    def control(self, dm):
        return -dm

    control_adjoint = control

    def curvature(self, p, du, dm):
        return p * self.slope * du, 0.0


def test_full_and_gauss_newton_hessians():
    m = np.array([0.5, 2.0, 3.0])
    full, approximate = (its.ReducedProblem(Logarithm(), gauss_newton=flag) for flag in (False, True))
    assert_allclose(full.jac(m), np.exp(-TARGET) - 1 / m)
    assert_allclose(full.hess(m) @ np.eye(3), np.diag(1 / m**2))
    assert_allclose(approximate.hess(m) @ np.eye(3), np.diag(np.exp(-TARGET) / m))


@pytest.mark.parametrize("failure", [np.linalg.LinAlgError, its.EvaluationError, None])
def test_failed_solves_are_rejected_steps_and_nothing_is_solved_twice(failure):
    model = Logarithm(failure)
    problem = its.ReducedProblem(model, np.full(3, 10.0))
    result = its.solve(problem, gtol=1e-10)
    assert_allclose(result.x, np.exp(TARGET))
    assert min(m.min() for m in model.controls) <= 0
    assert len({m.tobytes() for m in model.controls}) == problem.solves.state == result.nfev
    assert problem.solves.total == model.solves == result.nfev + result.njev + 2 * result.nhev
    assert_allclose(problem.state(result.x), TARGET)


def test_other_errors_propagate():
    with pytest.raises(KeyError):
        its.solve(its.ReducedProblem(Logarithm(KeyError), np.full(3, 10.0)))
    assert its.solve(
        its.ReducedProblem(Logarithm(KeyError), np.full(3, 10.0), solver_errors=(KeyError,))
    ).success


def test_the_accepted_state_survives_trials_and_warm_starts_them():
    model, m = Logarithm(), np.array([0.5, 2.0, 3.0])
    problem = its.ReducedProblem(model)
    problem.jac(m)
    hessian = problem.hess(m)
    problem.fun(2 * m)
    problem.fun(3 * m)
    problem.jac(3 * m)
    problem.fun(4 * m)
    assert_allclose(hessian @ np.ones(3), 1 / m**2)
    assert_allclose(problem.hess(m) @ np.ones(3), 1 / m**2)
    assert problem.solves.state == 4
    assert model.guesses[0] is None
    assert_allclose(model.guesses[1:], np.log([m, m, 3 * m]))


def test_missing_methods_are_named():
    with pytest.raises(TypeError, match="solve_state"):
        its.ReducedProblem(object())
    model = Logarithm()
    model.curvature = None
    with pytest.raises(TypeError, match="gauss_newton=True"):
        its.solve(its.ReducedProblem(model, np.ones(3)))
