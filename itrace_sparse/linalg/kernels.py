"""Fused kernels on the entries start:stop of n-vectors.

Sums are written per chunk of CHUNK entries and added in a fixed order afterwards, so they do not
depend on the number of threads. Loops run over slices from zero, which lets LLVM vectorise them.
A loop that writes a vector has strict arithmetic: whether it runs vectorised depends on addresses.
"""

from ..arrays import Vector
from .jit import jit, jit_sums

CHUNK = 4096


@jit_sums
def dots(start: int, stop: int, sums: Vector, u: Vector, v: Vector, w: Vector) -> None:
    """The sums u·u, u·v and u·w."""
    for low in range(start, stop, CHUNK):
        high = min(low + CHUNK, stop)
        us, vs, ws = u[low:high], v[low:high], w[low:high]
        uu = uv = uw = 0.0
        for i in range(us.size):
            uu += us[i] * us[i]
            uv += us[i] * vs[i]
            uw += us[i] * ws[i]
        sums[low // CHUNK, 0] = uu
        sums[low // CHUNK, 1] = uv
        sums[low // CHUNK, 2] = uw


@jit_sums
def _square(u: Vector) -> float:
    total = 0.0
    for i in range(u.size):
        total += u[i] * u[i]
    return total


@jit
def three_term(
    start: int, stop: int, sums: Vector, out: Vector, a: float, u: Vector, b: float, v: Vector, c: float,
    w: Vector,
) -> None:  # fmt: skip
    """out = a u + b v + c w, and the sum out·out."""
    for low in range(start, stop, CHUNK):
        high = min(low + CHUNK, stop)
        outs, us, vs, ws = out[low:high], u[low:high], v[low:high], w[low:high]
        for i in range(outs.size):
            outs[i] = a * us[i] + b * vs[i] + c * ws[i]
        sums[low // CHUNK, 0] = _square(outs)


@jit
def scale(start: int, stop: int, out: Vector, a: float, u: Vector) -> None:
    """out = a u."""
    outs, us = out[start:stop], u[start:stop]
    for i in range(outs.size):
        outs[i] = a * us[i]


@jit
def multiply(start: int, stop: int, out: Vector, u: Vector, v: Vector) -> None:
    """out = u v, entry by entry."""
    outs, us, vs = out[start:stop], u[start:stop], v[start:stop]
    for i in range(outs.size):
        outs[i] = us[i] * vs[i]


@jit
def advance(
    start: int, stop: int, step: Vector, direction: Vector, a: float, u: Vector, b: float, length: float
) -> None:
    """The conjugate-gradient update: direction = a u + b direction, then step += length direction."""
    steps, directions, us = step[start:stop], direction[start:stop], u[start:stop]
    for i in range(steps.size):
        entry = a * us[i] + b * directions[i]
        directions[i] = entry
        steps[i] += length * entry


@jit_sums
def project(start: int, stop: int, sums: Vector, rows: Vector, u: Vector) -> None:
    """The sums rows[k]·u. A chunk of u stays in cache while the rows stream past."""
    for low in range(start, stop, CHUNK):
        high = min(low + CHUNK, stop)
        us = u[low:high]
        for k in range(rows.shape[0]):
            row = rows[k, low:high]
            total = 0.0
            for i in range(us.size):
                total += row[i] * us[i]
            sums[low // CHUNK, k] = total


@jit
def accumulate(start: int, stop: int, out: Vector, weights: Vector, rows: Vector) -> None:
    """out += Σ weights[k] rows[k], four rows at a time."""
    blocked = weights.size - weights.size % 4
    for low in range(start, stop, CHUNK):
        high = min(low + CHUNK, stop)
        outs = out[low:high]
        for k in range(0, blocked, 4):
            a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            p, q = rows[k, low:high], rows[k + 1, low:high]
            r, s = rows[k + 2, low:high], rows[k + 3, low:high]
            for i in range(outs.size):
                outs[i] += a * p[i] + b * q[i] + c * r[i] + d * s[i]
        for k in range(blocked, weights.size):
            a, p = weights[k], rows[k, low:high]
            for i in range(outs.size):
                outs[i] += a * p[i]
