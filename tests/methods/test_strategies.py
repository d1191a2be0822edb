"""What takes the steps, and what every box step promises."""

import numpy as np
import pytest
from boxes import indefinite_quadratic, planted_quadratic
from fits import START, broyden, broyden_jacobian, decay
from helpers import quartic, rosenbrock

import itrace_sparse as its
from itrace_sparse.methods.bounded.quadratic import Quadratic
from itrace_sparse.methods.trials import Judge


@pytest.mark.parametrize(("method", "name"), [("itrace", "I-TRACE"), ("trace", "TRACE"), ("arc", "ARC")])
def test_the_method_is_named(method, name):
    assert its.solve(rosenbrock(), method=method).method == name
    assert its.solve(rosenbrock(), method=method, maxiter=0).method == "none"
    assert its.solve(rosenbrock(), method=method, bounds=(-2, 0.5)).method == f"{name} with box steps"


def test_a_factored_fit_names_levenberg_and_marquardt():
    def fit(**options):
        return its.least_squares(broyden, -np.ones(400), broyden_jacobian, **options).method

    assert fit() == "Levenberg-Marquardt"
    assert fit(bounds=(-0.9, 0)) == "Levenberg-Marquardt with box steps"
    assert fit(preconditioner=None) == its.least_squares(decay, START).method == "I-TRACE"


@pytest.mark.parametrize("size", [4, 30, 80])
def test_no_bent_step_is_worse_than_a_short_step_down_the_projected_gradient(size, monkeypatch):
    """A fixed share of the slope along the path to 1 / ‖H‖, which is what the proof of convergence uses."""
    models, checked = [], []
    make, evaluate = Quadratic.__init__, Judge.evaluate

    def remembering(self, *arguments):
        make(self, *arguments)
        models.append(self)

    def checking(self, solution, step, lands=False):
        if models and models[-1].gradient is self._state.gradient:
            x, gradient = self._state.x, self._state.gradient
            hessian, diagonal = case.hess(x), models[-1].systems.diagonal
            stiffest = np.linalg.norm(hessian / np.sqrt(np.outer(diagonal, diagonal)), 2)
            direction = np.where(models[-1].blocked(0 * x, gradient), 0, -gradient / diagonal)
            length = min(1 / stiffest, 1, np.linalg.norm(step) / np.linalg.norm(direction))
            short = np.clip(x + length * direction, *bounds) - x
            checked.append(-(gradient + hessian @ step / 2) @ step >= -0.1 * gradient @ short - 1e-12)
        return evaluate(self, solution, step, lands)

    monkeypatch.setattr(Quadratic, "__init__", remembering)
    monkeypatch.setattr(Judge, "evaluate", checking)
    for seed in range(4):
        for case in (indefinite_quadratic(seed, size), planted_quadratic(seed, size), quartic(seed, size)):
            bounds = (case.bounds.lb, case.bounds.ub) if hasattr(case, "bounds") else (-0.4, 2.0)
            assert its.solve(case, bounds=bounds).success
    assert len(checked) > 12
    assert all(checked)
