import json

import pytest
from pose_graphs import ring

from itrace_problems.cli import main
from itrace_problems.commands.race import ceres
from itrace_problems.commands.race.fits import time_fitter


def test_without_a_cost_each_solver_stops_by_itself(tmp_path, capsys):
    file = tmp_path / "ring.g2o"
    file.write_text(ring(2, noise=0.1))
    assert main(["race", "pose-graph", "--file", str(file), "--json", "--solvers", "scipy@1"]) == 0
    request = json.loads(capsys.readouterr().out)
    ours, theirs = time_fitter(request | {"solver": "itrace", "options": {}}), request["results"]["scipy@1"]
    assert ours["reached"] and theirs["reached"]
    assert ours["fun"] == pytest.approx(theirs["fun"], rel=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("pose-graph", "--file is required"),
        ("bundle --file scene.txt", "--file is required"),
        ("torsion --cost 1", "--cost is for least squares"),
        ("deblur --marginals", "for pose-graph only"),
        ("deblur --false-closures 0.1", "for pose-graph only"),
        ("pose-graph --file ring.g2o --cost 1 --solvers itrace-graduated", "takes no --cost"),
        ("deblur --solvers gtsam", "no solver 'gtsam'"),
        ("pose-graph --file ring.g2o --solvers ceres-dense", "no solver 'ceres-dense'"),
        ("bundle --grid 2 --solvers ceres-dense", "libceres-dev"),
    ],
)
def test_refusals(capsys, monkeypatch, tmp_path, arguments, cause):
    monkeypatch.setenv("CXX", str(tmp_path / "no-compiler"))
    monkeypatch.setattr(ceres, "_installed_version", ceres._installed_version.__wrapped__)
    assert main(["race", *arguments.split()]) == 2
    assert cause in capsys.readouterr().err
