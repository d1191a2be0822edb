import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import rosenbrock
from numpy.testing import assert_allclose, assert_array_equal

import itrace_sparse as its
from itrace_problems import cutest
from itrace_problems.cli import main
from itrace_problems.compare import report, solvers
from itrace_problems.compare.pool import run_jobs
from itrace_problems.compare.records import Records

# Optimal values, as the problems' SIF files and Moré, Garbow and Hillstrom (1981) give them.
OPTIMA = {
    "BARD": 8.21487e-3,
    "BEALE": 0,
    "BROWNBS": 0,
    "BROWNDEN": 85822.2,
    "DIXMAANB": 1,
    "GULF": 0,
    "HELIX": 0,
    "JENSMP": 124.362,
    "MEYER3": 87.9458,
    "OSBORNEA": 5.46489e-5,
    "OSBORNEB": 4.01377e-2,
    "PENALTY1": 7.08765e-5,
    "POWELLSG": 0,
    "ARWHEAD:1000": 0,
}


@pytest.mark.parametrize("name", OPTIMA)
def test_cutest_subset_reaches_the_published_optima(name):
    result = its.solve(cutest.Cutest(name))
    assert result.success
    assert result.fun == pytest.approx(OPTIMA[name], rel=1e-5, abs=1e-11)


@pytest.mark.parametrize("method", ["itrace", "trace", "arc"])
@pytest.mark.parametrize("setting", [1, 2, 3])
def test_the_papers_methods(method, setting):
    for name in ("BARD", "JENSMP", "DIXMAANB"):
        result = its.solve(
            cutest.Cutest(name), method=method, parameters=its.Parameters.paper(setting), gtol=1e-7
        )
        assert result.fun == pytest.approx(OPTIMA[name], rel=1e-5)


def test_a_run_away_on_a_rippled_slope_is_no_success():
    """INDEF is unbounded. At 10¹⁵, rounding in x changes its gradient entirely."""
    assert not its.solve(cutest.Cutest("INDEF"), gtol=1e-5, maxiter=1000).success


def test_arc_updates_sigma_as_the_paper_does():
    history = its.solve(rosenbrock(), method="arc", parameters=its.Parameters.paper(2), gtol=1e-8).history
    sigma = 1.0
    for k in range(1, len(history["fun"])):
        sigma *= 2.0 ** history["contractions"][k]
        assert history["multiplier"][k] == pytest.approx(sigma * history["step_norm"][k])
        model = history["decrease"][k] / history["ratio"][k] - sigma * history["step_norm"][k] ** 3 / 3
        if history["decrease"][k] > 0.9 * model:
            sigma = max(min(sigma, history["optimality"][k - 1]), 1e-16)
    assert history["contractions"].any()


def test_trace_refuses_what_it_cannot_factor():
    case = rosenbrock()
    with pytest.raises(TypeError, match="itrace"):
        its.minimize(case.fun, case.x0, method="trace", jac=case.jac, hessp=lambda x, p: p)
    with pytest.raises(ValueError, match=r"5000.*itrace"):
        its.solve(case, np.zeros(5001), method="trace")


@pytest.mark.parametrize("name", ["ALLINITU", "BARD", "DIXMAANB", "FMINSURF", "HILBERTA", "STREG", "WATSON"])
def test_assembly_matches_s2mpj(name):
    case = cutest.Cutest(name)
    x = case.x0 + np.linspace(0.01, 0.1, case.x0.size)
    value, gradient, hessian = cutest.native(name).fgHx(x[:, np.newaxis])
    assert case.fun(x) == pytest.approx(value, rel=1e-13)
    assert_allclose(case.jac(x), gradient.ravel(), rtol=1e-11)
    assert abs(case.hess(x) - hessian).max() <= 1e-13 * abs(hessian).max()


def test_the_collection():
    assert len(cutest.names()) == 248
    assert {name.partition(":")[0] for name in cutest.large_names()} <= set(cutest.names())


def test_success_is_judged_from_outside(monkeypatch):
    case, limits = rosenbrock(), solvers.Limits()
    record, result = solvers.run("itrace", case, limits), its.solve(case, gtol=1e-5, rtol=1e-5)
    assert [record[k] for k in ("solved", "nfev", "njev", "nhev")] == [
        True,
        result.nfev,
        result.njev,
        result.nhev,
    ]
    assert solvers.run("trust-ncg", case, solvers.Limits(values=5))["outcome"] == "evaluation limit"
    result.x = case.x0
    monkeypatch.setattr(its, "minimize", lambda *arguments, **options: result)
    assert not solvers.run("itrace", case, limits)["solved"]


def unreliable(problem, solver):
    actions = {"crash": os.abort, "hang": lambda: time.sleep(600), "error": lambda: 1 / 0}
    return actions.get(problem, lambda: {"outcome": "fine"})


def test_a_crash_or_hang_costs_one_run():
    jobs = [(name, "any") for name in ("crash", "hang", "error", "good")]
    outcomes = {
        run["problem"]: run["outcome"][:7] for run in run_jobs(unreliable, jobs, workers=2, patience=2)
    }
    assert outcomes == {"crash": "crashed", "hang": "hung", "error": "error: ", "good": "fine"}


def test_profile():
    table = np.array([[1, 2], [6, 2], [np.inf, 5], [np.inf, np.inf]])
    assert_array_equal(report.profile(table), [[1, 3, np.inf], [1, 1, 2]])


def test_the_command_resumes_after_an_interruption(tmp_path, capsys):
    path = tmp_path / "results.jsonl"
    names = ["itrace:preconditioner=problem,metric=problem", "arc:2", "L-BFGS-B", "trust-krylov"]
    command = [
        "compare",
        "gallery",
        "--problems",
        "torsion",
        "control",
        "--grid",
        "8",
        "--solvers",
        *names,
        "--results",
        str(path),
    ]
    assert main(command) == 0
    table, lines = capsys.readouterr().out, path.read_text().splitlines()
    assert table.count("2/2") == 4
    path.write_text("\n".join(lines[:-1])[:-20])
    assert main([*command, "--plot", str(tmp_path / "profiles.png")]) == 0
    assert capsys.readouterr().out == table
    resumed = path.read_text().splitlines()
    assert (resumed[:-2], len(resumed)) == (lines[:-2], len(lines))
    assert main([*command, "--maxfev", "7"]) == 2
    assert "limits" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["cutest", "--problems", "ROSENBRR"], "Did you mean ROSENBR"),
        (["gallery", "--solvers", "newton"], "no solver"),
        (["gallery", "--solvers", "arc:4"], "1, 2 and 3"),
        (["gallery", "--solvers", "itrace:forcing=1"], "forcing_power"),
        (["gallery", "--workers", "0"], "--workers"),
        (["gallery", "--results", __file__], "not a results file"),
    ],
)
def test_refusals(arguments, words, capsys):
    assert main(["compare", *arguments]) == 2
    assert words in capsys.readouterr().err


def test_version_1_results_open_whole(tmp_path):
    path = Path(shutil.copy(Path(__file__).parent / "data" / "compare-v1.jsonl", tmp_path))
    expected = [json.loads(line) for line in path.read_text().splitlines()[1:]]
    assert list(Records(path, solvers.Limits(60.0, 10_000, 200_000, 1e-5)).runs.values()) == expected
    assert len(expected) == 4
