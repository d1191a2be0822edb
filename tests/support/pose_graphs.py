"""Small g2o files with a known answer."""

import numpy as np
from scipy.spatial.transform import Rotation


def ring(dimension, noise=0.0, drift=0.0):
    """Eight vertices, then their edges, some reversed. `noise` spoils the edges, and `drift` the vertices."""
    rng, planar = np.random.default_rng(0), dimension == 2
    size, suffix = (3, "SE2") if planar else (6, "SE3:QUAT")
    axes = np.array([[1, 1, 0], [0, 0, 1]]) if planar else np.ones((2, 3))
    positions = rng.normal(0, 2, (8, 3)) * axes[0]
    rotations = Rotation.from_rotvec(rng.normal(0, 2, (8, 3)) * axes[1])

    def spoilt(position, rotation, spread):
        shift, turn = rng.normal(0, spread, (2, 3)) * axes
        position, rotation = position + shift, rotation * Rotation.from_rotvec(turn)
        return [*position[:2], rotation.as_rotvec()[2]] if planar else [*position, *rotation.as_quat()]

    lines = [[f"VERTEX_{suffix}", k, *spoilt(positions[k], rotations[k], drift)] for k in range(8)]
    for i, j in [(0, 1), (2, 1), (2, 3), (3, 4), (5, 4), (5, 6), (6, 7), (7, 0), (1, 5), (6, 2)]:
        back, root = rotations[i].inv(), rng.normal(size=(size, size))
        measured = spoilt(back.apply(positions[j] - positions[i]), back * rotations[j], noise)
        information = (root.T @ root + np.eye(size))[np.triu_indices(size)]
        lines.append([f"EDGE_{suffix}", i, j, *measured, *information])
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)


def laps(dimension):
    """Three laps of 20 poses with exact odometry, and a closure from each pose to the lap before."""
    angles = 2 * np.pi * np.arange(60) / 20
    positions = (10 + 0.1 * angles[:, np.newaxis]) * np.column_stack(
        [np.cos(angles), np.sin(angles), 0 * angles]
    )
    rotations, size = Rotation.from_rotvec(np.outer(angles, [0, 0, 1])), 3 * dimension - 3
    information, lines = 1e4 * np.eye(size)[np.triu_indices(size)], []
    for i, j in [(k, k + 1) for k in range(59)] + [(k, k + 20) for k in range(40)]:
        shift, turn = rotations[i].inv().apply(positions[j] - positions[i]), rotations[i].inv() * rotations[j]
        measured = [*shift[:2], turn.as_rotvec()[2]] if dimension == 2 else [*shift, *turn.as_quat()]
        lines.append(["EDGE_SE2" if dimension == 2 else "EDGE_SE3:QUAT", i, j, *measured, *information])
    return "".join(" ".join(map(str, line)) + "\n" for line in lines)
