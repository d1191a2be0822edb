"""Gauss-Seidel within blocks of rows, and Jacobi between them, so that blocks run on separate threads.

The matrix is stored as L + D + U. L holds what a forward sweep has already updated: earlier rows of
the same block. U holds the rest. The blocks depend on the size alone, so results do not depend on
the number of threads.
"""

from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.jit import irregular, jit
from ...linalg.sparse import Rows
from ...linalg.threads import Team

_LEAST_BLOCK = 15_000
_MOST_BLOCKS = 16


class Smoother:
    def __init__(self, matrix: Rows, scale: float, dtype: Any, team: Team) -> None:
        """Stores scale × matrix in `dtype`."""
        size = matrix.size
        blocks = min(2 ** max((size // _LEAST_BLOCK).bit_length() - 1, 0), _MOST_BLOCKS)
        self._team, self._size, self._work = team, size, len(matrix.values)
        self._block = -(-size // blocks)
        lower_starts, upper_starts = np.zeros(size + 1, np.uint32), np.zeros(size + 1, np.uint32)
        self.inverse, excess = np.empty(size), np.empty(size)  # of the pivots, which alone hold the diagonal
        self._run(_count, *matrix, scale, lower_starts, upper_starts, self.inverse, excess)
        self._lower, self._upper = (
            Rows(np.cumsum(starts, out=starts), np.empty(starts[-1], np.uint32), np.empty(starts[-1], dtype))
            for starts in (lower_starts, upper_starts)
        )
        self._run(_split, *matrix, scale, excess, *self._lower, *self._upper)

    def _run(self, kernel: Any, *arguments: Any) -> None:
        self._team.run(kernel, self._size, self._block, *arguments, grain=self._block, work=self._work)

    def sweep_forward(self, rhs: Vector, x: Vector, residual: Vector) -> None:
        """One sweep from zero. Writes x, and A x − rhs, which is just U x."""
        self._run(_forward, *self._lower, self.inverse, rhs, x)
        self._upper.multiply(self._team, x, residual)

    def sweep_backward(self, rhs: Vector, x: Vector, out: Vector) -> None:
        """The transposed sweep, from x."""
        self._run(_backward, *self._lower, *self._upper, self.inverse, rhs, x, out)


@jit
@irregular
def _count(
    start: int, stop: int, block: int, starts: Any, columns: Any, values: Any, scale: float,
    lower_lengths: Any, upper_lengths: Any, inverse: Vector, excess: Vector,
) -> None:  # fmt: skip
    for low in range(start, stop, block):
        high = min(low + block, stop)
        for i in range(low, high):
            lower = upper = 0
            own = outside = 0.0
            for k in range(starts[i], starts[i + 1]):
                j = np.int64(columns[k])
                if j == i:
                    own += values[k]
                elif low <= j < i:
                    lower += 1
                else:
                    upper += 1
                    if j < low or j >= high:
                        outside += abs(values[k])
            # The sweep converges as long as 2 D − diag(A) dominates the coupling between blocks.
            pivot = max(own, 0.5 * own + 0.55 * outside)
            inverse[i], excess[i] = 1 / (scale * pivot), own - pivot
            lower_lengths[i + 1], upper_lengths[i + 1] = lower, upper + (pivot != own)


@jit
@irregular
def _split(
    start: int, stop: int, block: int, starts: Any, columns: Any, values: Any, scale: float, excess: Vector,
    l_starts: Any, l_columns: Any, l_values: Any, u_starts: Any, u_columns: Any, u_values: Any,
) -> None:  # fmt: skip
    for low in range(start, stop, block):
        for i in range(low, min(low + block, stop)):
            lower, upper = np.int64(l_starts[i]), np.int64(u_starts[i])
            for k in range(starts[i], starts[i + 1]):
                j = np.int64(columns[k])
                if low <= j < i:
                    l_columns[lower], l_values[lower] = j, scale * values[k]
                    lower += 1
                elif j != i:
                    u_columns[upper], u_values[upper] = j, scale * values[k]
                    upper += 1
            if upper < u_starts[i + 1]:
                u_columns[upper], u_values[upper] = i, scale * excess[i]


@jit
@irregular
def _forward(
    start: int, stop: int, block: int, starts: Any, columns: Any, values: Any, inverse: Vector, rhs: Vector,
    x: Vector,
) -> None:  # fmt: skip
    one = np.uint64(1)
    for i in range(np.uint64(start), np.uint64(stop)):
        total = rhs[i]
        k, last = np.uint64(starts[i]), np.uint64(starts[i + one])
        while k < last:
            total -= values[k] * x[columns[k]]
            k += one
        x[i] = total * inverse[i]


@jit
@irregular
def _backward(
    start: int, stop: int, block: int, l_starts: Any, l_columns: Any, l_values: Any,
    u_starts: Any, u_columns: Any, u_values: Any, inverse: Vector, rhs: Vector, x: Vector, out: Vector,
) -> None:  # fmt: skip
    one = np.uint64(1)
    for low in range(start, stop, block):
        high = np.uint64(min(low + block, stop))
        i = high
        while i > np.uint64(low):
            i -= one
            total = rhs[i]
            k, last = np.uint64(l_starts[i]), np.uint64(l_starts[i + one])
            while k < last:
                total -= l_values[k] * x[l_columns[k]]
                k += one
            first, k = np.uint64(u_starts[i]), np.uint64(u_starts[i + one])
            while k > first:  # the nearest row, whose value is newest, comes last
                k -= one
                j = np.uint64(u_columns[k])
                total -= u_values[k] * (out[j] if i < j < high else x[j])
            out[i] = total * inverse[i]
