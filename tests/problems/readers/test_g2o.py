import bz2
import gzip
import json
import lzma

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pose_graphs import ring
from scipy.sparse.linalg import spsolve
from scipy.spatial.transform import Rotation

from itrace_problems import read_g2o
from itrace_problems.cli import main

UNIT = "1 0 0 1 0 1"
LEFT = f"1 0 {np.pi / 2!r} {UNIT}"  # a step forwards, and a quarter turn
SQUARE = "".join(f"EDGE_SE2 {i} {(i + 1) % 4} {LEFT}\n" for i in range(4))
CORNERS = np.array([[0, 0], [1, 0], [1, 1], [0, 1]])
UNIT_3D = " ".join(map(str, np.eye(6)[np.triu_indices(6)]))
both_dimensions = pytest.mark.parametrize("dimension", [2, 3])


def cost(graph, x=None):
    return 0.5 * np.square(graph.residuals(graph.x0 if x is None else x)).sum()


def motion(row):
    if len(row) == 3:
        return np.append(row[:2], 0), Rotation.from_euler("z", row[2])
    return np.array(row[:3]), Rotation.from_quat(row[3:])


@both_dimensions
def test_the_cost_is_that_of_the_definition(read, dimension):
    text = ring(dimension, noise=1.0)
    graph, width, size = read(text), *((3, 3) if dimension == 2 else (7, 6))
    x = np.random.default_rng(1).normal(graph.x0, 1.5)
    lines = [np.array(line.split()[1:], dtype=float) for line in text.splitlines()]
    poses = [motion(line[1:]) for line in lines if line.size == 1 + width]
    for k, own in enumerate(x.reshape(-1, size), start=1):
        poses[k] = motion(own) if dimension == 2 else (own[:3], poses[k][1] * Rotation.from_rotvec(own[3:]))
    expected = []
    for line in lines[len(poses) :]:
        (ti, ri), (tj, rj), (tz, rz) = poses[int(line[0])], poses[int(line[1])], motion(line[2 : 2 + width])
        error = np.append(
            rz.inv().apply(ri.inv().apply(tj - ti) - tz), (rz.inv() * ri.inv() * rj).as_rotvec()
        )
        error, upper = error[[0, 1, 5]] if dimension == 2 else error, np.zeros((size, size))
        upper[np.triu_indices(size)] = line[2 + width :]
        expected.append(error @ (upper + np.triu(upper, 1).T) @ error)
    assert_allclose(np.square(graph.residuals(x)).reshape(-1, size).sum(axis=1), expected)
    assert cost(graph, graph.unknowns(graph.poses(x))) == pytest.approx(sum(expected) / 2)


@both_dimensions
@pytest.mark.parametrize("spread", [0, 1e-9, 5e-4, 2e-3, 1])
@pytest.mark.parametrize("fixes", ["", "FIX 2 3\nFIX 6\n"])
def test_the_jacobian_is_exact_and_keeps_its_pattern(read, dimension, spread, fixes):
    graph = read(ring(dimension, noise=spread) + fixes)
    x = np.random.default_rng(1).normal(graph.x0, spread)
    differences = [graph.residuals(x + h) - graph.residuals(x - h) for h in 1e-6 * np.eye(x.size)]
    jacobian, first = graph.jacobian(x), graph.jacobian(np.zeros_like(x))
    assert_allclose(jacobian.toarray(), np.transpose(differences) / 2e-6, atol=1e-6)
    assert jacobian.format == "csr" and jacobian.has_canonical_format
    assert jacobian.nnz == (3 * dimension - 3) ** 2 * (~graph.fixed[graph.edges]).sum()
    assert_array_equal(jacobian.indices, first.indices)
    assert not np.shares_memory(jacobian.indices, first.indices)


def test_a_square_is_chained_from_its_odometry(read):
    graph = read(f"EDGE_SE2 0 2 9 9 0 {UNIT}\n" + SQUARE)  # the false closure comes first
    assert_allclose(graph.poses(graph.x0)[:, :2], CORNERS, atol=1e-15)
    assert graph.fixed.tolist() == [True, False, False, False]


@both_dimensions
@pytest.mark.parametrize("kept", [(), (0,), (5,), (2, 6)])
@pytest.mark.parametrize("broken", [False, True])
def test_missing_vertices_are_placed_exactly(read, dimension, kept, broken):
    lines = ring(dimension).splitlines()
    edges = [line for line in lines[8:] if not (broken and {*line.split()[1:3]} == {"3", "4"})]
    graph = read("\n".join([lines[k] for k in kept] + edges) + "\n")
    assert cost(graph) < 1e-20
    if kept:
        assert_allclose(graph.start[:, :dimension], read(ring(dimension)).start[:, :dimension], atol=1e-12)


@both_dimensions
@pytest.mark.parametrize("rename", [lambda k: 7 * k - 9, lambda k: 2**64 - 9 + k], ids=["gaps", "huge"])
def test_ids_and_the_order_of_lines_do_not_matter(read, dimension, rename):
    text, lines = ring(dimension, noise=0.1), []
    for tag, *words in map(str.split, reversed(text.splitlines())):
        count = 2 if tag.startswith("EDGE") else 1
        lines.append(
            " ".join([tag, *(str(rename(int(word))) for word in words[:count]), *words[count:]]) + "\n"
        )
    graph, plain = read("".join(lines)), read(text)
    assert graph.ids == [rename(k) for k in range(8)]
    assert_array_equal(graph.x0, plain.x0)
    assert cost(graph) == pytest.approx(cost(plain))


def test_repeated_edges_count_twice(read):
    edge, vertices = "EDGE_SE2 0 1 0 0 0 4 0 0 1 0 1\n", "VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 3 0 0\n"
    assert cost(read(vertices + 2 * edge)) == 36


def test_fix_lines_hold_their_poses_and_no_other(read):
    graph = read("FIX 2\n" + SQUARE)
    assert_array_equal(graph.poses(graph.x0 + 1) - graph.start > 0.5, np.outer([1, 1, 0, 1], [1, 1, 1]))
    apart = f"VERTEX_SE2 0 0 0 0\nVERTEX_SE2 8 5 5 0\nEDGE_SE2 8 9 {LEFT}\nFIX 0 8\n"
    assert_allclose(read(SQUARE + apart).x0[-3:], [6, 5, np.pi / 2])


@pytest.mark.parametrize("scale", [1, -3, 1e-200, 1e200])
def test_quaternions_are_normalised(read, scale):
    vertices = f"VERTEX_SE3:QUAT 0 0 0 0 0 0 0 {scale}\nVERTEX_SE3:QUAT 1 0 0 0 0 0 0 1\n"
    graph = read(f"{vertices}EDGE_SE3:QUAT 0 1 0 0 0 {scale} 0 0 {scale} {UNIT_3D}\n")
    assert_allclose(graph.residuals(graph.x0), [0, 0, 0, -np.pi / 2, 0, 0])


@pytest.mark.parametrize(
    "save",
    [
        lambda text: gzip.compress(text.encode(), mtime=0),
        lambda text: bz2.compress(text.encode()),
        lambda text: lzma.compress(text.encode()),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.replace("\n", "\r").encode("utf-8-sig"),
        lambda text: ("# Kümmerle\n\n" + text.replace("\n", " # a remark\n")).encode("latin-1"),
        lambda text: text.replace(" ", " \t").lower() + "\x1a",
        lambda text: text.replace("-", "−").rstrip(),
    ],
)
def test_files_as_people_save_them(read, save):
    text = ring(3, noise=0.1)
    assert cost(read(save(text))) == cost(read(text))


@pytest.mark.parametrize(
    ("added", "cause"),
    [
        ("NODE 9 1 2", "line 5: unknown tag 'NODE'"),
        ("VERTEX_SE3:QUAT 9 0 0 0 0 0 0 1", "line 5: .*3-D, but line 1 is 2-D"),
        (f"EDGE_SE2 8 9 {LEFT}", "line 5: .*disconnected.*pose 8"),
        ("VERTEX_SE2 9 0 0 0", "line 5: .*disconnected.*pose 9"),
        ("VERTEX_SE2 1 0 0 0\nVERTEX_SE2 1 0 0 0", "line 6: pose 1 .* line 5"),
        ("EDGE_SE2 0 1 1 0 0 1 0 0 1 0", "line 5: .*11 in all, but has 10"),
        ("VERTEX_SE2 1 0 0 0 0", "line 5: .*4 in all, but has 5"),
        ("EDGE_SE2 0 1 1 0 0 1 2 0 1 0 1", "line 5: .*not positive semidefinite"),
        ("EDGE_SE2 0 1 1 0 0 1 0 0 1 0 -1e-4", "line 5: .*not positive semidefinite"),
        (f"EDGE_SE2 1 1 {LEFT}", "line 5: .*itself"),
        (f"EDGE_SE2 0 1.5 {LEFT}", "line 5: .*'1.5' is not a whole number"),
        ("VERTEX_SE2 1 nan 0 0", "line 5: 'nan' is not a finite"),
        ("VERTEX_SE2 1 0,5 0 0", "line 5: .*decimal point"),
        ("FIX", "line 5: FIX needs"),
        ("FIX 9", "line 5: FIX names pose 9"),
        ("FIX 0 2", "line 5: .*needs a vertex"),
    ],
)
def test_a_fault_names_its_line(read, added, cause):
    with pytest.raises(ValueError, match=cause):
        read(f"{SQUARE}{added}\n")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "no EDGE_SE2"),
        ("VERTEX_SE2 0 0 0 0\n", "no EDGE_SE2"),
        (f"EDGE_SE3:QUAT 0 1 0 0 0 0 0 0 0 {UNIT_3D}\n", "line 1: the quaternion is zero"),
        (f"VERTEX_SE2 0 0 0 0\nVERTEX_SE2 1 0 0 0\nEDGE_SE2 0 1 {LEFT}\nFIX 0 1\n", "line 4: every pose"),
        (SQUARE.replace("\n", ".5e+03\n")[:-5], "line 4: .*cut short"),
        (gzip.compress(SQUARE.encode(), mtime=0)[:-9], "cut short"),
    ],
)
def test_files_that_hold_no_problem(read, content, cause):
    with pytest.raises(ValueError, match=cause):
        read(content)


@both_dimensions
def test_the_command_solves_and_draws(tmp_path, capsys, dimension):
    file, plot = tmp_path / "ring.g2o", tmp_path / "map.png"
    file.write_text(ring(dimension, drift=0.1))
    assert main(["solve", "pose-graph", "--file", str(file), "--json", "--plot", str(plot)]) == 0
    assert json.loads(capsys.readouterr().out)["fun"] < 1e-12
    assert plot.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "least"), [("intel", 22.5023), ("manhattan", 1774.52)])
def test_gauss_newton_reaches_the_known_costs(public_data, name, least):
    graph = read_g2o(public_data / "g2o" / f"{name}.g2o")
    x = graph.x0.copy()
    for _ in range(6):
        jacobian = graph.jacobian(x)
        x -= spsolve((jacobian.T @ jacobian).tocsc(), jacobian.T @ graph.residuals(x))
    assert cost(graph, x) == pytest.approx(least, rel=5e-6)
