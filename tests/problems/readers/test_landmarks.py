import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pose_graphs import ring

import itrace_sparse as its
from itrace_problems.cli import main

PLACES = {3: (1.0, 2.0), 20: (-3.0, 0.5), 21: (4.0, -4.0)}  # the first has the id of a pose
PAIRS = [(0, 3), (4, 3), (0, 20), (2, 20), (7, 20), (5, 21), (6, 21)]
POSES = np.array([line.split()[2:] for line in ring(2).splitlines()[:8]], dtype=float)
VERTICES = "".join(f"VERTEX_XY {name} {x} {y}\n" for name, (x, y) in PLACES.items())
TAGS = ["EDGE_SE2_XY", "LANDMARK2", "LANDMARK", "BR"]
INFORMATION = np.array([[5.0, 2.0], [2.0, 1.0]])
NOISE = {"EDGE_SE2_XY": "5 2 1", "LANDMARK2": "5 2 1", "LANDMARK": "1 -2 5", "BR": "0.1 0.5"}


def seen(tag, pose, place):
    (dx, dy), cos, sin = place - pose[:2], np.cos(pose[2]), np.sin(pose[2])
    x, y = cos * dx + sin * dy, cos * dy - sin * dx
    return np.array([np.arctan2(y, x), np.hypot(x, y)] if tag == "BR" else [x, y])


def sightings(*tags):
    lines = ([tag, i, k, *seen(tag, POSES[i], PLACES[k]), NOISE[tag]] for i, k in PAIRS for tag in tags)
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


@pytest.mark.parametrize("tag", TAGS)
def test_the_cost_is_that_of_the_definition(read, tag):
    graph = read(sightings(tag) + ring(2))
    x = np.random.default_rng(0).normal(graph.x0, 2)
    poses, places, expected = graph.poses(x), dict(zip(PLACES, graph.landmarks(x), strict=True)), []
    for i, k in PAIRS:
        error = seen(tag, poses[i], places[k]) - seen(tag, POSES[i], PLACES[k])
        turn = (error[0] + np.pi) % (2 * np.pi) - np.pi
        expected.append(100 * turn**2 + 4 * error[1] ** 2 if tag == "BR" else error @ INFORMATION @ error)
    assert_allclose(np.square(graph.residuals(x)[30:]).reshape(-1, 2).sum(axis=1), expected)
    assert graph.landmark_ids == list(PLACES) and graph.ids == list(range(8))
    assert_allclose(graph.landmarks(graph.x0), list(PLACES.values()))
    assert graph.closure_rows.tolist() == [False] * 21 + [True] * 9 + [False] * 14


@pytest.mark.parametrize("fixes", ["", "FIX 2 20\n", "FIX 20 21\n", "FIX 0 1 2 3 4 5 6 7\n"])
def test_the_jacobian_is_exact(read, fixes):
    graph = read(ring(2) + VERTICES + sightings(*TAGS) + fixes).with_false_closures(1)
    x = np.random.default_rng(1).normal(graph.x0, 0.3)
    differences = [graph.residuals(x + h) - graph.residuals(x - h) for h in 1e-6 * np.eye(x.size)]
    assert_allclose(graph.jacobian(x).toarray(), np.transpose(differences) / 2e-6, atol=1e-6)
    assert graph.jacobian(x).has_canonical_format


@pytest.mark.parametrize("tag", ["EDGE_SE2_XY", "BR"])
def test_fixed_landmarks_put_the_poses_in_their_place(read, tag):
    graph = read(ring(2, drift=0.1) + VERTICES + sightings(tag) + "FIX 20 21\n")
    result = its.least_squares(graph.residuals, graph.x0, graph.jacobian)
    assert result.success and not graph.fixed.any()
    assert_allclose(graph.poses(result.x)[:, :2], POSES[:, :2], atol=1e-7)
    assert_allclose(graph.landmarks(result.x), list(PLACES.values()), atol=1e-7)


def test_sightings_alone_are_a_graph_and_an_unseen_landmark_stays(read):
    graph = read("VERTEX_XY 5 7 7\nBR 0 1 0 1 1 1\nBR 0 1 0 3 1 1\n")
    result = its.least_squares(graph.residuals, graph.x0, graph.jacobian)
    assert_allclose(graph.landmarks(result.x), [[2, 0], [7, 7]], atol=1e-8)
    assert_array_equal(graph.poses(result.x), [[0, 0, 0]])
    assert np.isfinite(graph.jacobian(np.zeros(2)).data).all()  # on top of the pose


@pytest.mark.parametrize(
    ("added", "cause"),
    [
        ("BR 0 9 0 1 0 1", "line 3: a standard deviation is not positive"),
        ("LANDMARK 0 9 1 1 1 2 1", "line 3: the covariance"),
        ("EDGE_SE2_XY 0 9 1 1 1 2 1", "line 3: the information"),
        ("VERTEX_XY 9 0 0\nVERTEX_XY 9 0 0", "line 4: landmark 9 already has a vertex"),
        ("FIX 9", "line 3: landmark 9 is fixed, so it needs a vertex"),
        ("BR 5 8 0 1 1 1", "line 3: .*disconnected.*pose 5"),
        ("BR 5 9 0 1 1 1", "line 3: only landmarks join pose 5"),
    ],
)
def test_a_fault_names_its_line(read, added, cause):
    with pytest.raises(ValueError, match=cause):
        read(f"EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\nBR 1 9 0 1 1 1\n{added}\n")


def test_the_command_draws_landmarks_and_races_no_peer_on_them(tmp_path, capsys, monkeypatch):
    (file := tmp_path / "park.txt").write_text(ring(2, drift=0.1) + sightings("LANDMARK"))
    arguments = ["pose-graph", "--file", str(file)]
    assert main(["solve", *arguments, "--reject-outliers", "--plot", str(tmp_path / "map.png")]) == 0
    assert "0 of 3 loop closures rejected" in capsys.readouterr().out
    monkeypatch.setattr("itrace_problems.commands.race.command._is_installed", lambda solver: True)
    assert main(["race", *arguments, "--solvers", "gtsam"]) == 2
    assert "with landmarks" in capsys.readouterr().err
