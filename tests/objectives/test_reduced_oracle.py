"""What `solve` saves on the products of a `ReducedProblem`, and what must never see those savings."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import itrace_sparse as its

SIZE = 12


class Exponentials:
    """Fit B u to data, where c = u − exp(m). A solve errs by `harm` times its rtol."""

    def __init__(self, harm=1.0, symmetric=False):
        rng = np.random.default_rng(0)
        self.observe, self.error = rng.normal(size=(8, SIZE)), harm * rng.normal(size=(SIZE, SIZE))
        self.data = self.observe @ np.exp(0.5 * rng.normal(size=SIZE))
        self.adjoint_error = self.error.T if symmetric else self.error
        self.rtols, self.curvatures = [], 0

    def solve_state(self, m, guess):
        return np.exp(m)

    def objective(self, u, m):
        return 0.5 * np.sum((self.observe @ u - self.data) ** 2) + 0.05 * m @ m

    def objective_gradient(self, u, m):
        return self.observe.T @ (self.observe @ u - self.data), 0.1 * m

    def objective_hessian(self, u, m, du, dm):
        return self.observe.T @ (self.observe @ du), 0.1 * dm

    def linearize(self, u, m):
        self.u = u
        return self

    def solve(self, rhs, rtol=0.0):
        self.rtols.append(rtol)
        return rhs + rtol * self.error @ rhs

    def solve_adjoint(self, rhs, guess, rtol=0.0):
        return rhs + rtol * self.adjoint_error @ rhs

    def control(self, dm):
        return -self.u * dm

    control_adjoint = control

    def curvature(self, p, du, dm):
        self.curvatures += 1
        return 0.0, -p * self.u * dm


def reduced(model=None, **arguments):
    return its.ReducedProblem(model or Exponentials(), np.zeros(SIZE), **arguments)


def test_gauss_newton_comes_first_and_newton_last():
    problem, used = reduced(), [0]
    result = its.solve(problem, rtol=1e-10, callback=lambda x: used.append(problem.model.curvatures))
    assert result.success
    assert used[1] == used[2] == 1  # the one that tests Gauss-Newton
    assert used[-1] > used[-2]
    assert max(problem.model.rtols) == 1e-4


def test_a_choice_of_the_caller_stands():
    never, always = reduced(gauss_newton=False), reduced(gauss_newton=True)
    assert its.solve(never).nhev == never.model.curvatures
    assert its.solve(always).success and not always.model.curvatures


def test_the_papers_settings_get_the_exact_hessian():
    problem = reduced()
    assert its.solve(problem, gtol=1e-6, parameters=its.Parameters.paper(2)).success
    assert problem.model.curvatures == len(problem.model.rtols) and not any(problem.model.rtols)


def test_everyone_else_gets_the_exact_hessian_even_during_a_run():
    problem = reduced()

    def compare(x):
        assert_array_equal(problem.hess(x) @ np.eye(SIZE), reduced().hess(x) @ np.eye(SIZE))

    result = its.solve(problem, maxiter=2, callback=compare)
    compare(result.x)
    assert its.check_derivatives(problem, result.x).ok


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-9}, {"metric": 2.0, "preconditioner": np.eye(SIZE)}])
@pytest.mark.parametrize(("harm", "symmetric"), [(1, False), (1e4, False), (1e8, False), (1e3, True)])
def test_solves_that_are_worse_than_they_claim_do_not_change_the_answer(harm, symmetric, options):
    expected = its.solve(reduced(Exponentials(0), gauss_newton=False))
    result = its.solve(reduced(Exponentials(harm, symmetric)), **options)
    assert result.success
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert result.nit <= 3 * expected.nit


def test_a_verdict_from_the_model_rests_on_exact_products():
    problem = reduced()
    assert its.solve(problem).success
    assert problem.model.rtols[-1] == 0


def test_a_saddle_that_gauss_newton_takes_for_a_minimum_is_left():
    class Square(Exponentials):
        """c = u − m², and J = ½‖u − 1‖² + ‖m‖²/20."""

        def __init__(self):
            super().__init__()
            self.observe, self.data = np.eye(SIZE), np.ones(SIZE)

        def solve_state(self, m, guess):
            return m * m

        def linearize(self, u, m):
            return super().linearize(2 * m, m)

        def curvature(self, p, du, dm):
            return 0.0, -2 * p * dm

    for start in (np.zeros(SIZE), 3 * np.eye(SIZE)[0]):
        result = its.solve(reduced(Square()), start, gtol=1e-8, second_order=True)
        assert_allclose(result.x**2, 0.95)
        assert result.min_curvature == pytest.approx(3.8)


def test_a_wrong_curvature_is_still_reported():
    model = Exponentials()
    model.curvature = lambda p, du, dm: (0.0, 30 * np.roll(dm, 1))
    assert its.solve(reduced(model)).status is its.Status.BAD_HESSIAN


def test_the_accuracy_of_a_solve_without_a_default_and_of_a_coarse_one():
    model, asked = Exponentials(0), {"solve": set(), "solve_adjoint": set()}
    model.solve = lambda rhs, rtol=1e-3: asked["solve"].add(rtol) or rhs
    model.solve_adjoint = lambda rhs, guess, *, rtol: asked["solve_adjoint"].add(rtol) or rhs
    assert its.solve(reduced(model)).success
    assert asked["solve"] == {1e-3}
    assert (min(asked["solve_adjoint"]), max(asked["solve_adjoint"])) == (1e-10, 1e-4)


@pytest.mark.parametrize("harm", [0.1, 100])
def test_resuming_after_every_step(harm, tmp_path):
    expected = its.solve(reduced(Exponentials(harm)))
    for budget in range(expected.nit):
        its.solve(reduced(Exponentials(harm)), checkpoint=tmp_path / "run", maxiter=budget)
    result = its.solve(reduced(Exponentials(harm)), checkpoint=tmp_path / "run")
    assert_array_equal(result.x, expected.x)
    assert (result.status, result.nit, result.nhev) == (expected.status, expected.nit, expected.nhev)
