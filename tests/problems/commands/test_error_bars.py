import json

import numpy as np
import pytest
from pose_graphs import ring

from itrace_problems import read_g2o
from itrace_problems.cli import main
from itrace_problems.commands.race.fits import time_fitter


def test_nist_files_get_standard_errors(public_data, capsys):
    arguments = ["solve", "nist", "--file", str(public_data / "nist" / "Misra1a.dat"), "--quiet"]
    assert main(arguments) == 0
    assert "2.707008e+00      2.707008e+00" in capsys.readouterr().out
    assert main([*arguments, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["standard_errors"] == pytest.approx(
        [2.7070075241, 7.2668688e-6]
    )


def test_the_deviations_of_an_inversion_are_drawn(tmp_path, capsys):
    pytest.importorskip("matplotlib")
    assert (
        main(["solve", "inversion", "--grid", "6", "--uncertainty", "--plot", str(tmp_path / "m.png")]) == 0
    )
    assert "standard deviations from" in capsys.readouterr().out and (tmp_path / "m.png").exists()


def test_an_energy_has_no_uncertainty(capsys):
    assert main(["solve", "torsion", "--grid", "6", "--uncertainty"]) == 2
    assert "least squares" in capsys.readouterr().err


def test_marginals_in_a_race(tmp_path):
    (file := tmp_path / "ring.g2o").write_text(ring(2))
    request = {"problem": "pose-graph", "file": file, "cost": None, "marginals": True}
    outcome, graph = time_fitter(request | {"solver": "itrace", "options": {}}), read_g2o(file)
    jacobian = graph.jacobian(graph.x0).toarray()
    variances = np.diag(np.linalg.inv(jacobian.T @ jacobian)).reshape(-1, 3)[:, :2].sum(axis=1)
    assert outcome["deviation"] == pytest.approx(np.sqrt(variances.mean()))
    json.dumps(outcome, allow_nan=False)


def test_a_race_reports_undetermined_positions(tmp_path, capsys):
    """Without angular information, the last pose may swing about the one before."""
    (file := tmp_path / "arm.g2o").write_text(
        "EDGE_SE2 0 1 1 0 1 1 0 0 1 0 0\nEDGE_SE2 1 2 1 0 1 1 0 0 1 0 0\n"
    )
    arguments = ["race", "pose-graph", "--file", str(file), "--marginals", "--solvers", "itrace"]
    assert main([*arguments, "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["results"]["itrace"]["deviation"] is None
    assert main(arguments) == 0
    assert "some positions undetermined" in capsys.readouterr().out
