"""The paper's lemmas, as invariants of recorded runs."""

import dataclasses
import itertools
from collections import Counter

import numpy as np
import pytest
from helpers import problem, quadratic, quartic, rosenbrock, separable

import itrace_problems
import itrace_sparse as its
from itrace_sparse.methods.fds import FindDecreaseStep

PAPER = [its.Parameters.paper(setting) for setting in (1, 2, 3)]
NARROW = dataclasses.replace(PAPER[1], sigma_low=0.9, sigma_high=1.1)
UNCAPPED = dataclasses.replace(PAPER[1], initial_cap=np.inf)
TIGHT_DEFAULT = its.Parameters(sigma_low=0.1, initial_sigma=0.1, sigma_high=0.2)
SETTINGS = [*PAPER, NARROW, UNCAPPED, its.Parameters(), TIGHT_DEFAULT]


def waves(x0):
    """Its Hessian has Lipschitz constant 1."""
    return separable(
        lambda x: np.cos(x) + 0.01 * x**2, lambda x: 0.02 * x - np.sin(x), lambda x: 0.02 - np.cos(x), x0
    )


def problems():
    yield from (rosenbrock(), rosenbrock(np.zeros(8)), rosenbrock(scale=1e3))
    yield from (quartic(seed) for seed in range(6))
    yield from (waves(np.random.default_rng(seed).normal(size=3) * 10) for seed in range(6))
    yield separable(
        lambda x: np.hypot(1, x), lambda x: x / np.hypot(1, x), lambda x: np.hypot(1, x) ** -3, [30.0]
    )
    yield separable(lambda x: 50 * (x - 900) ** 2, lambda x: 100 * (x - 900), lambda x: 100, [0.0])


@pytest.fixture
def calls(monkeypatch):
    """Every FDS call: the object, and each trial with the contraction outcomes and expansions before it."""
    recorded, run = [], FindDecreaseStep.run

    def recording_run(self, search, is_worth_evaluating):
        trials, evaluate, before = [], self.evaluate, Counter(self.events)

        def recording_evaluate(solution):
            trials.append((evaluate(solution), self.events - before))
            return trials[-1][0]

        recorded.append((self, trials))
        return run(dataclasses.replace(self, evaluate=recording_evaluate), search, is_worth_evaluating)

    monkeypatch.setattr(FindDecreaseStep, "run", recording_run)
    return recorded


@pytest.mark.parametrize("parameters", SETTINGS)
def test_fds_obeys_the_lemmas(calls, parameters):
    for case in problems():
        assert its.solve(case, parameters=parameters, gtol=1e-5).success
    growth = parameters.multiplier_growth / parameters.radius_contraction
    least_growth = min(parameters.multiplier_growth, 1 / parameters.radius_contraction)
    contractions = 0
    for fds, trials in calls:
        low, high = parameters.sigma_low * fds.unit, parameters.sigma_high * fds.unit
        assert trials[-1][1]["expansion"] <= 1
        for index, ((trial, earlier), (following, later)) in enumerate(itertools.pairwise(trials)):
            old, new = trial.solution, following.solution
            if later["expansion"] > earlier["expansion"]:
                assert index == 0  # never after an expansion or a contraction
                assert new.norm > old.norm
                continue
            contractions += 1
            assert new.norm < old.norm
            assert new.multiplier >= old.multiplier
            assert low * (1 - 1e-9) <= new.sigma <= max(high, growth * old.sigma) * (1 + 1e-9)
            if old.sigma >= low:
                assert new.sigma >= least_growth * old.sigma * (1 - 1e-9)
    assert contractions > 10


def test_every_branch_of_fds_runs(calls):
    for parameters, case in itertools.product(SETTINGS, problems()):
        its.solve(case, parameters=parameters, gtol=1e-5)
    seen = {True: Counter(), False: Counter()}
    for fds, trials in calls:
        seen[fds.rules.parameters.scale_free] += trials[-1][1]
    assert seen[False].keys() == {"expansion", "contraction", "shifted", "between", "multiplied", "shrunk"}
    assert {"interpolated", "expansion", "multiplied"} <= seen[True].keys()


@pytest.mark.parametrize("parameters", SETTINGS)
def test_accepted_steps_meet_the_three_conditions_of_the_bound(parameters):
    """Recomputed from the iterates: cubic decrease, λ ≤ σ‖s‖ and the residual test."""
    for case in problems():
        points = [case.x0]
        history = its.solve(case, parameters=parameters, gtol=1e-4, callback=points.append).history
        for k, (x, following) in enumerate(itertools.pairwise(points), start=1):
            step, unit, multiplier = following - x, history["sigma_unit"][k], history["multiplier"][k]
            length, gradient = np.linalg.norm(step), case.jac(x)
            residual = np.linalg.norm(gradient + case.hess(x) @ step + multiplier * step)
            assert case.fun(x) - case.fun(following) >= parameters.cubic_decrease * unit * length**3
            at_cap = length >= parameters.initial_cap * (1 - 1e-9)
            assert multiplier <= history["sigma"][k] * length * (1 + 1e-6) or at_cap
            assert residual == pytest.approx(history["residual"][k], rel=1e-4, abs=1e-8)
            relative = parameters.relative_residual * min(1, length) * np.linalg.norm(gradient)
            allowed = max(
                parameters.quadratic_residual * unit * length**2,
                0.5e-4 if parameters.scale_free else relative,
            )
            assert residual <= allowed + 1e-8


@pytest.mark.parametrize("parameters", [UNCAPPED, TIGHT_DEFAULT])
def test_sigma_stays_below_its_bound(parameters):
    growth = parameters.multiplier_growth / parameters.radius_contraction
    for seed in range(10):
        case = waves(np.random.default_rng(seed).normal(size=5) * 10)
        history = its.solve(case, parameters=parameters, gtol=1e-6).history
        unit = history["sigma_unit"][1:].max()
        bound = max(parameters.sigma_high * unit, growth * (1 + 2 * parameters.cubic_decrease * unit))
        assert history["sigma"][1:].max() <= bound


def test_the_cap_limits_steps_and_grows():
    far = separable(lambda x: 50 * (x - 900) ** 2, lambda x: 100 * (x - 900), lambda x: 100, [0.0])
    steps = its.solve(far, parameters=PAPER[0], gtol=1e-5).history["step_norm"][1:]
    assert steps[:4] == pytest.approx([100, 110, 121, 133.1])
    assert its.solve(far, parameters=UNCAPPED, gtol=1e-5).nit == 1


def test_only_the_paper_evaluates_f_at_an_inaccurate_step():
    case = quadratic(np.diag(np.geomspace(1, 1e4, 40)), np.full(40, 30.0))
    paper = its.solve(case, parameters=PAPER[0], rtol=1e-6)
    assert paper.history["searches"].max() > 1
    default = its.solve(case, rtol=1e-6)
    assert default.nfev == default.nit + 1


@pytest.mark.parametrize(("power", "order"), [(1.0, 2.0), (0.5, 1.5)])
def test_local_order_follows_the_forcing_term(power, order):
    """With e = ‖g‖/‖g₀‖, theory gives e₊ ≤ e^order + ½L‖H⁻¹‖²‖g₀‖e², and that constant is below 2."""
    weights = np.linspace(1, 50, 400)
    case = problem(
        lambda x: 0.5 * weights @ x**2 + 0.01 * np.sum(np.expm1(x) - x),
        lambda x: weights * x + 0.01 * np.expm1(x),
        lambda x: np.diag(weights + 0.01 * np.exp(x)),
        np.random.default_rng(0).uniform(0, 1, 400),
    )
    norms = its.solve(case, parameters=its.Parameters(forcing_power=power), rtol=1e-30).history["optimality"]
    norms = norms / norms[0]
    local = (norms[:-1] < 1e-2) & (norms[:-1] > 1e-10)
    assert local.sum() >= 2
    assert np.all(norms[1:][local] <= 5 * norms[:-1][local] ** order)
    if order < 2:  # the test can tell the two rates apart
        assert np.any(norms[1:][local] > 5 * norms[:-1][local] ** 2)


def test_iterations_do_not_suffer_from_a_fine_grid():
    result = its.solve(itrace_problems.load("combustion", 256), preconditioner=None, metric=None)
    assert result.success
    assert result.nit <= 12


@pytest.mark.parametrize(
    "changes",
    [
        {"cubic_decrease": 1},
        {"sigma_low": 1e21},
        {"radius_expansion": 1},
        {"initial_radius": 0},
        {"forcing_power": np.nan},
    ],
)
def test_parameters_are_validated(changes):
    with pytest.raises(ValueError, match=next(iter(changes))):
        its.Parameters(**changes)


def test_a_search_that_keeps_returning_to_its_first_step_ends(monkeypatch):
    """Rounding does that, where curvatures are 80 orders of magnitude apart."""
    monkeypatch.setattr(FindDecreaseStep, "run", lambda self, search, is_worth_evaluating: search)
    result = its.minimize(lambda x: x @ x, [1.0, 2.0], jac=lambda x: 2 * x, hessp=lambda x, p: 2 * p)
    assert result.status is its.Status.NO_PROGRESS and "no step lowers f" in result.message
