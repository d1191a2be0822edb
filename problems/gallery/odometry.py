"""A start for the poses of a graph that come without one."""

from collections import deque
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from itrace_sparse.arrays import Vector


def chained(poses: Vector, known: Any, edges: Any, measured: Vector) -> Vector:
    """The poses, with those that are not known placed along a spanning tree from those that are.

    Edges between successive poses come first, so an unbroken chain of odometry is the whole tree.
    """
    if known.all():
        return poses
    frames, forward = _matrices(poses), _matrices(measured)
    leaving: list[list[tuple[int, Vector]]] = [[] for _ in poses]
    for (i, j), there, back in zip(edges.tolist(), forward, np.linalg.inv(forward), strict=True):
        leaving[i].append((j, there))
        leaving[j].append((i, back))
    placed = known.tolist()
    odometry, closures = deque[tuple[int, int, Vector]](), deque[tuple[int, int, Vector]]()

    def reach_from(i: int) -> None:
        for j, move in leaving[i]:
            (odometry if abs(i - j) == 1 else closures).append((i, j, move))

    for i in np.flatnonzero(known).tolist():
        reach_from(i)
    while odometry or closures:
        i, j, move = (odometry or closures).popleft()
        if not placed[j]:
            frames[j], placed[j] = frames[i] @ move, True
            reach_from(j)
    return np.where(known[:, np.newaxis], poses, _rows(frames, planar=poses.shape[1] == 3))


def _matrices(poses: Vector) -> Vector:
    """Homogeneous matrices. A pose in the plane is one in space that turns about z."""
    frames = np.tile(np.eye(4), (len(poses), 1, 1))
    if poses.shape[1] == 3:
        frames[:, :2, 3], rotations = poses[:, :2], Rotation.from_rotvec(poses[:, 2:] * [0, 0, 1])
    else:
        frames[:, :3, 3], rotations = poses[:, :3], Rotation.from_quat(poses[:, 3:])
    frames[:, :3, :3] = rotations.as_matrix()
    return frames


def _rows(frames: Vector, planar: bool) -> Vector:
    if planar:
        return np.column_stack([frames[:, :2, 3], np.arctan2(frames[:, 1, 0], frames[:, 0, 0])])
    return np.hstack([frames[:, :3, 3], Rotation.from_matrix(frames[:, :3, :3]).as_quat()])
