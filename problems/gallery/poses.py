"""Pose graphs in the plane and in space.

An edge measures the pose j from the pose i as (t_z, R_z). Its residual is
W [R_zᵀ(R_iᵀ(t_j − t_i) − t_z); Log(R_zᵀR_iᵀR_j)], where WᵀW is its information matrix.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

from itrace_sparse.arrays import Vector

from .pose_kernels import planar_edges, spatial_edges, turned
from .residuals import LeastSquares


class PoseGraph(LeastSquares):
    """A pose or a measurement is a row (x, y, θ), or (x, y, z, qx, qy, qz, qw) with a unit quaternion.

    The unknowns are those of each pose that is not fixed, in the order of `ids`: (x, y, θ) in the plane,
    and (x, y, z, w) in space, where R = R₀ Exp(w) and R₀ is the rotation at the start.
    `edges` holds pairs of rows of `start`, and `weights` holds each edge's upper triangular W.
    """

    def __init__(
        self, ids: list[int], start: Vector, fixed: Any, edges: Any, measured: Vector, weights: Vector
    ) -> None:
        self.ids, self.start, self.fixed, self.edges = ids, start, fixed, np.ascontiguousarray(edges)
        self.measured, self.weights = np.ascontiguousarray(measured), np.ascontiguousarray(weights)
        self.dimension = 2 if start.shape[1] == 3 else 3
        size, self._free = weights.shape[1], np.flatnonzero(~fixed)
        self._states = start.copy() if self.dimension == 2 else np.pad(start[:, :3], ((0, 0), (0, 3)))
        self.x0 = self._states[self._free].ravel()
        if self.dimension == 2:
            self._kernel = planar_edges
            self._rotations = np.column_stack([np.cos(measured[:, 2]), np.sin(measured[:, 2])])
        else:
            self._kernel, self._rotations = spatial_edges, start[:, 3:].copy()

        index = np.int32 if 2 * weights.size + self.x0.size < 2**31 else np.int64
        blocks = np.where(fixed, -1, np.cumsum(~fixed) - 1)[edges]
        # Where in its rows each end of an edge has its block, or -1 for a fixed pose.
        after_other = (blocks > blocks[:, ::-1]) & (blocks[:, ::-1] >= 0)
        self._offsets = np.ascontiguousarray(np.where(blocks < 0, -1, size * after_other))
        of_edge = (size * np.sort(blocks)[:, :, np.newaxis] + np.arange(size)).reshape(len(edges), -1)
        columns = np.repeat(of_edge.astype(index), size, axis=0)
        self._columns = columns[columns >= 0]
        self._starts = np.append(0, np.cumsum((columns >= 0).sum(axis=1))).astype(index)

    def _all_states(self, x: Vector) -> Vector:
        states = self._states.copy()
        states[self._free] = np.reshape(x, (self._free.size, -1))
        return states

    def _evaluate(self, x: Vector, residuals: Vector, entries: Vector) -> None:
        self._kernel(
            self._all_states(x), self._rotations, self.edges, self.measured, self.weights,
            self._starts, self._offsets, residuals, entries,
        )  # fmt: skip

    def residuals(self, x: Vector) -> Vector:
        residuals = np.empty(self._starts.size - 1)
        self._evaluate(x, residuals, np.empty(0))
        return residuals

    def jacobian(self, x: Vector) -> Any:
        """Its pattern is sorted, holds whole blocks, and is the same at every x."""
        entries, shape = np.empty(self._columns.size), (self._starts.size - 1, self.x0.size)
        self._evaluate(x, np.empty(0), entries)
        return scipy.sparse.csr_array((entries, self._columns.copy(), self._starts.copy()), shape=shape)

    def poses(self, x: Vector) -> Vector:
        """A row for each of `ids`, the fixed ones included."""
        states = self._all_states(x)
        return states if self.dimension == 2 else np.hstack([states[:, :3], turned(states, self._rotations)])

    def unknowns(self, poses: Vector) -> Vector:
        """The x at which the poses that are not fixed are these."""
        if self.dimension == 3:
            turns = Rotation.from_quat(self.start[:, 3:]).inv() * Rotation.from_quat(poses[:, 3:])
            poses = np.hstack([poses[:, :3], turns.as_rotvec()])
        return poses[self._free].ravel()
