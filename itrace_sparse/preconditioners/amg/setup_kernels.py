"""Kernels that build the levels of a hierarchy, a range of rows at a time.

Those that make a sparse matrix write its rows' lengths, columns and values, and return the number of
entries. Their arrays come from numpy, which asks for huge pages: touching memory that numba has
allocated takes five times as long.
"""

from typing import Any

import numpy as np

from ...arrays import Vector
from ...linalg.jit import irregular, jit


@jit
@irregular
def survey(
    start: int, stop: int, starts: Any, columns: Any, values: Any, diagonal: Vector, spread: Vector,
    pull: Vector,
) -> int:  # fmt: skip
    """Per row: the diagonal, the sum of |a_ij| beside it, and the largest −a_ij. Counts positive a_ij."""
    positive = 0
    for i in range(start, stop):
        own = total = largest = 0.0
        for k in range(starts[i], starts[i + 1]):
            if columns[k] == i:
                own += values[k]
            else:
                total += abs(values[k])
                largest = max(largest, -values[k])
                positive += values[k] > 0
        diagonal[i], spread[i], pull[i] = own, total, largest
    return positive


@jit
@irregular
def mark_strong(
    start: int, stop: int, lengths: Any, pattern: Any, unused: Vector,
    starts: Any, columns: Any, values: Any, thresholds: Vector, strong: Any,
) -> int:  # fmt: skip
    """Mark the entries on which a row depends strongly, and write their pattern."""
    count = 0
    for i in range(start, stop):
        first = count
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            strong[k] = is_strong = (j != i) & (-values[k] > thresholds[i])
            pattern[count] = j
            count += is_strong
        lengths[i - start] = count - first
    return count


@jit
@irregular
def share_coarse_points(starts: Any, columns: Any, coarse: Any, marks: Any) -> None:
    """Ruge and Stüben's second pass: add coarse points until strongly coupled fine points share one."""
    for i in range(coarse.size):
        if coarse[i]:
            continue
        for k in range(starts[i], starts[i + 1]):
            if coarse[columns[k]]:
                marks[columns[k]] = i
        added = coarse.size  # none yet
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            shared = coarse[j] != 0
            m, last = np.uint64(starts[j]), np.uint64(starts[j + np.uint64(1)])
            while m < last and not shared:
                shared = marks[columns[m]] == i
                m += np.uint64(1)
            if shared:
                continue
            if added < coarse.size:  # one point serves for two
                coarse[added], coarse[i] = 0, 1
                break
            added = j
            coarse[j], marks[j] = 1, i


@jit
@irregular
def interpolate_classically(
    start: int, stop: int, lengths: Any, targets: Any, weights: Vector,
    starts: Any, columns: Any, values: Any, strong: Any, coarse_index: Any, slots: Any,
) -> int:  # fmt: skip
    """Ruge and Stüben's interpolation. `coarse_index` is negative at fine points.

    `slots` comes zeroed, and holds the place after that where a point's weight was last put.
    """
    count = 0
    for i in range(start, stop):
        first = count
        if coarse_index[i] >= 0:
            targets[count], weights[count] = coarse_index[i], 1.0
            count += 1
            lengths[i - start] = 1
            continue
        own = lumped = 0.0
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if j == i:
                own += values[k]
            elif not strong[k]:
                lumped += values[k]
            elif coarse_index[j] >= 0:
                targets[count], weights[count] = coarse_index[j], values[k]
                count += 1
                slots[j] = count
        for k in range(starts[i], starts[i + 1]):
            j = columns[k]
            if not strong[k] or coarse_index[j] >= 0:
                continue
            # Share a strong fine neighbour out among the coarse points that both rows reach.
            total = 0.0
            for m in range(starts[j], starts[j + 1]):
                if slots[columns[m]] > first and values[m] < 0:
                    total += values[m]
            if total == 0:
                lumped += values[k]
                continue
            share = values[k] / total
            for m in range(starts[j], starts[j + 1]):
                if slots[columns[m]] > first and values[m] < 0:
                    weights[slots[columns[m]] - 1] += share * values[m]
        factor = -1 / (own + lumped if own + lumped > 1e-3 * own else own)
        for m in range(first, count):
            weights[m] *= factor
        lengths[i - start] = count - first
    return count


@jit
@irregular
def smooth_aggregates(
    start: int, stop: int, lengths: Any, targets: Any, weights: Vector,
    starts: Any, columns: Any, values: Any, thresholds: Vector, aggregate: Any, damping: float,
) -> int:  # fmt: skip
    """Piecewise constants after one Jacobi step, with weak entries lumped into the diagonal.

    Each row is scaled by its own Gershgorin bound, which needs no eigenvalue estimate and no random vector.
    """
    count = 0
    for i in range(start, stop):
        first = count
        own = bound = 0.0
        for k in range(starts[i], starts[i + 1]):
            if -values[k] > thresholds[i]:
                bound -= values[k]
            else:
                own += values[k]
        own = max(own, bound)
        factor = damping / (own + bound) if bound > 0 else 0.0
        if aggregate[i] >= 0:
            targets[count], weights[count] = aggregate[i], 1 - factor * own
            count += 1
        for k in range(starts[i], starts[i + 1]):
            target = aggregate[columns[k]]
            if -values[k] > thresholds[i] and target >= 0:
                m = first
                while m < count and targets[m] != target:
                    m += 1
                if m == count:
                    targets[m], weights[m] = target, 0.0
                    count += 1
                weights[m] -= factor * values[k]
        lengths[i - start] = count - first
    return count


@jit
@irregular
def _scatter_row(
    starts: Any, columns: Any, values: Any, row: Any, weight: float, sums: Vector, seen: Any, stamp: Any,
    touched: Any, count: Any,
) -> Any:  # fmt: skip
    """Add a multiple of a sparse row to `sums`, and list the columns met for the first time."""
    k, last = np.uint64(starts[row]), np.uint64(starts[row + np.uint64(1)])
    while k < last:
        j = columns[k]
        sums[j] += weight * values[k]
        touched[count] = j
        count += np.uint64(seen[j] != stamp)  # no branch here: it would be mispredicted half the time
        seen[j] = stamp
        k += np.uint64(1)
    return count


@jit
@irregular
def galerkin(
    start: int, stop: int, lengths: Any, columns: Any, values: Vector,
    restriction: Any, matrix: Any, interpolation: Any, fine_work: Any, coarse_work: Any,
) -> tuple[int, int]:  # fmt: skip
    """Rows of R A P, until the output is full. Returns the next row, and the number of entries.

    A row of R A lives only while it is multiplied by P.
    """
    r_starts, r_columns, r_values = restriction
    a_starts, a_columns, a_values = matrix
    p_starts, p_columns, p_values = interpolation
    fine_sums, fine_seen, fine_touched = fine_work
    sums, seen, touched = coarse_work
    count = 0
    for row in range(start, stop):
        if count + sums.size > columns.size:
            return row, count
        stamp, fine_count, length = np.uint32(row + 1), np.uint64(0), np.uint64(0)
        for k in range(r_starts[row], r_starts[row + 1]):
            fine_count = _scatter_row(
                a_starts, a_columns, a_values, r_columns[k], r_values[k],
                fine_sums, fine_seen, stamp, fine_touched, fine_count,
            )  # fmt: skip
        for m in range(fine_count):
            j = fine_touched[m]
            length = _scatter_row(
                p_starts, p_columns, p_values, j, fine_sums[j], sums, seen, stamp, touched, length
            )
            fine_sums[j] = 0.0
        for m in range(length):
            j = touched[m]
            columns[count], values[count] = j, sums[j]
            sums[j] = 0.0
            count += 1
        lengths[row - start] = length
    return stop, count


@jit
@irregular
def split_independent(starts: Any, columns: Any, coarse_index: Any) -> int:
    """Greedily choose fine points of which no two are coupled, and number the rest. Returns their count."""
    count = 0
    for i in range(coarse_index.size):
        coupled = False
        for k in range(starts[i], starts[i + 1]):
            coupled |= columns[k] < i and coarse_index[columns[k]] < 0
        coarse_index[i] = count if coupled else -1
        count += coupled
    return count


@jit
@irregular
def interpolate_exactly(
    start: int, stop: int, lengths: Any, targets: Any, weights: Vector,
    starts: Any, columns: Any, values: Any, diagonal: Vector, coarse_index: Any,
) -> int:  # fmt: skip
    """A fine point with only coarse neighbours follows from them by its own equation."""
    count = 0
    for i in range(start, stop):
        first = count
        if coarse_index[i] >= 0:
            targets[count], weights[count] = coarse_index[i], 1.0
            count += 1
        else:
            for k in range(starts[i], starts[i + 1]):
                if coarse_index[columns[k]] >= 0:
                    targets[count], weights[count] = coarse_index[columns[k]], -values[k] / diagonal[i]
                    count += 1
        lengths[i - start] = count - first
    return count
