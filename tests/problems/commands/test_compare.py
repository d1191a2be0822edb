"""`itrace-sparse compare`."""

import json
import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest
from helpers import rosenbrock
from numpy.testing import assert_array_equal

import itrace_sparse as its
from itrace_problems.cli import main
from itrace_problems.commands.compare import report, solvers
from itrace_problems.commands.compare.pool import run_jobs
from itrace_problems.commands.compare.records import Records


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
    path = Path(shutil.copy(Path(__file__).parents[2] / "data" / "compare-v1.jsonl", tmp_path))
    expected = [json.loads(line) for line in path.read_text().splitlines()[1:]]
    assert list(Records(path, solvers.Limits(60.0, 10_000, 200_000, 1e-5)).runs.values()) == expected
    assert len(expected) == 4
