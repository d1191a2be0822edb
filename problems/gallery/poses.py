"""Pose graphs in the plane and in space.

An edge measures the pose j from the pose i as (t_z, R_z). Its residual is
W [R_zᵀ(R_iᵀ(t_j − t_i) − t_z); Log(R_zᵀR_iᵀR_j)], where WᵀW is its information matrix.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

from itrace_sparse.arrays import Vector

from .false_closures import false_closures
from .landmarks import Landmarks
from .pose_kernels import planar_edges, spatial_edges, turned
from .residuals import LeastSquares


class PoseGraph(LeastSquares):
    """A pose or a measurement is a row (x, y, θ), or (x, y, z, qx, qy, qz, qw) with a unit quaternion.

    The unknowns are those of each pose that is not fixed, in the order of `ids`: (x, y, θ) in the plane,
    and (x, y, z, w) in space, where R = R₀ Exp(w) and R₀ is the rotation at the start.
    `edges` holds pairs of rows of `start`, and `weights` holds each edge's upper triangular W.
    The unknowns of the landmarks follow those of the poses, and the residuals of their `sightings` those of
    the edges. An edge between successive poses is odometry, and any other is one of the `closures`.
    """

    def __init__(
        self, ids: list[int], start: Vector, fixed: Any, edges: Any, measured: Vector, weights: Vector,
        landmarks: Landmarks,
    ) -> None:  # fmt: skip
        self.ids, self.start, self.fixed, self.edges = ids, start, fixed, np.ascontiguousarray(edges)
        self.measured, self.weights = np.ascontiguousarray(measured), np.ascontiguousarray(weights)
        self.dimension = 2 if start.shape[1] == 3 else 3
        size, self._free = weights.shape[1], np.flatnonzero(~fixed)
        self._states = start.copy() if self.dimension == 2 else np.pad(start[:, :3], ((0, 0), (0, 3)))
        self._landmarks, self.landmark_ids, self.sightings = landmarks, landmarks.ids, landmarks.pairs
        self.x0 = np.append(self._states[self._free], landmarks.start[~landmarks.fixed])
        self.edge_size, self._split = size, size * self._free.size
        self.closures = np.abs(edges[:, 0] - edges[:, 1]) != 1
        self.closure_rows = np.pad(np.repeat(self.closures, size), (0, 2 * len(self.sightings)))
        if self.dimension == 2:
            self._kernel = planar_edges
            self._rotations = np.column_stack([np.cos(measured[:, 2]), np.sin(measured[:, 2])])
        else:
            self._kernel, self._rotations = spatial_edges, start[:, 3:].copy()

        index = np.int32 if 2 * weights.size + 10 * len(self.sightings) + self.x0.size < 2**31 else np.int64
        blocks = _blocks(fixed)[edges]
        # Where in its rows each end of an edge has its block, or -1 for a fixed pose.
        after_other = (blocks > blocks[:, ::-1]) & (blocks[:, ::-1] >= 0)
        self._offsets = np.ascontiguousarray(np.where(blocks < 0, -1, size * after_other))
        of_edge = (size * np.sort(blocks)[:, :, np.newaxis] + np.arange(size)).reshape(-1, 2 * size)
        columns = np.repeat(of_edge.astype(index), size, axis=0)
        sighted = self._columns_of_sightings().astype(index)
        self._sighted_entries = sighted >= 0
        self._columns = np.append(columns[columns >= 0], sighted[self._sighted_entries])
        lengths = np.append((columns >= 0).sum(axis=1), self._sighted_entries.sum(axis=1))
        self._starts = np.append(0, np.cumsum(lengths)).astype(index)

    def _columns_of_sightings(self) -> Any:
        """A row for each residual, negative where the pose or the landmark is fixed."""
        pose = _blocks(self.fixed)[self.sightings[:, :1]]
        mark = _blocks(self._landmarks.fixed)[self.sightings[:, 1:]]
        of_mark = np.where(mark < 0, -1, self._split + 2 * mark + np.arange(2))
        return np.repeat(np.hstack([3 * pose + np.arange(3), of_mark]), 2, axis=0)

    def _parts(self, x: Vector) -> tuple[Vector, Vector]:
        """The unknowns of the poses, and those of the landmarks."""
        x = np.reshape(x, self.x0.size)
        return x[: self._split], x[self._split :]

    def _all_states(self, x: Vector) -> Vector:
        states = self._states.copy()
        states[self._free] = self._parts(x)[0].reshape(-1, self.edge_size)
        return states

    def _evaluate(self, x: Vector, residuals: Vector, entries: Vector) -> None:
        self._kernel(
            self._all_states(x), self._rotations, self.edges, self.measured, self.weights,
            self._starts, self._offsets, residuals, entries,
        )  # fmt: skip

    def residuals(self, x: Vector) -> Vector:
        residuals = np.empty(self._starts.size - 1)
        self._evaluate(x, residuals, np.empty(0))
        if len(self.sightings):
            sighted = self._landmarks.residuals(self.poses(x), self.landmarks(x))
            residuals[-sighted.size :] = sighted
        return residuals

    def jacobian(self, x: Vector) -> Any:
        """Its pattern is sorted, holds whole blocks, and is the same at every x."""
        entries, shape = np.empty(self._columns.size), (self._starts.size - 1, self.x0.size)
        self._evaluate(x, np.empty(0), entries)
        if len(self.sightings):
            sighted = self._landmarks.derivatives(self.poses(x), self.landmarks(x))[self._sighted_entries]
            entries[entries.size - sighted.size :] = sighted
        return scipy.sparse.csr_array((entries, self._columns.copy(), self._starts.copy()), shape=shape)

    def poses(self, x: Vector) -> Vector:
        """A row for each of `ids`, the fixed ones included."""
        states = self._all_states(x)
        return states if self.dimension == 2 else np.hstack([states[:, :3], turned(states, self._rotations)])

    def landmarks(self, x: Vector) -> Vector:
        """A row (x, y) for each of `landmark_ids`, the fixed ones included."""
        places = self._landmarks.start.copy()
        places[~self._landmarks.fixed] = self._parts(x)[1].reshape(-1, 2)
        return places

    def unknowns(self, poses: Vector) -> Vector:
        """The x at which the poses that are not fixed are these, and the landmarks are at their start."""
        if self.dimension == 3:
            turns = Rotation.from_quat(self.start[:, 3:]).inv() * Rotation.from_quat(poses[:, 3:])
            poses = np.hstack([poses[:, :3], turns.as_rotvec()])
        return np.append(poses[self._free], self.x0[self._split :])

    def with_false_closures(self, share: float, seed: int = 0) -> "PoseGraph":
        """A graph with the same start, and `share` random closures for each of these, after all the edges."""
        added = false_closures(len(self.ids), self.weights[self.closures], share, seed)
        own = (self.edges, self.measured, self.weights)
        edges, measured, weights = map(np.concatenate, zip(own, added, strict=True))
        return PoseGraph(self.ids, self.start, self.fixed, edges, measured, weights, self._landmarks)


def _blocks(fixed: Any) -> Any:
    """The number of each among those that are not fixed, or -1."""
    return np.where(fixed, -1, np.cumsum(~fixed) - 1)
