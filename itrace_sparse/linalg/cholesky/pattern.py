"""The upper triangle of a symmetric CSR matrix with sorted rows, and the graph of its nodes."""

from typing import Any, NamedTuple

import numpy as np

from ...arrays import Vector
from ..jit import irregular, jit_late
from ..sparse import Rows


class Pattern(NamedTuple):
    """Compressed rows. Those of a triangle begin with their diagonal entry, and a graph's have none."""

    starts: Any
    columns: Any

    @property
    def rows(self) -> int:
        return self.starts.size - 1


def upper_triangle(matrix: Any) -> Pattern:
    size = matrix.shape[0]
    starts, columns = np.empty(size + 1, np.int64), np.empty(matrix.nnz + size + 1, np.uint32)
    return Pattern(starts, columns[: _upper_pattern(*Rows.of(matrix)[:2], starts, columns)])


def node_graph(upper: Pattern, block: int) -> Pattern:
    """Each node has `block` unknowns in a row."""
    nodes = upper.rows // block
    starts, half_starts = np.zeros(nodes + 2, np.int64), np.empty(nodes + 1, np.int64)
    half, columns = np.empty(upper.columns.size + 1, np.uint32), np.empty(2 * upper.columns.size, np.uint32)
    _node_graph(*upper, block, np.full(nodes, -1, np.int32), half_starts, half, starts, columns)
    return Pattern(starts[:-1], columns[: starts[-1]])


@jit_late
@irregular
def _upper_pattern(starts: Any, columns: Any, new_starts: Any, new_columns: Any) -> int:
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
@irregular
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
@irregular
def _node_graph(
    starts: Any, columns: Any, block: int, seen: Any, half_starts: Any, half: Any, new_starts: Any, new: Any
) -> None:
    count, half_starts[0] = 0, 0
    for node in range(seen.size):
        seen[node] = node
        for k in range(starts[node * block], starts[(node + 1) * block]):
            other = columns[k] if block == 1 else np.uint32(columns[k] // np.uint32(block))
            half[count], fresh = other, seen[other] != node
            count += fresh
            new_starts[other + 2] += fresh
            seen[other] = node
        half_starts[node + 1] = count
        new_starts[node + 2] += new_starts[node + 1] + count - half_starts[node]
    for node in range(seen.size):
        for k in range(half_starts[node], half_starts[node + 1]):
            other = half[k]
            new[new_starts[node + 1]], new[new_starts[other + 1]] = other, node
            new_starts[node + 1] += 1
            new_starts[other + 1] += 1
