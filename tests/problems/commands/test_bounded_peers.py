"""How `compare` and `race` judge and run other solvers under bounds."""

import math
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult

import itrace_problems
from itrace_problems.cli import main, make_parser
from itrace_problems.commands.compare import command, solvers
from itrace_problems.commands.optimality import optimality
from itrace_problems.commands.race import entrant
from itrace_problems.commands.race.plain import Plain
from itrace_problems.commands.scipy_peers import SCIPY_BOUNDED


def test_optimality_is_the_projected_gradient():
    x, gradient = np.array([0.0, 0.0, 0.5, 1.0]), np.array([2.0, -0.3, 4.0, -1.0])
    expected = np.linalg.norm(x - np.clip(x - gradient, 0, 1))
    assert optimality(x, gradient, Bounds(0, 1)) == pytest.approx(expected)
    assert optimality(x, gradient, Bounds(0, 0.9)) == math.inf
    assert optimality(x + 1e20, gradient, Bounds(0, np.inf)) == optimality(x, gradient, None)


@pytest.mark.parametrize("solver", SCIPY_BOUNDED)
def test_a_peer_stops_at_the_tolerance_and_is_counted(solver):
    problem = itrace_problems.load("capped-well", 8)
    loose, tight = (solvers.run(solver, problem, solvers.Limits(tolerance=t)) for t in (1e-2, 1e-6))
    assert loose["solved"] and tight["solved"]
    assert 1 < loose["njev"] < tight["njev"]
    assert loose["gradient_norm"] > 1e-6


def test_a_stationary_point_outside_the_box_is_no_solution(monkeypatch):
    problem = SimpleNamespace(fun=lambda x: x @ x / 2, jac=lambda x: x, x0=np.full(2, 3), bounds=Bounds(1, 4))
    for x, solved in [(np.zeros(2), False), (np.ones(2), True)]:
        monkeypatch.setattr(solvers, "run_scipy", lambda *_, x=x: OptimizeResult(x=x, message=""))
        assert solvers.run("TNC", problem, solvers.Limits())["solved"] == solved


def listed(*arguments):
    return command._problems(make_parser().parse_args(["compare", *arguments]))


def test_bounded_problems_have_collections_of_their_own():
    assert listed("gallery-bounded", "--grid", "5") == [
        f"{name}:5"
        for name in ("plastic-torsion", "journal-bearing", "capped-well", "bounded-control", "waveform")
    ]
    assert not set(listed("gallery")) & set(listed("gallery-bounded"))
    assert [len(listed("cutest-bounded", "--half", half)) for half in ("tuning", "held-out")] == [78, 79]
    assert listed("cutest-large-bounded", "--problems", "OBSTCLAE", "JNLBRNG1:9x7") == [
        "OBSTCLAE:32x32",
        "JNLBRNG1:9x7",
    ]


def test_a_race_gives_the_bearing_its_own_matrix_and_bounds():
    energy = itrace_problems.load("journal-bearing", 12)
    assert Plain(energy).fun(energy.x0) == pytest.approx(energy.fun(energy.x0))
    request = {"solver": "L-BFGS-B", "problem": "journal-bearing", "grid": 12, "rtol": 1e-6, "options": {}}
    outcome = entrant.time_minimiser(request)
    assert outcome["reached"]
    assert outcome["fun"] == pytest.approx(solvers.run("TNC", energy, solvers.Limits())["fun"])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["compare", "cutest-bounded", "--solvers", "trust-ncg"], "takes no bounds"),
        (["compare", "cutest-bounded", "--problems", "ROSENBR"], "no problem"),
        (["compare", "gallery-bounded", "--problems", "capped-well:4x4"], "no problem"),
        (["race", "capped-well", "--solvers", "tao-ntr"], "tao-tron+icc"),
        (["race", "torsion", "--solvers", "tao-tron+icc"], "tao-ntr"),
    ],
)
def test_refusals(arguments, words, capsys):
    assert main(arguments) == 2
    assert words in capsys.readouterr().err


def test_a_comparison_with_gradients_alone(capsys):
    arguments = ["compare", "gallery-bounded", "--grid", "12", "--problems", "waveform", "capped-well"]
    assert main([*arguments, "--gradients-only", "--solvers", "itrace", "L-BFGS-B"]) == 0
    name, solved, _, _, gradients, products, together = capsys.readouterr().out.splitlines()[1].split()
    assert (name, solved, products) == ("itrace:hess=None,preconditioner=auto", "2/2", "-")
    assert gradients == together and float(together) < 1
    assert main([*arguments, "--gradients-only", "--solvers", "trust-ncg"]) != 0
    assert "needs Hessian products" in capsys.readouterr().err
