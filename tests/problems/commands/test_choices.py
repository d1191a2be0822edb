import json
import os

import pytest

from itrace_problems.cli import main
from itrace_problems.commands.race.entrant import time_minimiser


@pytest.mark.parametrize("choice", ["auto", "direct", "amg", "jacobi"])
def test_solve_takes_a_preconditioner_and_names_it(choice, capsys):
    assert main(["solve", "poisson", "--grid", "10", "--preconditioner", choice, "--json"]) == 0
    named = json.loads(capsys.readouterr().out)["preconditioner"]
    assert choice in ("auto", named)


@pytest.mark.parametrize("solver", ["itrace+auto", "itrace+amg"])
def test_our_entrants_on_a_mesh(solver):
    request = {"solver": solver, "problem": "cantilever", "grid": 20, "rtol": 1e-6, "options": {}}
    outcome = time_minimiser(request)
    assert outcome["reached"] and "preconditioner" in outcome


def test_the_entrant_without_the_extra_never_imports_it(tmp_path, monkeypatch, capsys):
    for package in ("cvxopt", "pymetis"):
        (tmp_path / f"{package}.py").write_text("import os; os._exit(3)")
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    assert main(["race", "cantilever", "--grid", "20", "--solvers", "itrace+auto-no-extra", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["results"]["itrace+auto-no-extra"]["reached"]
