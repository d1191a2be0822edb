import json

import numba
import pytest

import itrace_problems
import itrace_sparse
from itrace_problems.cli import main
from itrace_problems.commands.race.plain import Plain
from itrace_problems.commands.scipy_peers import run_scipy


def test_list(capsys):
    assert main(["list"]) == 0
    listed = [line.split()[0] for line in capsys.readouterr().out.splitlines()]
    assert set(itrace_problems.names()) <= set(listed)


@pytest.mark.parametrize(("name", "optimum"), [("combustion", -5.5341705296), ("double-well", 24.8110064164)])
@pytest.mark.parametrize("flags", [[], ["--no-preconditioner"]])
def test_reference_optima_as_json(capsys, name, optimum, flags):
    assert main(["solve", name, "--grid", "128", "--json", *flags]) == 0
    output = capsys.readouterr()
    summary = json.loads(output.out)
    assert (summary["variables"], summary["success"]) == (128**2, True)
    assert summary["fun"] == pytest.approx(optimum, abs=1e-10)
    assert "products" in output.err


@pytest.mark.parametrize("name", itrace_problems.names())
def test_every_problem_is_solved_and_drawn(tmp_path, name):
    assert main(["solve", name, "--grid", "12", "--quiet", "--plot", str(tmp_path / "plot.png")]) == 0
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("flags", "notices"), [([], 1), (["--json"], 1), (["--quiet"], 0)])
def test_compilation_is_announced_once(capsys, monkeypatch, flags, notices):
    arguments, solve = ["solve", "torsion", "--grid", "4", *flags], itrace_sparse.solve
    main(arguments)
    capsys.readouterr()
    main(arguments)
    assert "itrace-sparse: compiling" not in capsys.readouterr().err

    def compile_and_solve(*problem, **options):
        kernel = numba.njit(lambda x: x)
        assert kernel(1) == kernel(1.0)
        return solve(*problem, **options)

    monkeypatch.setattr("itrace_sparse.solve", compile_and_solve)
    assert main(arguments) == 0
    output = capsys.readouterr()
    assert [text.count("itrace-sparse: compiling") for text in output] == [0, notices]


def test_failure_shows_in_the_exit_code(capsys):
    assert main(["solve", "combustion", "--grid", "20", "--maxiter", "1", "--quiet"]) == 1
    assert "maxiter" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["combustoin"], "Did you mean 'combustion'"),
        (["combustion", "--grid", "0"], "whole number"),
        (["combustion-3d", "--grid", "100000"], "GB of memory"),
        (["combustion", "--rtol", "-1"], "rtol"),
        (["combustion", "--plot", "no/such/folder/plot.png"], "folder that exists"),
        (["combustion", "--plot", "plot.doc"], ".png"),
    ],
)
def test_refusals(capsys, arguments, cause):
    assert main(["solve", *arguments]) == 2
    output = capsys.readouterr()
    assert cause in output.err
    assert not output.out


@pytest.mark.parametrize(
    "arguments",
    [["torsion", "--solvers", "itrace+amg@1", "trust-ncg"], ["deblur", "--cost", "0.9"]],
    ids=lambda a: a[0],
)
def test_race(capsys, arguments):
    assert main(["race", *arguments, "--grid", "20", "--json"]) == 0
    results = json.loads(capsys.readouterr().out)["results"].values()
    assert [result["reached"] for result in results] == [True, True]


@pytest.mark.parametrize("method", ["trust-ncg", "trust-krylov"])
def test_a_peer_is_not_made_to_assemble_for_each_product(method):
    problem, assemblies = Plain(itrace_problems.load("double-well", 40)), []
    hess = problem.hess
    problem.hess = lambda u: assemblies.append(1) or hess(u)
    result = run_scipy(method, problem, problem.x0, 1e-6)
    assert len(assemblies) <= result.nit < problem.products


@pytest.mark.parametrize(("error", "words"), [(MemoryError, "out of memory"), (OSError, "OSError")])
def test_an_error_without_text_gets_a_message(error, words, capsys, monkeypatch):
    def fail(*arguments, **options):
        raise error

    monkeypatch.setattr("itrace_sparse.solve", fail)
    assert main(["solve", "combustion", "--grid", "4"]) == 2
    assert words in capsys.readouterr().err
