"""Kernels that work a node at a time: ordering, gathering, factoring and fitting the modes."""

import math
from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.jit import irregular, jit

# A mode is dropped from an aggregate if the earlier ones leave this little of it.
_DEPENDENT = 1e-9


@jit
@irregular
def order_by_breadth(starts: Any, columns: Any, side: Any, order: Any, seen: Any) -> None:
    """Breadth first from the first node of each part, along the longest row of each node."""
    block, count, done = len(side), 0, 0
    for root in range(order.size):
        if not seen[root]:
            order[count], seen[root] = root, True
            count += 1
        while done < count:
            row = first = np.int64(order[done]) * block
            done += 1
            for other in range(first + 1, first + block):
                if starts[other + 1] - starts[other] > starts[row + 1] - starts[row]:
                    row = np.int64(other)
            for k in range(starts[row], starts[row + 1]):
                j = columns[k] // np.uint32(block)
                if not seen[j]:
                    order[count], seen[j] = j, True
                    count += 1


@jit
@irregular
def count_blocks(
    start: int, stop: int, starts: Any, columns: Any, side: Any, order: Any, lengths: Any, seen: Any
) -> None:
    block = len(side)
    for i in range(start, stop):
        node, count, stamp = np.int64(order[i]), 1, np.uint32(i + 1)
        seen[node] = stamp
        for k in range(np.uint64(starts[node * block]), np.uint64(starts[node * block + block])):
            j = columns[k] // np.uint32(block)
            count += seen[j] != stamp
            seen[j] = stamp
        lengths[i + 1] = count


@jit
@irregular
def gather(
    start: int, stop: int, starts: Any, columns: Any, values: Vector, side: Any, order: Any, rank: Any,
    b_starts: Any, b_columns: Any, b_values: Vector, slots: Any,
) -> None:  # fmt: skip
    """The diagonal block comes first in its row. `slots` holds one past each node's place."""
    block = np.uint64(len(side))
    for i in range(start, stop):
        node, first = np.uint64(order[i]), np.uint64(b_starts[i])
        count = first + np.uint64(1)
        slots[node], b_columns[first] = count, i
        for p in range(block):
            row = node * block + p
            for k in range(np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])):
                j = np.uint64(columns[k] // np.uint32(len(side)))
                if slots[j] <= first:
                    b_columns[count] = rank[j]
                    count += np.uint64(1)
                    slots[j] = count
                column = (slots[j] - np.uint64(1)) * block + columns[k] - j * block
                b_values[column * block + p] += values[k]


@jit
@irregular
def factor_diagonal(
    start: int, stop: int, starts: Any, columns: Any, values: Any, noise: Any, cancelled: float,
    dominate: bool, roots: Any, inverses: Any,
) -> None:  # fmt: skip
    """Write each diagonal block as C Cᵀ, after making it definite. `roots` gets C and `inverses` C⁻¹.

    A pivot that is rounding error beside `noise` belongs to a null vector, and is replaced. A negative one
    has its node's diagonal raised until it dominates, and `dominate` does that to every node.
    """
    block = values.shape[1]
    for i in range(start, stop):
        root, inverse, raised = roots[i], inverses[i], dominate
        first, last = np.int64(starts[i]), np.int64(starts[i + 1])
        own = first
        while own < last and columns[own] != i:
            own += 1
        for _ in range(2):
            definite = True
            for q in range(block):
                for p in range(q, block):
                    total = values[own, q, p] if own < last else 0.0
                    if raised and p == q:
                        spread, k = -abs(total), first * block
                        while k < last * block:
                            spread += abs(values[k // block, k % block, p])
                            k += 1
                        total = 1.001 * max(spread, abs(total))
                    for m in range(q):
                        total -= root[p, m] * root[q, m]
                    if p > q:
                        root[p, q] = total / root[q, q]
                    elif total > cancelled * noise[i, q]:
                        root[q, q] = math.sqrt(total)
                    else:
                        definite &= total >= -cancelled * noise[i, q]
                        root[q, q] = math.sqrt(noise[i, q])
            if definite or raised:
                break
            raised = True
        for q in range(block):
            for p in range(q, block):
                total = 1.0 if p == q else 0.0
                for m in range(q, p):
                    total -= root[p, m] * inverse[m, q]
                inverse[p, q] = total / root[p, p]


@jit
@irregular
def weigh_rows(
    start: int, stop: int, stretch: int, starts: Any, columns: Any, norms: Any, weights: Vector,
    lower_lengths: Any, upper_lengths: Any,
) -> None:  # fmt: skip
    """The smoother's damping of each node, and the lengths of its two triangles."""
    for i in range(start, stop):
        low, lower, outside = i - i % stretch, np.int64(0), 0.0
        for k in range(starts[i], starts[i + 1]):
            j = np.int64(columns[k])
            lower += np.int64(low <= j < i)
            outside += 0.0 if low <= j < low + stretch else norms[k]
        weights[i] = 1 / max(1.0, 0.5 + 0.51 * outside)
        lower_lengths[i + 1] = lower
        upper_lengths[i + 1] = np.int64(starts[i + 1] - starts[i]) - lower - (weights[i] == 1)


@jit
@irregular
def measure_modes(start: int, stop: int, roots: Any, modes: Any, sizes: Vector) -> None:
    """The Frobenius norm of each node's normalised modes Cᵀ B."""
    for i in range(start, stop):
        square = 0.0
        for p in range(modes.shape[1]):
            for q in range(modes.shape[2]):
                total = 0.0
                for m in range(p, modes.shape[1]):
                    total += roots[i, m, p] * modes[i, m, q]
                square += total * total
        sizes[i] = math.sqrt(square)


@jit
@irregular
def strongest_links(
    start: int, stop: int, starts: Any, columns: Any, norms: Vector, sizes: Vector, least: float, out: Vector
) -> None:
    """Each row's largest norm, or infinity if its neighbours supply less than `least` of its modes."""
    for i in range(start, stop):
        largest = total = 0.0
        for k in range(starts[i], starts[i + 1]):
            largest = max(largest, norms[k])
            total += norms[k] * sizes[columns[k]]
        out[i] = largest if total > least * sizes[i] > 0 else np.inf


@jit
@irregular
def fit_modes(
    start: int, stop: int, starts: Any, members: Any, places: Any, roots: Any, inverses: Any, modes: Any,
    noise: Any, tentative: Any, coarse_modes: Any, coarse_noise: Any, scratch: Vector,
) -> None:  # fmt: skip
    """Factor each aggregate's normalised modes Cᵀ B as Q R. Q interpolates, and R holds the coarse modes."""
    block, count = modes.shape[1], modes.shape[2]
    for a in range(start, stop):
        first, nodes = np.int64(starts[a]), np.int64(starts[a + 1] - starts[a])
        length = nodes * block
        sizes = scratch[count * length :]  # after the basis
        for n in range(nodes):
            i = members[first + n]
            for p in range(block):
                total = 0.0
                for m in range(p + 1):
                    total += inverses[i, p, m] ** 2 * noise[i, m]
                sizes[n * block + p] = total
                for q in range(count):
                    total = 0.0
                    for m in range(p, block):
                        total += roots[i, m, p] * modes[i, m, q]
                    scratch[np.uint64(q * length + n * block + p)] = total
        for q in range(count):
            column, removed, left, weighted = scratch[q * length :], 0.0, 0.0, 0.0
            for p in range(q):
                earlier, total = scratch[p * length :], 0.0
                for m in range(length):
                    total += earlier[m] * column[m]
                for m in range(length):
                    column[m] -= total * earlier[m]
                coarse_modes[a, p, q] = total
                removed += total * total
            for m in range(length):
                left += column[m] ** 2
                weighted += column[m] ** 2 * sizes[m]
            kept = left > _DEPENDENT**2 * removed
            coarse_modes[a, q, q] = math.sqrt(left) if kept else 0.0
            coarse_noise[a, q] = weighted / left if kept else 1.0
            factor = 1 / math.sqrt(left) if kept else 0.0
            for n in range(nodes):
                for p in range(block):
                    column[n * block + p] *= factor
                    tentative[places[members[first + n]], q, p] = column[n * block + p]
