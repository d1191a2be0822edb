import json

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pose_graphs import laps

from itrace_problems import read_g2o
from itrace_problems.cli import main
from itrace_problems.commands.race.fits import time_fitter

QUANTILES = {2: 11.344867, 3: 16.811894}  # of χ² at 0.99, with 3 and 6 degrees of freedom


@pytest.fixture(params=[2, 3])
def file(request, tmp_path):
    (tmp_path / "laps.g2o").write_text(laps(request.param))
    return tmp_path / "laps.g2o"


def test_false_closures_are_seeded_and_come_last(file):
    clean = read_g2o(file)
    graph, size = clean.with_false_closures(9, seed=1), clean.edge_size
    assert len(clean.edges) == 99 and size == 3 * clean.dimension - 3
    assert graph.closures.tolist() == [False] * 59 + [True] * 400
    assert_array_equal(graph.closure_rows, np.repeat(graph.closures, size))
    assert (np.diff(graph.edges[99:]) > 1).all() and set(graph.edges[99:].flat) == set(range(60))
    assert_array_equal(graph.residuals(graph.x0)[: 99 * size], clean.residuals(clean.x0))
    assert_array_equal(graph.measured, clean.with_false_closures(9, seed=1).measured)
    assert not np.array_equal(graph.edges, clean.with_false_closures(9).edges)
    assert_array_equal(clean.with_false_closures(0).edges, clean.edges)


def test_solve_rejects_them_and_nothing_else(file, capsys):
    arguments = ["solve", "pose-graph", "--file", str(file), "--false-closures", "0.25", "--reject-outliers"]
    assert main([*arguments, "--json", "--plot", str(file.with_suffix(".svg"))]) == 0
    summary = json.loads(capsys.readouterr().out)
    names = ("closures", "false_closures", "rejected_closures", "rejected_false_closures")
    assert [summary[name] for name in names] == [50, 10, 10, 10]
    assert summary["fun"] == pytest.approx(10 * QUANTILES[read_g2o(file).dimension] / 2)
    assert "rejected closures" in file.with_suffix(".svg").read_text()
    assert main([*arguments, "--seed", "1", "--quiet"]) == 0
    assert "10 of 50 loop closures rejected, with 10 of the 10 false ones" in capsys.readouterr().out


def test_a_race_measures_the_distance_from_the_clean_solution(file):
    request = {"problem": "pose-graph", "file": str(file), "cost": None}
    request |= {"false_closures": {"share": 0.25, "seed": 0}}
    robust = time_fitter(request | {"solver": "itrace-graduated", "options": {}})
    assert robust["distance"] < 1e-6 and robust["rejected_false_closures"] == 10
    assert robust["fun"] == pytest.approx(10 * QUANTILES[read_g2o(file).dimension] / 2)
    assert time_fitter(request | {"solver": "itrace", "options": {}})["distance"] > 1


def test_a_graph_without_closures_has_none_to_reject(tmp_path, capsys):
    (file := tmp_path / "chain.g2o").write_text("".join(laps(2).splitlines(keepends=True)[:5]))
    assert main(["solve", "pose-graph", "--file", str(file), "--reject-outliers", "--quiet"]) == 0
    assert "0 of 0 loop closures" in capsys.readouterr().out
    with pytest.raises(ValueError, match="no loop closures"):
        read_g2o(file).with_false_closures(0.1)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("solve torsion --reject-outliers", "for pose-graph only"),
        ("solve torsion --false-closures 0.1", "for pose-graph only"),
        ("solve pose-graph --file laps.g2o --seed 1", "Give --false-closures"),
        ("solve pose-graph --file laps.g2o --false-closures nan", "from 0 to 9"),
        ("solve pose-graph --file laps.g2o --false-closures 0.1 --seed -1", "0 or more"),
        ("race pose-graph --file laps.g2o --false-closures 10", "0.1 adds one for every ten"),
    ],
)
def test_refusals(tmp_path, monkeypatch, capsys, arguments, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "laps.g2o").write_text(laps(2))
    assert main(arguments.split()) == 2
    assert cause in capsys.readouterr().err
