"""Kernels on the pattern of a symmetric CSR matrix with sorted rows."""

from typing import Any

import numpy as np

from ...arrays import Vector
from ..jit import jit_late


@jit_late
def upper_pattern(starts: Any, columns: Any, new_starts: Any, new_columns: Any) -> int:
    """The entries on and above the diagonal, with the whole diagonal. Returns their number."""
    count = 0
    for i in range(starts.size - 1):
        new_starts[i], new_columns[count] = count, i
        count += 1
        for k in range(starts[i], starts[i + 1]):
            new_columns[count] = columns[k]
            count += columns[k] > i
    new_starts[starts.size - 1] = count
    return count


@jit_late
def gather_upper(
    starts: Any, columns: Any, values: Vector, own_starts: Any, own_columns: Any, out: Vector, sizes: Vector
) -> bool:
    """Write the upper triangle into a pattern, and each row's 1-norm. False if an entry has no place."""
    for i in range(starts.size - 1):
        m, last, total = own_starts[i], own_starts[i + 1], 0.0
        out[m:last] = 0.0
        for k in range(starts[i], starts[i + 1]):
            j, value = columns[k], values[k]
            total += abs(value)
            if j >= i and value != 0:
                while m < last and own_columns[m] < j:
                    m += 1
                if m == last or own_columns[m] != j:
                    return False
                out[m] = value
        sizes[i] = total
    return True


@jit_late
def node_pattern(starts: Any, columns: Any, block: int, new_starts: Any, new_columns: Any) -> int:
    """The graph of the nodes, each of which has `block` unknowns in a row. Returns its number of entries."""
    seen, count = np.full(new_starts.size, -1), 0
    for node in range(new_starts.size - 1):
        new_starts[node] = count
        for k in range(starts[node * block], starts[(node + 1) * block]):
            other = np.int64(columns[k]) // block
            new_columns[count] = other
            count += seen[other] != node
            seen[other] = node
    new_starts[new_starts.size - 1] = count
    return count


@jit_late
def count_fill(starts: Any, columns: Any, order: Any, most_entries: float) -> tuple[float, float]:
    """The entries of the Cholesky factor of a whole symmetric pattern in this order, and its operations.

    Each row of the factor is a walk up the elimination tree. Gives up, with infinities, past `most_entries`.
    """
    size = order.size
    places, parents, visited, counts = (
        np.empty(size, np.int64),
        np.full(size, -1),
        np.full(size, -1),
        np.ones(size),
    )
    for i in range(size):
        places[order[i]] = i
    entries = size
    for i in range(size):
        visited[i] = i
        for k in range(starts[order[i]], starts[order[i] + 1]):
            j = places[columns[k]]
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
