import json
import os
import select
import subprocess
from types import SimpleNamespace

import numpy as np
import pytest

import itrace_problems
import itrace_sparse as its
from itrace_problems.cli import main
from itrace_problems.commands.race import entrant, newton
from itrace_problems.commands.race.meshed import Meshed
from itrace_problems.commands.race.plain import Plain
from itrace_problems.commands.race.process import run_to_the_end


def race(solver, problem, grid):
    request = {"solver": solver, "problem": problem, "grid": grid, "rtol": 1e-6, "options": {}}
    return entrant.time_minimiser(request)


@pytest.mark.parametrize(("solver", "package"), [("newton+cholmod", "cvxopt"), ("newton+pyamg", "pyamg")])
@pytest.mark.parametrize(("name", "grid"), [("neo-hookean", 40), ("poisson-3d", 7), ("double-well", 16)])
def test_newton_finds_our_minimum(solver, package, name, grid):
    pytest.importorskip(package)
    outcome = race(solver, name, grid)
    assert outcome["reached"]
    assert outcome["fun"] == pytest.approx(its.solve(itrace_problems.load(name, grid), rtol=1e-7).fun)


def test_cholmod_analyses_once_and_shifts_an_indefinite_matrix(monkeypatch):
    cholmod = pytest.importorskip("cvxopt.cholmod")
    from itrace_problems.commands.race.cholmod import Cholmod

    analyses, symbolic = [], cholmod.symbolic
    monkeypatch.setattr(cholmod, "symbolic", lambda matrix: analyses.append(1) or symbolic(matrix))
    problem, solver = Plain(itrace_problems.load("double-well", 8)), Cholmod()
    matrix, rhs = problem.hess(problem.x0), np.arange(64.0)
    assert not solver.prepare(matrix, 0.0)
    assert solver.prepare(matrix, 10.0)
    assert solver.solve(rhs, 0.0) == pytest.approx(np.linalg.solve(matrix.toarray() + 10 * np.eye(64), rhs))
    assert len(analyses) == 1


def test_newton_sets_up_once_for_a_quadratic():
    from itrace_problems.commands.race.aggregation import Aggregation

    problem, set_ups = Meshed(itrace_problems.load("cantilever", 50)), []
    solver = Aggregation(problem)
    prepare = solver.prepare
    solver.prepare = lambda *arguments: set_ups.append(1) or prepare(*arguments)
    assert np.linalg.norm(problem.jac(newton.solve(problem, 1e-9, solver))) <= 1e-9
    assert len(set_ups) == 1 and solver.products < 40


@pytest.mark.parametrize(("name", "count"), [("cantilever", 3), ("cantilever-3d", 6)])
def test_rigid_motions_strain_nothing_away_from_the_clamp(name, count):
    energy = itrace_problems.load(name, 10)
    modes = Meshed(energy).rigid_motions()
    away = np.repeat(energy.coordinates[:, 0] > 15, energy.components)
    assert np.linalg.matrix_rank(modes) == count
    assert abs(energy.hess(energy.x0) @ modes)[away].max() < 1e-12


@pytest.mark.parametrize("solver", ["itrace", "itrace-hessp"])
def test_the_plain_entrants_ask_for_no_preconditioner(solver, monkeypatch):
    asked, minimize = [], its.minimize
    monkeypatch.setattr(
        its, "minimize", lambda *a, **k: asked.append(k["preconditioner"]) or minimize(*a, **k)
    )
    assert race(solver, "poisson", 6)["reached"]
    assert set(asked) == {None}


def test_a_thread_count_binds_blas_too(monkeypatch):
    seen = {}

    def launch(command, env, timeout):
        seen.update(env)
        return SimpleNamespace(returncode=0, stdout=json.dumps({"seconds": 1.0}))

    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    monkeypatch.setattr("itrace_problems.commands.race.command.run_to_the_end", launch)
    assert main(["race", "poisson", "--solvers", "newton+pyamg@1", "--json"]) == 0
    assert seen["OPENBLAS_NUM_THREADS"] == seen["MKL_NUM_THREADS"] == seen["OMP_NUM_THREADS"] == "1"


def test_boomeramg_without_hypre_says_where_to_get_it(capsys, monkeypatch):
    monkeypatch.setattr("itrace_problems.commands.race.hypre.is_installed", lambda: False)
    assert main(["race", "poisson", "--solvers", "tao-ntr+boomeramg"]) == 2
    assert "conda-forge" in capsys.readouterr().err


def test_a_mesh_cannot_race_on_two_ranks(capsys):
    assert main(["race", "cantilever", "--solvers", "tao-ntr@2"]) == 2
    assert "one process" in capsys.readouterr().err


@pytest.mark.parametrize("solver", ["auto-operator", "auto-hessp", "amg-operator", "pyamg-rs", "pyamg-sa"])
def test_operators_and_builders_find_the_minimum_of_the_matrix(solver):
    outcome = race(f"itrace+{solver}", "poisson", 30)
    assert outcome["reached"]
    assert outcome["fun"] == pytest.approx(its.solve(itrace_problems.load("poisson", 30), rtol=1e-7).fun)


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_a_timeout_ends_what_the_entrant_started(tmp_path):
    os.mkfifo(path := tmp_path / "held")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as held:
        with pytest.raises(subprocess.TimeoutExpired):
            run_to_the_end(["sh", "-c", f"(echo up; sleep 100) > '{path}' & wait"], dict(os.environ), 1)
        assert held.read(3) == b"up\n"
        assert select.select([held], [], [], 20)[0] and held.read() == b""  # its last writer is gone
