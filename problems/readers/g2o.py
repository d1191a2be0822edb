"""Pose graphs in the text formats of g2o (Kümmerle, Grisetti, Strasdat, Konolige and Burgard, 2011), TORO
and GTSAM.

A vertex is a tag, an id, and a pose or a landmark. An edge is a tag, two ids, a measurement and its noise.
FIX names vertices that do not move. Landmarks have ids of their own, which may repeat those of poses.
"""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.spatial.transform import Rotation

from itrace_sparse.arrays import Vector

from ..gallery.landmarks import Landmarks, first_seen
from ..gallery.odometry import chained
from ..gallery.poses import PoseGraph
from .graph_lines import Records, read_records
from .graph_noise import weights
from .graph_tags import TAGS, Noise, Role
from .text import fault

_ORIGINS = {2: [0.0, 0.0, 0.0], 3: [0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 1.0]}


@dataclass
class _Table:
    """The lines of one role in the file's order, whatever their tags."""

    lines: list[int]
    ids: list[list[int]]
    values: Vector
    weights: Vector
    polar: Any

    def rows(self, *of_id: dict[int, int]) -> Any:
        """The ids as rows, with a dictionary for each column."""
        columns = [[rows[ids[k]] for ids in self.ids] for k, rows in enumerate(of_id)]
        return np.array(columns, dtype=np.int64).T


def read_g2o(path: str | os.PathLike[str]) -> PoseGraph:
    """Read a pose graph in the text format of g2o, TORO or GTSAM, plain or compressed.

    It has poses in space, or poses and landmarks in the plane. Poses without a vertex start from chained
    odometry, and landmarks where they are first seen. Without FIX lines, the pose with the lowest id is
    fixed. A fault raises ValueError and names its line.

    Returns
    -------
    graph
        With `residuals`, `jacobian` and `x0`, for `itrace_sparse.least_squares`. ``graph.poses(x)`` has a
        row for each of `graph.ids`, laid out like a vertex of g2o, and ``graph.landmarks(x)`` one for each
        of `graph.landmark_ids`. An edge has `graph.edge_size` residuals. The mask `graph.closures` picks
        the loop closures among the edges, and `graph.closure_rows` among the residuals.
        ``graph.with_false_closures(share, seed=0)`` is a new graph with random closures added.
    """
    path = Path(path)
    dimension, records, fixes = read_records(path)
    if not any(TAGS[name].ids == 2 for name in records):
        raise ValueError(
            f"{path} has no EDGE_SE2, EDGE_SE3:QUAT or other edges, so it is not a whole pose graph."
        )
    origin = _ORIGINS[dimension]
    vertices, edges = (_table(records, role, len(origin), path) for role in (Role.POSE, Role.EDGE))
    points, sightings = (_table(records, role, 2, path) for role in (Role.LANDMARK, Role.SIGHTING))
    poses = _numbered(vertices.ids + edges.ids + [ids[:1] for ids in sightings.ids])
    marks = _numbered(points.ids + [ids[1:] for ids in sightings.ids])
    ends, pairs = edges.rows(poses, poses), sightings.rows(poses, marks)
    (start, known), (places, placed) = _given(vertices, poses, origin), _given(points, marks, [0.0, 0.0])

    # Here the landmarks are numbered after the poses.
    count = len(poses)
    nodes = {name: count + row for name, row in marks.items()} | poses
    fixed = _fixed(fixes, nodes, np.append(known, placed), count, path)
    fixed[count:] |= ~np.isin(np.arange(len(marks)), pairs[:, 1])  # nothing says where else they might be
    if fixed.all():
        raise fault(path, max(fixes.values()), "every pose is fixed, which leaves nothing to solve for.")
    links = np.vstack([ends[_informative(edges)], np.add(pairs[_informative(sightings)], [0, count])])
    if (loose := _loose(links, fixed)[:count]).any():
        line, name = _first(loose, poses, vertices, edges, sightings)
        anchor = (
            f"the fixed pose {list(poses)[fixed.argmax()]}" if fixed[:count].any() else "a fixed landmark"
        )
        problem = f"the graph is disconnected: no edges with information lead from pose {name} to {anchor}."
        raise fault(path, line, f"{problem} Join the parts with an edge, or FIX a pose in each.")
    anchors = known if known.any() else fixed[:count]
    if (loose := _loose(ends, anchors)).any():
        line, name = _first(loose, poses, edges, sightings)
        raise fault(path, line, f"only landmarks join pose {name} to the rest, so it needs a vertex.")

    start = chained(start, anchors, ends, edges.values)
    unplaced, seen = first_seen(start, pairs, sightings.values, sightings.polar, ~placed)
    places[unplaced] = seen
    landmarks = Landmarks(
        list(marks), places, fixed[count:], pairs, sightings.values, sightings.weights, sightings.polar
    )
    return PoseGraph(list(poses), start, fixed[:count], ends, edges.values, edges.weights, landmarks)


def _table(records: dict[str, Records], role: Role, width: int, path: Path) -> _Table:
    size = min(width, 6)
    lines, ids, polar = list[int](), list[list[int]](), list[bool]()
    values, roots = [np.empty((0, width))], [np.empty((0, size, size))]
    for name, own in records.items():
        if (tag := TAGS[name]).role is role:
            measured, noise = np.hsplit(np.array(own.numbers), [tag.values])
            values.append(_with_unit_quaternions(measured, own.lines, path))
            roots += [weights(name, noise, own.lines, path)] if tag.ids == 2 else []
            lines, ids = lines + own.lines, ids + own.ids
            polar += [tag.noise is Noise.DEVIATIONS] * len(own.lines)
    order, stacked = np.argsort(lines).tolist(), np.concatenate(roots)
    return _Table(
        sorted(lines),
        [ids[k] for k in order],
        np.concatenate(values)[order],
        stacked[order] if len(stacked) else stacked,
        np.array(polar, dtype=bool)[order],
    )


def _with_unit_quaternions(poses: Vector, lines: list[int], path: Path) -> Vector:
    if poses.shape[1] <= 3:
        return poses
    if poses.shape[1] == 6:  # roll, pitch and yaw, about the fixed axes
        return np.hstack([poses[:, :3], Rotation.from_euler("xyz", poses[:, 3:]).as_quat()])
    lengths = np.hypot.reduce(poses[:, 3:], axis=1)
    if not lengths.all():
        raise fault(path, lines[lengths.argmin()], "the quaternion is zero. No rotation is 0 0 0 1.")
    return np.hstack([poses[:, :3], poses[:, 3:] / lengths[:, np.newaxis]])


def _numbered(records: list[list[int]]) -> dict[int, int]:
    """The row of each id."""
    return {name: row for row, name in enumerate(sorted({name for ids in records for name in ids}))}


def _given(vertices: _Table, rows: dict[int, int], origin: list[float]) -> tuple[Vector, Any]:
    """A start, and which of its rows the file gives."""
    start, known = np.tile(origin, (len(rows), 1)), np.zeros(len(rows), dtype=bool)
    given = vertices.rows(rows)[:, 0]
    start[given], known[given] = vertices.values, True
    return start, known


def _fixed(fixes: dict[int, int], nodes: dict[int, int], known: Any, poses: int, path: Path) -> Any:
    fixed = np.zeros(known.size, dtype=bool)
    for name, line in fixes.items():
        if name not in nodes:
            raise fault(path, line, f"FIX names pose {name}, which is in no vertex or edge.")
        if not known[nodes[name]]:  # a guess would become a constraint
            if nodes[name] >= poses:
                raise fault(path, line, f"landmark {name} is fixed, so it needs a vertex.")
            if len(fixes) > 1:
                problem = f"pose {name} is one of several that are fixed, so it needs a vertex."
                raise fault(path, line, problem)
        fixed[nodes[name]] = True
    fixed[0] |= not fixes
    return fixed


def _informative(table: _Table) -> Any:
    return table.weights.any(axis=(1, 2))


def _loose(ends: Any, fixed: Any) -> Any:
    """The nodes from which no path leads to a fixed one."""
    graph = scipy.sparse.coo_matrix((np.ones(len(ends)), tuple(ends.T)), shape=(fixed.size, fixed.size))
    parts = connected_components(graph, directed=False)[1]
    return ~np.isin(parts, parts[fixed])


def _first(chosen: Any, poses: dict[int, int], *tables: _Table) -> tuple[int, int]:
    """The first line that names a chosen pose, and that pose."""
    return min(
        (line, name)
        for table in tables
        for line, ids in zip(table.lines, table.ids, strict=True)
        for name in (ids[:1] if table.values.shape[1] == 2 else ids)  # a sighting's second is a landmark
        if chosen[poses[name]]
    )
