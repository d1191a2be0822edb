"""From lists of entries to canonical CSR arrays."""

from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import Vector
from ..jit import jit
from .peeling import Entries

SORTING_BYTES = 48  # for each listed entry, until it is in its row


def listed(rows: Any, columns: Any, values: Vector) -> Entries:
    return Entries(rows.astype(np.int32), columns.astype(np.int32), values, np.zeros(values.size))


def entries_of(matrix: Any, symmetric: bool) -> Entries:
    """Stored zeros are among them."""
    rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(matrix.indptr))
    kept = matrix.indices <= rows if symmetric else slice(None)
    return listed(rows[kept], matrix.indices[kept], matrix.data[kept])


def with_values(pattern: Any, values: Vector) -> Any:
    """It shares the indices of the pattern, which is canonical."""
    matrix = scipy.sparse.csr_array((values, pattern.indices, pattern.indptr), pattern.shape)
    matrix.has_canonical_format = True
    return matrix


def assemble(
    lists: list[Entries], shape: tuple[int, int], symmetric: bool, floor: Vector | None = None
) -> Any:
    """The sum of the entries. A symmetric matrix stores its whole diagonal, and has equal bits on both sides.

    Where several entries cancel to below the `floor` of their rows, they were a mistake and are dropped.
    """
    height = shape[0]
    most = sum(entries.values.size for entries in lists) * (1 + symmetric) + height
    index = np.int32 if most < 2**31 else np.int64
    # Two counting sorts, by column and then by row, leave the rows in order however long they are.
    by_column, by_row = np.zeros(shape[1] + 2, index), np.zeros(height + 2, index)
    for entries in lists:
        _count(entries, symmetric, by_column, by_row)
    for starts in (by_column, by_row):
        np.cumsum(starts, out=starts)
    rows, values = np.empty(by_row[-1], index), np.empty(by_row[-1])
    for entries in lists:
        _sort_by_column(entries, symmetric, by_column, rows, values)
    columns, sums = np.empty_like(rows), np.empty_like(values)
    _sort_by_row(by_column, rows, values, by_row, columns, sums)
    del rows, values
    starts = by_row[:-1]
    count = _merge(starts, columns, sums, np.zeros(height) if floor is None else floor, symmetric)
    if symmetric:
        lower, starts = (starts, columns, sums), np.zeros(height + 2, index)
        count = _count_mirrored(lower[0], lower[1], starts)
        columns, sums = np.empty(count, index), np.empty(count)
        _mirror(*lower, starts, columns, sums)
        starts = starts[:-1]
    matrix = scipy.sparse.csr_array((sums[:count], columns[:count], starts), shape)
    matrix.has_canonical_format = True
    return matrix


# In these sorts `starts[i + 1]` is where line i is being written, and so ends up as the start of the next.


@jit
def _position(entries: Entries, k: int, symmetric: bool) -> tuple[int, int]:
    row, column = entries.rows[k], entries.columns[k]
    return (max(row, column), min(row, column)) if symmetric else (row, column)


@jit
def _count(entries: Entries, symmetric: bool, by_column: Any, by_row: Any) -> None:
    for k in range(entries.values.size):
        row, column = _position(entries, k, symmetric)
        by_column[column + 2] += 1
        by_row[row + 2] += 1


@jit
def _sort_by_column(entries: Entries, symmetric: bool, starts: Any, rows: Any, values: Vector) -> None:
    for k in range(entries.values.size):
        row, column = _position(entries, k, symmetric)
        place = starts[column + 1]
        rows[place], values[place], starts[column + 1] = row, entries.values[k], place + 1


@jit
def _sort_by_row(by_column: Any, rows: Any, values: Vector, starts: Any, columns: Any, out: Vector) -> None:
    for column in range(by_column.size - 2):
        for k in range(by_column[column], by_column[column + 1]):
            place = starts[rows[k] + 1]
            columns[place], out[place], starts[rows[k] + 1] = column, values[k], place + 1


@jit
def _merge(starts: Any, columns: Any, values: Vector, floor: Vector, symmetric: bool) -> int:
    count = k = 0
    for row in range(starts.size - 1):
        while k < starts[row + 1]:
            column, total, first = columns[k], values[k], k
            k += 1
            while k < starts[row + 1] and columns[k] == column:
                total += values[k]
                k += 1
            if k == first + 1 or abs(total) >= min(floor[row], floor[column if symmetric else row]):
                columns[count], values[count] = column, total
                count += 1
        starts[row + 1] = count
    return count


@jit
def _count_mirrored(lower_starts: Any, lower_columns: Any, starts: Any) -> int:
    for row in range(lower_starts.size - 1):
        starts[row + 2] += 1
        for k in range(lower_starts[row], lower_starts[row + 1]):
            if lower_columns[k] != row:
                starts[row + 2] += 1
                starts[lower_columns[k] + 2] += 1
    for row in range(1, starts.size):
        starts[row] += starts[row - 1]
    return starts[starts.size - 1]


@jit
def _mirror(
    lower_starts: Any, lower_columns: Any, lower_values: Vector, starts: Any, columns: Any, values: Vector
) -> None:
    for row in range(lower_starts.size - 1):
        place, diagonal = starts[row + 1], 0.0
        for k in range(lower_starts[row], lower_starts[row + 1]):
            column, value = lower_columns[k], lower_values[k]
            if column == row:
                diagonal = value
                continue
            mirror = starts[column + 1]
            columns[place], values[place], columns[mirror], values[mirror] = column, value, row, value
            place, starts[column + 1] = place + 1, mirror + 1
        columns[place], values[place], starts[row + 1] = row, diagonal, place + 1
