"""Kernels on the diagonal blocks of JᵀW J. Empty weights stand for ones."""

from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.jit import jit_late


@jit_late
def gram_blocks(
    starts: Any, columns: Any, values: Vector, weights: Vector, block_starts: Any, block_columns: Any,
    gram: Vector,
) -> None:  # fmt: skip
    """Add up the entries of JᵀW J that lie in the CSR pattern of the blocks."""
    row = np.zeros(block_starts.size - 1)
    one = np.uint64(1)
    for i in range(starts.size - 1):
        weight = weights[i] if weights.size else 1.0
        for k in range(starts[i], starts[i + 1]):
            row[columns[k]] = weight * values[k]
        for k in range(starts[i], starts[i + 1]):
            m, last = np.uint64(block_starts[columns[k]]), np.uint64(block_starts[columns[k] + one])
            while m < last:
                gram[m] += values[k] * row[block_columns[m]]
                m += one
        for k in range(starts[i], starts[i + 1]):
            row[columns[k]] = 0.0


@jit_late
def invert_blocks(
    start: int, stop: int, leaders: Any, starts: Any, columns: Any, gram: Vector, shift: Vector,
    inverse: Vector,
) -> None:  # fmt: skip
    """Invert each block of gram + diag(shift) by Gauss-Jordan elimination. `leaders` are their first rows."""
    for block in range(start, stop):
        members = columns[starts[leaders[block]] : starts[leaders[block] + 1]]
        size = members.size
        matrix = np.empty((size, size))
        for a in range(size):
            for b in range(size):
                matrix[a, b] = gram[starts[members[a]] + b]
            matrix[a, a] += shift[members[a]]
        for p in range(size):
            reciprocal = 1 / matrix[p, p]
            matrix[p, p] = 1.0
            for b in range(size):
                matrix[p, b] *= reciprocal
            for a in range(size):
                if a != p:
                    factor, matrix[a, p] = matrix[a, p], 0.0
                    for b in range(size):
                        matrix[a, b] -= factor * matrix[p, b]
        for a in range(size):
            for b in range(size):
                inverse[starts[members[a]] + b] = 0.5 * (matrix[a, b] + matrix[b, a])
