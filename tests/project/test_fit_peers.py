"""GTSAM and Ceres solve the problems that we do. `make test-integration` installs the first."""

import json
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize
from pose_graphs import laps, ring

import itrace_sparse as its
from itrace_problems import read_g2o
from itrace_problems.cli import main
from itrace_problems.commands.race import ceres

pytestmark = pytest.mark.integration


def race(capsys, peer, *arguments):
    """Our result and the peer's."""
    if peer.startswith("ceres") and not ceres.is_installed():
        pytest.skip("Ceres or g++ is not installed")
    assert main(["race", *map(str, arguments), "--json", "--solvers", "itrace", peer]) == 0
    ours, theirs = json.loads(capsys.readouterr().out)["results"].values()
    assert ours["reached"] and theirs["reached"]
    return ours, theirs


@pytest.mark.parametrize("peer", ["gtsam", "ceres"])
@pytest.mark.parametrize(("dimension", "fixes"), [(2, ""), (3, ""), (3, "FIX 2 5\n")])
def test_pose_graphs(capsys, tmp_path, peer, dimension, fixes):
    (tmp_path / "ring.g2o").write_text(ring(dimension, noise=0.01, drift=0.01) + fixes)
    ours, theirs = race(capsys, peer, "pose-graph", "--file", tmp_path / "ring.g2o")
    assert theirs["fun"] == pytest.approx(ours["fun"], rel=1e-3 if peer == "gtsam" else 1e-5)


@pytest.mark.parametrize("dimension", [2, 3])
def test_marginals(capsys, tmp_path, dimension):
    (tmp_path / "ring.g2o").write_text(ring(dimension, noise=0.001, drift=0.01))
    ours, theirs = race(capsys, "gtsam", "pose-graph", "--file", tmp_path / "ring.g2o", "--marginals")
    assert theirs["deviation"] == pytest.approx(ours["deviation"], rel=1e-3)


@pytest.mark.parametrize("peer", ["gtsam", "ceres@2", *ceres.SCHUR])
def test_bundles(capsys, peer):
    ours, theirs = race(capsys, peer, "bundle", "--grid", 6)
    assert theirs["fun"] == pytest.approx(ours["fun"], rel=1e-4)


@pytest.mark.parametrize("peer", ["gtsam", "ceres"])
def test_a_cost_stops_a_peer_early(capsys, peer):
    theirs = race(capsys, peer, "bundle", "--grid", 6, "--cost", 1e5)[1]
    assert theirs["iterations"] == 1
    assert theirs["fun"] <= 1e5


@pytest.mark.parametrize(
    ("dimension", "peer"), [(2, "gtsam-gnc"), (3, "gtsam-gnc-lm"), (2, "gtsam-gnc-superlinear")]
)
def test_false_closures(capsys, tmp_path, dimension, peer):
    (file := tmp_path / "laps.g2o").write_text(laps(dimension))
    arguments = ["--file", str(file), "--false-closures", "0.25", "--solvers", peer]
    assert main(["race", "pose-graph", "--json", *arguments]) == 0
    theirs = json.loads(capsys.readouterr().out)["results"][peer]
    assert theirs["rejected_closures"] == theirs["rejected_false_closures"] == 10
    assert theirs["distance"] < 1e-2


@pytest.mark.parametrize("name", ["example.graph", "w100.graph", "victoria_park.txt", "sphere2500.txt"])
def test_gtsams_examples_are_read_as_it_reads_them(name):
    import gtsam

    path = gtsam.findExampleDataFile(name)
    graph = read_g2o(path)
    factors, values = gtsam.load2D(path) if graph.dimension == 2 else gtsam.load3D(path)
    factors = [factors.at(k) for k in range(factors.size())]
    assert len(factors) == len(graph.edges) + len(graph.sightings)
    edges = [factor for factor in factors if "Between" in type(factor).__name__]
    information = graph.weights.transpose(0, 2, 1) @ graph.weights
    assert np.allclose([edge.noiseModel().R().T @ edge.noiseModel().R() for edge in edges], information)
    if graph.dimension == 3:
        turns = [edge.measured().rotation().toQuaternion().coeffs() for edge in edges]
        assert np.allclose(np.abs(np.sum(turns * graph.measured[:, 3:], axis=1)), 1)
    else:
        assert np.allclose(gtsam.utilities.extractPose2(values)[:, :2], graph.start[:, :2])
    if graph.landmark_ids:
        assert np.allclose(gtsam.utilities.extractPoint2(values), graph.landmarks(graph.x0))
    if name == "example.graph":
        theirs = sum(factor.error(values) for factor in factors if "Bearing" in type(factor).__name__)
        assert 0.5 * np.square(graph.residuals(graph.x0)[3 * len(edges) :]).sum() == pytest.approx(theirs)


@pytest.mark.parametrize("name", ["toyExample.g2o", "pose3example.txt", "w100.graph", "example.graph"])
def test_the_files_that_come_with_gtsam(name):
    """Large residuals in space, then TORO's format, and GTSAM's with landmarks."""
    graph = read_g2o(Path(find_spec("gtsam").origin).with_name("Data") / name)
    ours = its.least_squares(graph.residuals, graph.x0, graph.jacobian)
    theirs = scipy.optimize.least_squares(graph.residuals, graph.x0, lambda x: graph.jacobian(x).toarray())
    assert ours.success and ours.cost <= theirs.cost * (1 + 1e-6)
