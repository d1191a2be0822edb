"""GTSAM and Ceres solve the problems that we do. `make test-integration` installs the first."""

import json

import pytest
from pose_graphs import ring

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


@pytest.mark.parametrize("peer", ["gtsam", "ceres@2", *ceres.SCHUR])
def test_bundles(capsys, peer):
    ours, theirs = race(capsys, peer, "bundle", "--grid", 6)
    assert theirs["fun"] == pytest.approx(ours["fun"], rel=1e-4)


@pytest.mark.parametrize("peer", ["gtsam", "ceres"])
def test_a_cost_stops_a_peer_early(capsys, peer):
    theirs = race(capsys, peer, "bundle", "--grid", 6, "--cost", 1e5)[1]
    assert theirs["iterations"] == 1
    assert theirs["fun"] <= 1e5
