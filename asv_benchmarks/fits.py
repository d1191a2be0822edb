"""Sparse least squares on generated pose graphs and bundle adjustments, with default options."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

import itrace_problems
import itrace_sparse as its

from .common import _WholeSolve, all_or_first, from_gallery


def _spiral(poses: int, planar: bool) -> str:
    """A g2o file without vertices: noisy odometry along a spiral, and a closure to the turn before."""
    rng, lap = np.random.default_rng(0), round(poses**0.5)
    angles = 2 * np.pi * np.arange(poses) / lap
    radii = lap / 6 + angles / (2 * np.pi)
    positions = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), (not planar) * radii])
    rotations = Rotation.from_rotvec(np.outer(angles, [0, 0, 1]))
    i, j = np.append(np.arange(poses - 1), np.arange(poses - lap)), np.r_[1:poses, lap:poses]
    shifts = rng.normal(rotations[i].inv().apply(positions[j] - positions[i]), 0.05)
    noise = Rotation.from_rotvec(rng.normal(0, [0, 0, 0.005] if planar else 0.005, (i.size, 3)))
    turns = rotations[i].inv() * rotations[j] * noise
    if planar:
        tag, rows, weights = "EDGE_SE2", np.hstack([shifts[:, :2], turns.as_rotvec()[:, 2:]]), [400, 400, 4e4]
    else:
        tag, rows, weights = "EDGE_SE3:QUAT", np.hstack([shifts, turns.as_quat()]), [400] * 3 + [4e4] * 3
    information = np.diag(weights)[np.triu_indices(len(weights))]
    return "".join(
        " ".join(map(str, [tag, a, b, *row, *information])) + "\n"
        for a, b, row in zip(i, j, rows, strict=True)
    )


class _Fit(_WholeSolve):
    timeout = 1200

    def solve(self) -> Any:
        return its.least_squares(self.problem.residuals, self.problem.x0, self.problem.jacobian)

    def time_callbacks(self, *_: object) -> None:
        self.problem.residuals(self.problem.x0)
        self.problem.jacobian(self.problem.x0)

    def track_cost(self, *_: object) -> float:
        return self.solved().cost


class PoseGraph(_Fit):
    param_names = ("dimension", "poses")
    params = ([2, 3], all_or_first(400, 10_000))
    small = 200

    def load(self, dimension: int, poses: int) -> Any:
        if not hasattr(itrace_problems, "read_g2o"):
            raise NotImplementedError
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder) / "spiral.g2o"
            path.write_text(_spiral(poses, planar=dimension == 2))
            return itrace_problems.read_g2o(path)


class Bundle(_Fit):
    param_names = ("cameras",)
    params = (all_or_first(10, 100, 1000),)
    small = 6

    def load(self, cameras: int) -> Any:
        return from_gallery("bundle", cameras)
