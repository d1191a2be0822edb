"""Bundle adjustment with BAL's camera model.

A camera is a rotation vector w, a translation t, a focal length f and distortions k₁ and k₂. It sees the
point X at f (1 + k₁|p|² + k₂|p|⁴) p, where P = R(w) X + t and p = −(P₁, P₂) / P₃.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.spatial.transform import Rotation

from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.jit import jit

from .residuals import LeastSquares

CAMERA_SIZE, POINT_SIZE = 9, 3
_ROW = CAMERA_SIZE + POINT_SIZE


class BundleAdjustment(LeastSquares):
    """The unknowns are all the cameras, then all the points."""

    def __init__(self, cameras: int, camera_of: Any, point_of: Any, observed: Vector, x0: Vector) -> None:
        self.x0, self.cameras = x0, cameras
        self._split = CAMERA_SIZE * cameras
        self.camera_of, self.point_of, self.observed = camera_of, point_of, observed
        index = np.int32 if 2 * _ROW * len(observed) + x0.size < 2**31 else np.int64
        of_camera = CAMERA_SIZE * camera_of[:, np.newaxis] + np.arange(CAMERA_SIZE)
        of_point = self._split + POINT_SIZE * point_of[:, np.newaxis] + np.arange(POINT_SIZE)
        self._columns = np.repeat(np.hstack([of_camera, of_point]).astype(index), 2, axis=0).ravel()
        self._starts = np.arange(0, self._columns.size + 1, _ROW, dtype=index)

    def _project(self, x: Vector, derivatives: Vector) -> Vector:
        x = np.array(x, dtype=np.float64)
        cameras, points = x[: self._split].reshape(-1, CAMERA_SIZE), x[self._split :].reshape(-1, POINT_SIZE)
        rotations = np.ascontiguousarray(Rotation.from_rotvec(cameras[:, :3]).as_matrix())
        pixels, spins = np.empty_like(self.observed), _spins(cameras[:, :3])
        _observe(cameras, rotations, spins, points, self.camera_of, self.point_of, pixels, derivatives)
        return pixels

    def residuals(self, x: Vector) -> Vector:
        return (self._project(x, np.empty((0, 2, _ROW))) - self.observed).ravel()

    def jacobian(self, x: Vector) -> Any:
        derivatives = np.empty((len(self.observed), 2, _ROW))
        self._project(x, derivatives)
        shape = (self.observed.size, self.x0.size)
        return scipy.sparse.csr_array(
            (derivatives.ravel(), self._columns.copy(), self._starts.copy()), shape=shape
        )

    def picture(self, x: Vector) -> Vector:
        """The density of the points, seen from above, without the farthest ones."""
        ground = x[self._split :].reshape(-1, POINT_SIZE)[:, ::2]
        return np.log1p(np.histogramdd(ground, 200, np.percentile(ground, [2, 98], axis=0).T.tolist())[0])


def _spins(w: Vector) -> Vector:
    """For each camera, the matrix that turns a change of w into an angular velocity."""
    angles = np.linalg.norm(w, axis=1)[:, np.newaxis, np.newaxis]
    cross = np.cross(np.eye(3), w[:, np.newaxis, :])
    safe = np.maximum(angles, 1e-4)  # below it, the factor is 1/6 to nine digits
    first, second = 0.5 * np.sinc(angles / (2 * np.pi)) ** 2, (safe - np.sin(safe)) / safe**3
    return np.eye(3) + first * cross + second * cross @ cross


@jit
def _observe(
    cameras: Vector, rotations: Vector, spins: Vector, points: Vector, camera_of: Any, point_of: Any,
    pixels: Vector, derivatives: Vector,
) -> None:  # fmt: skip
    turned = np.empty(3)
    for n in range(camera_of.size):
        c, point = camera_of[n], points[point_of[n]]
        for a in range(3):
            turned[a] = (
                rotations[c, a, 0] * point[0] + rotations[c, a, 1] * point[1] + rotations[c, a, 2] * point[2]
            )
        focal, k1, k2 = cameras[c, 6], cameras[c, 7], cameras[c, 8]
        inverse = -1 / (turned[2] + cameras[c, 5])
        u, v = (turned[0] + cameras[c, 3]) * inverse, (turned[1] + cameras[c, 4]) * inverse
        square = u * u + v * v
        distortion, bend = 1 + square * (k1 + k2 * square), 2 * (k1 + 2 * k2 * square)
        pixels[n, 0], pixels[n, 1] = focal * distortion * u, focal * distortion * v
        for axis in range(2 if derivatives.size else 0):
            own, row = (v if axis else u), derivatives[n, axis]
            # By P, which is also by the translation.
            dx = focal * inverse * (bend * own * u + (0.0 if axis else distortion))
            dy = focal * inverse * (bend * own * v + (distortion if axis else 0.0))
            dz = dx * u + dy * v
            mx, my, mz = (
                turned[1] * dz - turned[2] * dy,
                turned[2] * dx - turned[0] * dz,
                turned[0] * dy - turned[1] * dx,
            )
            for a in range(3):
                row[a] = mx * spins[c, 0, a] + my * spins[c, 1, a] + mz * spins[c, 2, a]
                row[9 + a] = dx * rotations[c, 0, a] + dy * rotations[c, 1, a] + dz * rotations[c, 2, a]
            row[3], row[4], row[5] = dx, dy, dz
            row[6], row[7], row[8] = distortion * own, focal * square * own, focal * square * square * own
