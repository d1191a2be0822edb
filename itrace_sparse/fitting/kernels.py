"""Kernels on a CSR Jacobian J, with row weights W. Empty weights stand for ones.

Products with Jᵀ scatter into columns. So the rows are cut into a fixed number of bands, each with an
output of its own, and the outputs are added in order. Results then do not depend on the threads, no
transpose is stored, and JᵀW J v takes one pass over J.
"""

from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.jit import jit


@jit
def scatter_bands(
    start: int, stop: int, edges: Any, spans: Any, starts: Any, columns: Any, values: Vector,
    weights: Vector, v: Vector, squared: bool, outputs: Vector,
) -> None:  # fmt: skip
    """Each band's share of JᵀW J v. With an empty v, of Jᵀ weights; and if `squared`, of (J∘J)ᵀ weights."""
    one = np.uint64(1)
    for band in range(start, stop):
        out = outputs[band]
        out[spans[band, 0] : spans[band, 1]] = 0.0
        for i in range(np.uint64(edges[band]), np.uint64(edges[band + 1])):
            first, last = np.uint64(starts[i]), np.uint64(starts[i + one])
            factor = weights[i] if weights.size else 1.0
            if v.size:
                total, k = 0.0, first
                while k < last:
                    total += values[k] * v[columns[k]]
                    k += one
                factor *= total
            k = first
            while k < last:
                out[columns[k]] += factor * (values[k] * values[k] if squared else values[k])
                k += one


@jit
def add_bands(start: int, stop: int, spans: Any, outputs: Vector, out: Vector) -> None:
    out[start:stop] = 0.0
    for band in range(spans.shape[0]):
        low, high = max(start, spans[band, 0]), min(stop, spans[band, 1])
        outs, parts = out[low:high], outputs[band, low:high]
        for i in range(outs.size):
            outs[i] += parts[i]


@jit
def fingerprint_columns(starts: Any, columns: Any, row_keys: Any, fingerprints: Any) -> None:
    """Sum a random key for each row that a column appears in: equal patterns give equal sums."""
    for i in range(starts.size - 1):
        for k in range(starts[i], starts[i + 1]):
            fingerprints[columns[k]] += row_keys[i]


@jit
def gram_blocks(
    starts: Any,
    columns: Any,
    values: Vector,
    weights: Vector,
    block_starts: Any,
    block_columns: Any,
    gram: Vector,
) -> None:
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


@jit
def invert_blocks(
    start: int,
    stop: int,
    leaders: Any,
    starts: Any,
    columns: Any,
    gram: Vector,
    shift: Vector,
    inverse: Vector,
) -> None:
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


@jit
def colour_columns(row_starts: Any, row_columns: Any, column_starts: Any, column_rows: Any) -> Any:
    """Greedily give each column the first colour that no column sharing a row with it has."""
    size = column_starts.size - 1
    colours, blocked_for = np.full(size, -1), np.full(size + 1, -1)
    for j in range(size):
        for k in range(column_starts[j], column_starts[j + 1]):
            i = column_rows[k]
            for m in range(row_starts[i], row_starts[i + 1]):
                blocked_for[colours[row_columns[m]]] = j  # the uncoloured land in the spare last place
        colour = 0
        while blocked_for[colour] == j:
            colour += 1
        colours[j] = colour
    return colours


@jit
def count_fill(starts: Any, columns: Any, most_entries: int) -> tuple[float, float]:
    """The entries of the Cholesky factor of a symmetric pattern, and the operations to compute it.

    Each row of the factor is a walk up the elimination tree. Gives up, with infinities, past `most_entries`.
    """
    size = starts.size - 1
    parents, visited, counts = np.full(size, -1), np.full(size, -1), np.ones(size)
    entries = size
    for i in range(size):
        visited[i] = i
        for k in range(starts[i], starts[i + 1]):
            j = int(np.int64(columns[k]))
            while j < i and visited[j] != i:
                visited[j] = i
                counts[j] += 1
                entries += 1
                if parents[j] < 0:
                    parents[j] = i
                j = parents[j]
        if entries > most_entries:
            return np.inf, np.inf
    operations = 0.0
    for j in range(size):
        operations += counts[j] * counts[j]
    return float(entries), operations
