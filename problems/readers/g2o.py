"""The pose graphs of g2o's file format (Kümmerle, Grisetti, Strasdat, Konolige and Burgard, 2011).

A vertex is a tag, an id and a pose. An edge is a tag, two ids, a pose, and the upper triangle of its
information matrix by rows. FIX names poses that do not move, and # starts a comment.
"""

import math
import os
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from itrace_sparse.arrays import Vector

from ..gallery.odometry import chained
from ..gallery.poses import PoseGraph
from .text import check_last_number, fault, number, open_text, words_of

# The dimension, the ids and the other numbers.
_TAGS = {
    "VERTEX_SE2": (2, 1, 3),
    "EDGE_SE2": (2, 2, 9),
    "VERTEX_SE3:QUAT": (3, 1, 7),
    "EDGE_SE3:QUAT": (3, 2, 28),
}
_ORIGINS = {2: [0.0, 0.0, 0.0], 3: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0]}
_ID = re.compile(r"[-+]?[0-9]{1,40}")
_PEERS = 60


@dataclass
class _Records:
    """The lines of one kind."""

    lines: list[int] = field(default_factory=list)
    ids: list[list[int]] = field(default_factory=list)
    numbers: list[list[float]] = field(default_factory=list)
    last_words: list[str] = field(default_factory=list)


def read_g2o(path: str | os.PathLike[str]) -> PoseGraph:
    """Read a g2o file of SE(2) or SE(3) poses, plain or compressed.

    Poses without a vertex start from chained odometry. Without FIX lines, the pose with the lowest id is
    fixed. A fault raises ValueError and names its line.

    Returns
    -------
    graph
        With `residuals`, `jacobian` and `x0`, for `itrace_sparse.least_squares`. ``graph.poses(x)`` has a
        row for each of `graph.ids`, laid out like a vertex.
    """
    path = Path(path)
    dimension, vertices, edges, fixes = _read_records(path)
    ids = sorted({name for record in vertices.ids + edges.ids for name in record})
    rows = {name: row for row, name in enumerate(ids)}
    ends = np.array([(rows[i], rows[j]) for i, j in edges.ids])
    start, known = np.tile(_ORIGINS[dimension], (len(ids), 1)), np.zeros(len(ids), dtype=bool)
    if vertices.lines:
        given = [rows[name] for (name,) in vertices.ids]
        start[given], known[given] = _normalised(np.array(vertices.numbers), vertices.lines, path), True
    measured, triangles = np.hsplit(np.array(edges.numbers), [start.shape[1]])
    measured, weights = _normalised(measured, edges.lines, path), _weights(triangles, edges.lines, path)
    fixed = _fixed(fixes, rows, known, path)
    if (loose := _loose(ends, fixed)).any():
        records = zip(vertices.lines + edges.lines, vertices.ids + edges.ids, strict=True)
        line, name = min((line, names[0]) for line, names in records if loose[rows[names[0]]])
        raise fault(
            path,
            line,
            f"the graph is disconnected: no edges lead from pose {name} to the fixed pose "
            f"{ids[fixed.argmax()]}. Join the parts with an edge, or FIX a pose in each.",
        )
    start = chained(start, known if known.any() else fixed, ends, measured)
    return PoseGraph(ids, start, fixed, ends, measured, weights)


def _read_records(path: Path) -> tuple[int, _Records, _Records, dict[int, int]]:
    """The dimension, the vertices, the edges, and the line of each fixed id."""
    dimension, first_line, vertices, edges = 0, 0, _Records(), _Records()
    fixes, defined = dict[int, int](), dict[int, int]()
    with open_text(path) as file:
        for line, text in enumerate(file, start=1):
            # Files that were joined may have a byte-order mark on any line.
            if not (words := words_of(text.partition("#")[0].lstrip("\ufeff"))):
                continue
            tag = words[0].upper()
            if tag == "FIX":
                if len(words) == 1:
                    raise fault(path, line, "FIX needs the id of a pose.")
                fixes |= {_id(word, path, line): line for word in words[1:]}
                continue
            own, ids, numbers = _parse(tag, words, path, line)
            if not dimension:
                dimension, first_line = own, line
            if own != dimension:
                raise fault(path, line, f"{tag} is {own}-D, but line {first_line} is {dimension}-D.")
            if len(ids) == 1 and defined.setdefault(ids[0], line) != line:
                raise fault(path, line, f"pose {ids[0]} already has a vertex, on line {defined[ids[0]]}.")
            if len(ids) == 2 and ids[0] == ids[1]:
                raise fault(path, line, f"the edge joins pose {ids[0]} to itself.")
            records = vertices if len(ids) == 1 else edges
            if text.endswith(words[-1]):  # the file ends inside or just after this number
                check_last_number(text, records.last_words[-_PEERS:], path, line)
            records.lines.append(line)
            records.ids.append(ids)
            records.numbers.append(numbers)
            records.last_words.append(words[-1])
    if not edges.lines:
        raise ValueError(f"{path} has no EDGE_SE2 or EDGE_SE3:QUAT lines, so it is not a whole pose graph.")
    return dimension, vertices, edges, fixes


def _parse(tag: str, words: list[str], path: Path, line: int) -> tuple[int, list[int], list[float]]:
    """The dimension, the ids and the other numbers of a vertex or an edge."""
    if tag not in _TAGS:
        known = f"{', '.join(_TAGS)} and FIX"
        raise fault(path, line, f"unknown tag {words[0][:40]!r}. The tags are {known}, followed by spaces.")
    dimension, ids, count = _TAGS[tag]
    if len(words) != 1 + ids + count:
        needs = f"{'an id' if ids == 1 else 'two ids'} and {count} numbers"
        raise fault(path, line, f"{tag} needs {needs}, {ids + count} in all, but has {len(words) - 1}.")
    rest = words[1 + ids :]
    try:
        numbers = list(map(float, rest))
        clean = math.isfinite(sum(numbers)) and "_" not in "".join(rest)
    except ValueError:
        clean = False
    if not clean:  # the slow way, which knows more spellings and names the fault
        numbers = [number(word, path, line) for word in rest]
    return dimension, [_id(word, path, line) for word in words[1 : 1 + ids]], numbers


def _id(word: str, path: Path, line: int) -> int:
    """Never through a float, which would merge GTSAM's 64-bit keys."""
    if not _ID.fullmatch(word):
        raise fault(path, line, f"the id {word[:40]!r} is not a whole number.")
    return int(word)


def _normalised(poses: Vector, lines: list[int], path: Path) -> Vector:
    if poses.shape[1] == 3:
        return poses
    lengths = np.hypot.reduce(poses[:, 3:], axis=1)
    if not lengths.all():
        raise fault(path, lines[lengths.argmin()], "the quaternion is zero. No rotation is 0 0 0 1.")
    return np.hstack([poses[:, :3], poses[:, 3:] / lengths[:, np.newaxis]])


def _weights(triangles: Vector, lines: list[int], path: Path) -> Any:
    size = math.isqrt(2 * triangles.shape[1])
    information = np.empty((len(triangles), size, size))
    rows, columns = np.triu_indices(size)
    information[:, rows, columns] = information[:, columns, rows] = triangles
    try:
        return np.linalg.cholesky(information).transpose(0, 2, 1)
    except np.linalg.LinAlgError:
        line = next(line for line, matrix in zip(lines, information, strict=True) if not _is_definite(matrix))
    problem = "the information matrix is not positive definite. Give its upper triangle, row by row."
    raise fault(path, line, problem)


def _is_definite(matrix: Vector) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


def _fixed(fixes: dict[int, int], rows: dict[int, int], known: Any, path: Path) -> Any:
    fixed = np.zeros(len(rows), dtype=bool)
    for name, line in fixes.items():
        if name not in rows:
            raise fault(path, line, f"FIX names pose {name}, which is in no vertex or edge.")
        if len(fixes) > 1 and not known[rows[name]]:  # a guess would become a constraint
            raise fault(path, line, f"pose {name} is one of several that are fixed, so it needs a vertex.")
        fixed[rows[name]] = True
    fixed[0] |= not fixes
    if fixed.all():
        raise fault(path, max(fixes.values()), "every pose is fixed, which leaves nothing to solve for.")
    return fixed


def _loose(ends: Any, fixed: Any) -> Any:
    """The poses from which no path leads to a fixed one."""
    graph = scipy.sparse.coo_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(fixed.size, fixed.size))
    parts = connected_components(graph, directed=False)[1]
    return ~np.isin(parts, parts[fixed])
