"""Fused kernels on the entries start:stop of n-vectors.

Sums are written per chunk of CHUNK entries and added in a fixed order afterwards, so they do not
depend on the number of threads. Indices are unsigned, which lets LLVM vectorise the loops; slices would
too, but take longer to compile. A loop that writes a vector has strict arithmetic: whether it runs
vectorised depends on addresses. What numpy does in one pass is left to it.
"""

import numpy as np

from ..arrays import Vector
from .jit import jit, jit_late, jit_sums

CHUNK = 4096


@jit_sums
def dots(start: int, stop: int, sums: Vector, u: Vector, v: Vector, w: Vector) -> None:
    """The sums u·u, u·v and u·w."""
    for low in range(start, stop, CHUNK):
        uu = uv = uw = 0.0
        for i in range(np.uint64(low), np.uint64(min(low + CHUNK, stop))):
            uu += u[i] * u[i]
            uv += u[i] * v[i]
            uw += u[i] * w[i]
        chunk = np.uint64(low // CHUNK)
        sums[chunk, 0], sums[chunk, 1], sums[chunk, 2] = uu, uv, uw


@jit_sums
def _square(low: int, high: int, u: Vector) -> float:
    total = 0.0
    for i in range(low, high):
        total += u[i] * u[i]
    return total


@jit
def three_term(
    start: int, stop: int, sums: Vector, out: Vector, a: float, u: Vector, b: float, v: Vector, c: float,
    w: Vector,
) -> None:  # fmt: skip
    """out = a u + b v + c w, and the sum out·out."""
    for first in range(start, stop, CHUNK):
        low, high = np.uint64(first), np.uint64(min(first + CHUNK, stop))
        for i in range(low, high):
            out[i] = a * u[i] + b * v[i] + c * w[i]
        sums[first // CHUNK, 0] = _square(low, high, out)


@np.errstate(all="ignore")
def scale(start: int, stop: int, out: Vector, a: float, u: Vector) -> None:
    """out = a u."""
    np.multiply(u[start:stop], a, out[start:stop])


@np.errstate(all="ignore")
def multiply(start: int, stop: int, out: Vector, u: Vector, v: Vector) -> None:
    """out = u v, entry by entry."""
    np.multiply(u[start:stop], v[start:stop], out[start:stop])


@jit_late
def advance(
    start: int, stop: int, step: Vector, direction: Vector, a: float, u: Vector, b: float, length: float
) -> None:
    """The conjugate-gradient update: direction = a u + b direction, then step += length direction."""
    for i in range(np.uint64(start), np.uint64(stop)):
        entry = a * u[i] + b * direction[i]
        direction[i] = entry
        step[i] += length * entry


@jit_sums
def project(start: int, stop: int, sums: Vector, rows: Vector, u: Vector) -> None:
    """The sums rows[k]·u. A chunk of u stays in cache while the rows stream past."""
    for low in range(start, stop, CHUNK):
        for k in range(rows.shape[0]):
            total = 0.0
            for i in range(np.uint64(low), np.uint64(min(low + CHUNK, stop))):
                total += rows[k, i] * u[i]
            sums[low // CHUNK, k] = total


@jit_late
def accumulate(start: int, stop: int, out: Vector, weights: Vector, rows: Vector) -> None:
    """out += Σ weights[k] rows[k], four rows at a time."""
    blocked = weights.size - weights.size % 4
    for first in range(start, stop, CHUNK):
        low, high = np.uint64(first), np.uint64(min(first + CHUNK, stop))
        for k in range(0, blocked, 4):
            a, b, c, d = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            for i in range(low, high):
                out[i] += a * rows[k, i] + b * rows[k + 1, i] + c * rows[k + 2, i] + d * rows[k + 3, i]
        for k in range(blocked, weights.size):
            a = weights[k]
            for i in range(low, high):
                out[i] += a * rows[k, i]


@jit_sums
def cross(start: int, stop: int, sums: Vector, rows: Vector, others: Vector) -> None:
    """The sums rows[k]·others[j], for an even number of others. Each row is read once."""
    for low in range(start, stop, CHUNK):
        for k in range(rows.shape[0]):
            for j in range(0, others.shape[0], 2):
                first = second = 0.0
                for i in range(np.uint64(low), np.uint64(min(low + CHUNK, stop))):
                    first += rows[k, i] * others[j, i]
                    second += rows[k, i] * others[j + 1, i]
                sums[low // CHUNK, k, j], sums[low // CHUNK, k, j + 1] = first, second
