"""A generated bundle adjustment: an aerial survey of rough ground, with y upwards.

The cameras look down from a square lattice, roughly. Each point is seen by some of the cameras nearest to it:
most by two or three and a few by a dozen, as in reconstructions from photographs.
"""

import math
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from itrace_sparse.arrays import Vector

from .bundle import BundleAdjustment

PIXEL_NOISE = 0.5
_OBSERVATIONS = 2000  # of a camera, on average
_LONGEST_TRACK = 12
_ALTITUDE = 5.0  # in spacings of the lattice


def survey(cameras: int) -> BundleAdjustment:
    rng = np.random.default_rng(0)
    side = math.ceil(math.sqrt(cameras))
    lattice = np.column_stack(np.divmod(np.arange(cameras), side)) - (side - 1) / 2
    centres = np.insert(lattice, 1, _ALTITUDE, axis=1) + rng.uniform(-1, 1, (cameras, 3)) * [0.2, 0.5, 0.2]
    downwards = Rotation.from_rotvec([np.pi / 2, 0, 0])
    rotations = Rotation.from_rotvec(rng.normal(0, [0.1, 0.1, 0.5], (cameras, 3))) * downwards
    lenses = rng.normal([800, -0.05, 0.005], [50, 0.01, 0.001], (cameras, 3))

    longest = min(cameras, _LONGEST_TRACK)
    tracks = np.minimum(1 + rng.geometric(0.3, cameras * _OBSERVATIONS // 2), longest)
    tracks = tracks[: np.searchsorted(np.cumsum(tracks), cameras * _OBSERVATIONS) + 1]
    ground = lattice[np.arange(tracks.size) * cameras // tracks.size] + rng.normal(0, 0.4, (tracks.size, 2))
    heights = 0.5 * np.sin(0.7 * ground).prod(axis=1) + rng.uniform(0, 1.5, tracks.size)
    points = np.insert(ground, 1, heights, axis=1)
    nearest = rng.permuted(KDTree(lattice).query(ground, longest)[1], axis=1)
    camera_of, point_of = _sightings(nearest, tracks, cameras)

    blank = np.zeros((camera_of.size, 2))
    truth = _unknowns(rotations, centres, lenses, points)
    exact = BundleAdjustment(cameras, camera_of, point_of, blank, truth).residuals(truth).reshape(-1, 2)
    start = _unknowns(
        Rotation.from_rotvec(rng.normal(0, 0.005, (cameras, 3))) * rotations,
        rng.normal(centres, 0.02),
        lenses * rng.normal([1, 0, 0], [0.01, 0, 0], lenses.shape),
        rng.normal(points, 0.03),
    )
    return BundleAdjustment(cameras, camera_of, point_of, rng.normal(exact, PIXEL_NOISE), start)


def _sightings(candidates: Any, tracks: Any, cameras: int) -> tuple[Any, Any]:
    """Each point's first few candidates, ordered by point and then by camera, as in BAL's files."""
    chosen = np.sort(np.where(np.arange(candidates.shape[1]) < tracks[:, np.newaxis], candidates, cameras))
    return chosen[chosen < cameras], np.repeat(np.arange(tracks.size), tracks)


def _unknowns(rotations: Any, centres: Vector, lenses: Vector, points: Vector) -> Vector:
    return np.append(np.hstack([rotations.as_rotvec(), -rotations.apply(centres), lenses]), points)
