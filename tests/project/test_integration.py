"""Real packages, real installs and the docs' commands. `make test-integration` installs what these need."""

import json
import os
import re
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
from launch import mpiexec
from snippets import PAGES, ROOT, TUTORIALS, blocks, commands, run_page

from itrace_problems.cli import main
from itrace_problems.commands.race import hypre
from itrace_problems.commands.race.entrant import MINIMISERS, TAO_BOUNDED, TAO_HYPRE

pytestmark = pytest.mark.integration


def run(*command, **keywords):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, timeout=1200, **keywords)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "name", ["skfem_mesh", "jax_chain", "jax_fit", "pyadjoint_rates", "pylops_deconvolution"]
)
def test_example(name):
    assert "iterations" in run(sys.executable, ROOT / "examples" / f"{name}.py")


@pytest.mark.parametrize("page", TUTORIALS, ids=lambda page: page.stem)
def test_tutorial_runs_and_draws_the_pictures_that_it_shows(page, tmp_path):
    run_page(page, tmp_path)
    shown = re.findall(r"^!\[.*\]\((.*)\)$", page.read_text(encoding="utf-8"), re.MULTILINE)
    assert shown
    assert sorted(path.name for path in tmp_path.glob("*.png")) == sorted(shown)


def test_petsc_example_on_two_ranks():
    assert "2 ranks: f = -5.5341705296" in mpiexec(2, ROOT / "examples" / "petsc_ranks.py")


def test_dolfinx_example_on_two_ranks():
    assert "f = -0.0051477732, 24 nodes" in mpiexec(2, ROOT / "examples" / "dolfinx_obstacle.py")


def test_every_peer_reaches_the_optimum(capsys):
    solvers = [*(name for name in MINIMISERS if name not in TAO_HYPRE), "tao-ntr+gamg@2"]
    assert main(["race", "combustion", "--grid", "128", "--json", "--solvers", *solvers]) == 0
    for name, result in json.loads(capsys.readouterr().out)["results"].items():
        assert result["reached"], name
        assert result["fun"] == pytest.approx(-5.5341705296, abs=1e-8), name


@pytest.mark.parametrize(("name", "grid"), [("combustion", "64"), ("cantilever", "60")])
def test_boomeramg_reaches_our_optimum(capsys, name, grid):
    if not hypre.is_installed():
        pytest.skip(f"needs {hypre.NEEDS}")
    assert main(["race", name, "--grid", grid, "--json", "--solvers", "itrace+auto", *TAO_HYPRE]) == 0
    ours, *others = json.loads(capsys.readouterr().out)["results"].values()
    for theirs in others:
        assert theirs["reached"] and theirs["products"] < 100
        assert theirs["fun"] == pytest.approx(ours["fun"])


def test_every_bounded_method_of_tao_reaches_the_optimum(capsys):
    solvers = [*TAO_BOUNDED, "tao-tron+icc@2"]
    assert main(["race", "capped-well", "--grid", "64", "--json", "--solvers", *solvers]) == 0
    for name, result in json.loads(capsys.readouterr().out)["results"].items():
        assert result["reached"], name
        assert result["fun"] == pytest.approx(36.5523734098, abs=1e-8), name


@pytest.mark.parametrize("arguments", [a for page in PAGES for a in commands(page, "sh")], ids=" ".join)
def test_commands_in_the_docs(arguments, tmp_path):
    run(
        ROOT / ".venv" / "bin" / "itrace-sparse",
        *arguments,
        cwd=tmp_path,
        env=os.environ | {"UCX_TLS": "self,sm"},
    )


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_install_outside_the_checkout(source, tmp_path):
    run(sys.executable, "-m", "venv", tmp_path / "venv")
    scripts, url = tmp_path / "venv" / "bin", f"git+file://localhost{ROOT}"
    if source == "wheel":
        run(sys.executable, "-m", "build", "--outdir", tmp_path, ROOT)
        url = next(tmp_path.glob("*.whl")).as_uri()
        with tarfile.open(next(tmp_path.glob("*.tar.gz"))) as sdist:
            assert not [name for name in sdist.getnames() if "tests" in Path(name).parts]
    run(scripts / "pip", "install", f"itrace_sparse @ {url}")
    (tmp_path / "problems.py").write_text("raise ImportError('the user has a problems.py too')")
    script = "\n".join([*blocks(ROOT / "README.md", "python"), "print(its.__file__)"])
    package = Path(run(scripts / "python", "-c", script, cwd=tmp_path).splitlines()[-1]).parent
    assert package.is_relative_to(tmp_path)
    assert (package / "py.typed").exists()
    assert (package.parent / "itrace_problems" / "commands" / "race" / "ceres.cc").exists()
    summary = json.loads(
        run(scripts / "itrace-sparse", "solve", "combustion", "--grid", 128, "--json", cwd=tmp_path)
    )
    assert summary["fun"] == pytest.approx(-5.5341705296, abs=1e-10)


def test_the_first_multigrid_solve_sets_no_variable_but_the_one_that_the_manual_names():
    script = """
import os, numpy, scipy.sparse, itrace_sparse as its
before = set(os.environ.items())
A = scipy.sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(3000, 3000), format="csr")
result = its.minimize(
    lambda x: (x @ A @ x / 2 - x[0], A @ x - (numpy.arange(3000) == 0)), numpy.zeros(3000), jac=True, hess=A,
    preconditioner="amg",
)
assert result.success
print(*{name for name, _ in before ^ set(os.environ.items())})
"""
    environment = {name: value for name, value in os.environ.items() if name != "KMP_DUPLICATE_LIB_OK"}
    assert set(run(sys.executable, "-c", script, env=environment).split()) <= {"KMP_DUPLICATE_LIB_OK"}
    assert "`KMP_DUPLICATE_LIB_OK`" in (ROOT / "docs" / "embedding.md").read_text(encoding="utf-8")
