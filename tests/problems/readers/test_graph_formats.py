"""TORO's and GTSAM's lines, and semidefinite information."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pose_graphs import ring
from scipy.spatial.transform import Rotation

import itrace_sparse as its

BY_ROWS, TORO = np.triu_indices(3), ([0, 0, 1, 2, 0, 1], [0, 1, 1, 2, 2, 2])
FIRST = "EDGE_SE2 0 1 1 0 0 1 0 0 1 0 1\n"


def symmetric(triangle):
    size = 3 if len(triangle) == 6 else 6
    upper = np.zeros((size, size))
    upper[np.triu_indices(size)] = triangle
    return upper + np.triu(upper, 1).T


def rewritten(text, vertex, edge, entries, pose=list):
    """A g2o file with other tags, and with its information matrices and poses passed through functions."""
    lines = []
    for tag, *words in map(str.split, text.splitlines()):
        ids, width = 2 if "EDGE" in tag else 1, 3 if "SE2" in tag else 7
        numbers = np.array(words[ids:], dtype=float)
        noise = entries(symmetric(numbers[width:])) if ids == 2 else []
        lines.append([edge if ids == 2 else vertex, *words[:ids], *pose(numbers[:width]), *noise])
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


def information(graph):
    return graph.weights.transpose(0, 2, 1) @ graph.weights


def assert_same(graph, expected):
    x = np.random.default_rng(0).normal(expected.x0)
    assert_allclose(graph.x0, expected.x0)
    assert_allclose(information(graph), information(expected), atol=1e-10)
    assert_allclose(np.abs(graph.residuals(x)), np.abs(expected.residuals(x)), atol=1e-10)


@pytest.mark.parametrize(
    ("vertex", "edge", "entries"),
    [
        ("VERTEX2", "EDGE2", lambda matrix: matrix[TORO]),
        ("VERTEX", "EDGE", lambda matrix: matrix[TORO]),
        ("VERTEX2", "ODOMETRY", lambda matrix: np.linalg.inv(matrix)[BY_ROWS]),
        ("VERTEX2", "ODOMETRY", lambda matrix: np.linalg.inv(matrix)[TORO]),
    ],
)
def test_the_same_plane_graph_in_each_format(read, vertex, edge, entries):
    text = ring(2, noise=0.1)
    assert_same(read(rewritten(text, vertex, edge, entries) + "EQUIV 1 5\n"), read(text))


def test_edge2_by_rows_is_gtsams_covariance_with_a_warning(read):
    with pytest.warns(UserWarning, match="line 1: .*not in TORO's order.*EDGE_SE2"):
        graph = read("EDGE2 0 1 1 0 0 4 0 0 5 0 10\n")
    assert_allclose(information(graph)[0], np.diag([0.25, 0.2, 0.1]), atol=1e-15)


def test_the_same_graph_in_space(read):
    def angles(pose):
        turn = Rotation.from_quat(pose[3:]).as_matrix()  # Rz(yaw) Ry(pitch) Rx(roll)
        roll, yaw = np.arctan2(turn[2, 1], turn[2, 2]), np.arctan2(turn[1, 0], turn[0, 0])
        return [*pose[:3], roll, -np.arcsin(turn[2, 0]), yaw]

    text = ring(3, noise=0.1)
    toro = rewritten(text, "VERTEX3", "EDGE3", lambda matrix: matrix[np.triu_indices(6)], angles)
    assert_same(read(toro), read(text))
    bare = read(rewritten(text, "VERTEX3", "EDGE3", lambda matrix: [], angles))
    assert_array_equal(bare.weights, np.tile(np.eye(6), (10, 1, 1)))
    with pytest.raises(ValueError, match=r"line 19: TORO's EDGE3 needs .* but has 8"):
        read(toro + "EDGE3 0 3 1 0 0 0 0 0\n")


def test_mixed_tags_keep_the_files_order(read):
    graph = read(f"{FIRST}EDGE2 1 2 2 0 0 4 0 4 4 0 0\nEDGE_SE2 2 3 3 0 0 9 0 0 9 0 9\n")
    assert graph.edges[:, 1].tolist() == graph.measured[:, 0].tolist() == graph.weights[:, 0, 0].tolist()


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("VERTEX_TRACKXYZ 9 0 0 3", "g2o format's 3-D landmarks"),
        ("EDGE_SE2_XYPRIOR 0 1 2 1 0 1", "a part of the g2o format"),
        ("EDGE_SE2_SWITCHABLE 0 1 2 1 0 0 1 0 0 1 0 1", "Vertigo"),
        ("POINT3 0 1 1 2 3", "iSAM"),
        ("VERTEX_SE2 0.0 A0 0 0 0", "PyFG"),
        ("VERTEX_XY L0 1 2", "PyFG"),
        ("49 7776 31843", "BAL"),
        ("EDGE2 0 1 1 0 1 0.9 0 0", "TORO's EDGE2 needs"),
        ("EDGE2 0 1 1 0 0 1 5 1 1 0 0", "not positive semidefinite.*TORO's order"),
        ("ODOMETRY 0 1 1 0 0 1 0 0 1 0 0", "covariance matrix is not positive definite"),
        ("EDGE_SE2 0 1 1 0 0 1 0 0.01 1 0 0", "not positive semidefinite"),
        ("EDGE_SE2 1 2 1 0 0 0 0 0 0 0 0", "no edges with information lead from pose 2"),
    ],
)
def test_a_refusal_names_the_format_and_the_line(read, line, cause):
    with pytest.raises(ValueError, match=f"line 2: .*{cause}"):
        read(f"{FIRST}{line}\n")


@pytest.mark.parametrize("units", [[1, 1, 1], [1e-2, 1e-2, 1e2]])
@pytest.mark.parametrize("rank", [1, 2])
def test_singular_information_survives_six_digits(read, rank, units):
    roots = np.random.default_rng(0).normal(size=(50, rank, 3)) * units
    matrices = roots.transpose(0, 2, 1) @ roots
    entries = (" ".join(f"{entry:.6g}" for entry in matrix[BY_ROWS]) for matrix in matrices)
    graph = read("".join(f"EDGE_SE2 0 1 1 0 0 {own}\n" for own in entries))
    assert_allclose(information(graph), matrices, rtol=1e-4)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_graph_without_angular_information_is_solved(read, dimension):
    kept, suffix = np.arange(3 * dimension - 3) < dimension, "SE2" if dimension == 2 else "SE3:QUAT"

    def entries(matrix):
        return (matrix * np.outer(kept, kept))[np.triu_indices(kept.size)]

    graph = read(rewritten(ring(dimension, drift=0.1), f"VERTEX_{suffix}", f"EDGE_{suffix}", entries))
    assert not graph.weights[:, :, dimension:].any()
    result = its.least_squares(graph.residuals, graph.x0, graph.jacobian)
    assert result.success and result.cost < 1e-15
    assert np.abs(result.x - graph.x0).max() < 2


def test_closures_without_angles_still_find_the_truth(read):
    lines = ring(2, drift=0.1).splitlines()
    closures = [" ".join(line.split()[:6]) + " 1 0 0 1 0 0" for line in lines[-3:]]
    graph = read("\n".join([ring(2).splitlines()[0], *lines[1:-3], *closures, ""]))
    result = its.least_squares(graph.residuals, graph.x0, graph.jacobian)
    assert result.success
    assert_allclose(graph.poses(result.x)[:, :2], read(ring(2)).start[:, :2], atol=1e-7)
