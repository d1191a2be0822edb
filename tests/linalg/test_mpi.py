import json
from pathlib import Path

import pytest
from helpers import quartic
from launch import mpiexec
from numpy.testing import assert_allclose

import itrace_sparse as its


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder, script = tmp_path_factory.mktemp("mpi"), Path(__file__).parents[1] / "support" / "mpi_ranks.py"
    return [json.loads(mpiexec(ranks, script, folder)) for ranks in (1, 2, 3)]


def test_answers_do_not_depend_on_the_ranks(reports):
    assert_allclose(reports[0]["answers"]["default"]["x"], its.solve(quartic(5, 30)).x, atol=1e-12)
    for report in reports[1:]:
        for name, expected in reports[0]["answers"].items():
            assert_allclose(report["answers"][name]["x"], expected["x"], atol=1e-7, err_msg=name)
            # AMG on the local blocks is another preconditioner for each number of ranks.
            assert abs(report["answers"][name]["nit"] - expected["nit"]) <= 1 or name == "local amg", name


def test_two_reductions_per_lanczos_step(reports):
    assert [report["reductions"] for report in reports] == [[2, 2, 2]] * 3


def test_the_command_under_mpiexec(tmp_path):
    arguments = ["solve", "combustion", "--grid", 128, "--json", "--plot", tmp_path / "plot.png"]
    summary = json.loads(mpiexec(2, "-m", "itrace_problems", *arguments))
    assert (summary["variables"], summary["fun"]) == (128**2, pytest.approx(-5.5341705296, abs=1e-10))
    assert (tmp_path / "plot.png").exists()


def test_one_rank_prints_the_summary():
    output = mpiexec(2, "-m", "itrace_problems", "solve", "combustion", "--grid", 16)
    assert output.count("Status:") == output.count("Time:") == 1
