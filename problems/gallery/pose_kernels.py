"""The residuals of a pose graph's edges, and their derivatives.

Each kernel fills whichever of `residuals` and the Jacobian's `entries` is not empty. Small vectors, matrices
(by rows) and quaternions (x, y, z, w) are tuples, which stay in registers.
"""

import math
from typing import Any

import numpy as np

from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.jit import jit


@jit
def planar_edges(
    states: Vector, rotations: Vector, edges: Any, measured: Vector, weights: Vector,
    starts: Any, offsets: Any, residuals: Vector, entries: Vector,
) -> None:  # fmt: skip
    """`rotations` holds the cosine and the sine of each measured angle."""
    cosines, sines = np.empty(len(states)), np.empty(len(states))
    for i in range(len(states)):
        cosines[i], sines[i] = np.cos(states[i, 2]), np.sin(states[i, 2])
    for n in range(len(edges)):
        i, j, cz, sz = edges[n, 0], edges[n, 1], rotations[n, 0], rotations[n, 1]
        c, s = cosines[i] * cz - sines[i] * sz, sines[i] * cz + cosines[i] * sz
        dx, dy = states[j, 0] - states[i, 0], states[j, 1] - states[i, 1]
        u, v = c * dx + s * dy, c * dy - s * dx
        ex, ey = u - cz * measured[n, 0] - sz * measured[n, 1], v - cz * measured[n, 1] + sz * measured[n, 0]
        angle = states[j, 2] - states[i, 2] - measured[n, 2]
        angle -= 2 * np.pi * np.rint(angle / (2 * np.pi))
        for row in range(3):
            wx, wy, wa = weights[n, row, 0], weights[n, row, 1], weights[n, row, 2]
            if residuals.size:
                residuals[3 * n + row] = wx * ex + wy * ey + wa * angle
                continue
            by_x, by_y, start = wx * c - wy * s, wx * s + wy * c, starts[3 * n + row]
            if offsets[n, 0] >= 0:
                _put(entries, start + offsets[n, 0], (-by_x, -by_y, wx * v - wy * u - wa))
            if offsets[n, 1] >= 0:
                _put(entries, start + offsets[n, 1], (by_x, by_y, wa))


@jit
def spatial_edges(
    states: Vector, rotations: Vector, edges: Any, measured: Vector, weights: Vector,
    starts: Any, offsets: Any, residuals: Vector, entries: Vector,
) -> None:  # fmt: skip
    """`rotations` holds each pose's quaternion at the start."""
    current = turned(states, rotations)
    spins = np.empty((len(states) if entries.size else 0, 2))
    for i in range(len(spins)):
        spins[i, 0], spins[i, 1] = _spin(_three(states, i, 3))
    for n in range(len(edges)):
        i, j = edges[n, 0], edges[n, 1]
        back_i, back_z = _inverse(_four(current, i, 0)), _inverse(_four(measured, n, 3))
        by_i, by_z = _matrix(back_i), _matrix(back_z)
        between = _product(back_i, _four(current, j, 0))
        seen = _times(by_i, _add(_three(states, j, 0), -1.0, _three(states, i, 0)))
        shift = _times(by_z, _add(seen, -1.0, _three(measured, n, 0)))
        twist, bend = _log(_product(back_z, between))
        relative = _matrix(between)
        for row in range(6):
            on_shift = (weights[n, row, 0], weights[n, row, 1], weights[n, row, 2])
            on_twist = (weights[n, row, 3], weights[n, row, 4], weights[n, row, 5])
            if residuals.size:
                residuals[6 * n + row] = _dot(on_shift, shift) + _dot(on_twist, twist)
                continue
            by_seen, start = _transposed_times(by_z, on_shift), starts[6 * n + row]
            by_position = _transposed_times(by_i, by_seen)
            by_turn = _through(on_twist, twist, 0.5, bend)  # of the pose j, about its own axes
            if offsets[n, 0] >= 0:
                at, own = start + offsets[n, 0], _add(_cross(by_seen, seen), -1.0, _times(relative, by_turn))
                _put(entries, at, (-by_position[0], -by_position[1], -by_position[2]))
                _put(entries, at + 3, _through(own, _three(states, i, 3), spins[i, 0], spins[i, 1]))
            if offsets[n, 1] >= 0:
                at = start + offsets[n, 1]
                _put(entries, at, by_position)
                _put(entries, at + 3, _through(by_turn, _three(states, j, 3), spins[j, 0], spins[j, 1]))


@jit
def turned(states: Vector, rotations: Vector) -> Vector:
    """The quaternions of R₀ Exp(w)."""
    current = np.empty_like(rotations)
    for i in range(len(states)):
        w = _three(states, i, 3)
        angle = math.sqrt(_dot(w, w))
        scale = math.sin(angle / 2) / angle if angle else 0.5
        q = _product(_four(rotations, i, 0), (scale * w[0], scale * w[1], scale * w[2], math.cos(angle / 2)))
        current[i, 0], current[i, 1], current[i, 2], current[i, 3] = q
    return current


@jit
def _spin(w: Any) -> Any:
    """The a and b of I + a[w] + b[w]², which turns a change of w into a turn about the pose's own axes."""
    angle = max(math.sqrt(_dot(w, w)), 1e-8)
    second = (angle - math.sin(angle)) / angle**3 if angle > 1e-3 else 1 / 6
    return -2 * (math.sin(angle / 2) / angle) ** 2, second


@jit
def _log(q: Any) -> Any:
    """The rotation vector e, and the b of I + ½[e] + b[e]², which turns a small turn into a change of e."""
    sine, cosine = math.sqrt(_dot(q, q)), abs(q[3])
    angle = 2 * math.atan2(sine, cosine)
    ratio = angle / sine if sine else 2.0
    scale, bend = math.copysign(ratio, q[3]), (1 - ratio * cosine / 2) / angle**2 if angle > 1e-3 else 1 / 12
    return (scale * q[0], scale * q[1], scale * q[2]), bend


@jit
def _through(row: Any, w: Any, a: float, b: float) -> Any:
    """The row times I + a[w] + b[w]², where [w] is the matrix of the cross product."""
    once = _cross(row, w)
    return _add(_add(row, a, once), b, _cross(once, w))


@jit
def _product(p: Any, q: Any) -> Any:
    x, y, z = _add(_add(_cross(p, q), p[3], q), q[3], p)
    return x, y, z, p[3] * q[3] - _dot(p, q)


@jit
def _inverse(q: Any) -> Any:
    return -q[0], -q[1], -q[2], q[3]


@jit
def _matrix(q: Any) -> Any:
    x, y, z, w = q
    return (
        (1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)),
        (2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)),
        (2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)),
    )


@jit
def _times(matrix: Any, v: Any) -> Any:
    return _dot(matrix[0], v), _dot(matrix[1], v), _dot(matrix[2], v)


@jit
def _transposed_times(matrix: Any, v: Any) -> Any:
    a, b, c = matrix
    return _add(_add((v[0] * a[0], v[0] * a[1], v[0] * a[2]), v[1], b), v[2], c)


@jit
def _add(a: Any, factor: float, b: Any) -> Any:
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@jit
def _dot(a: Any, b: Any) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@jit
def _cross(a: Any, b: Any) -> Any:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@jit
def _three(table: Vector, row: int, at: int) -> Any:
    return table[row, at], table[row, at + 1], table[row, at + 2]


@jit
def _four(table: Vector, row: int, at: int) -> Any:
    return table[row, at], table[row, at + 1], table[row, at + 2], table[row, at + 3]


@jit
def _put(entries: Vector, at: int, values: Any) -> None:
    entries[at], entries[at + 1], entries[at + 2] = values
