"""Finding entries in unknown places: which hashes to take, and when to stop."""

import math
from typing import Any

import numpy as np

from ...arrays import Vector
from .assembly import SORTING_BYTES, assemble, entries_of, listed
from .look import LOAD, hash_sizes, priced
from .peeling import Entries
from .prober import GiveUp, Prober
from .sketch import Sketch

_MOST_HASHES = 20  # each closes most of the open rows, or the next is larger. So more mean no convergence.
# Rows that stay open in a hash with room to spare are noisier than they seemed, by this factor. After so many
# doubts, noise is no longer a likely cause.
_DOUBT, _MOST_DOUBTS = 4.0, 3


def discover(prober: Prober, entries: float, precision: float, known: Any = None) -> tuple[Any, float]:
    """The matrix, and the products' precision. A row has about `entries` that are not in `known`."""
    shape, symmetric = prober.shape, prober.symmetric
    look = priced(entries, prober, precision)
    prober.afford(look.products, look.memory)
    if look.products > shape[1]:
        return assemble(_read_columns(prober), shape, symmetric), precision
    first, second, least = hash_sizes(entries, symmetric)
    sketch = Sketch(
        prober, (first, second), precision, [] if known is None else [entries_of(known, symmetric)]
    )
    rows = _narrow_down(prober, sketch, least)
    lists, floor, precision = sketch.entries, sketch.floor, sketch.precision
    del sketch  # its cells are the larger part of the memory
    return assemble(lists + _missing_from(prober, rows, lists, floor), shape, symmetric, floor), precision


def correct_rows(prober: Prober, known: Any, rows: Any, precision: float) -> Any:
    """The matrix with those rows read whole."""
    lists, floor = [entries_of(known, prober.symmetric)], precision * abs(known).max(axis=1).toarray().ravel()
    return assemble(lists + _missing_from(prober, rows, lists, floor), prober.shape, prober.symmetric, floor)


def _narrow_down(prober: Prober, sketch: Sketch, least: int) -> Any:
    """Add hashes until the open rows are cheaper to read one by one, and return those."""
    earlier, doubts, load = math.inf, 0, LOAD[prober.symmetric]
    for _ in range(_MOST_HASHES):
        if not (rows := sketch.open_rows).size:
            return rows
        crowding = sketch.crowding
        if sketch.saturated and prober.reads_rows and rows.size > least:
            # A dense block would take the budget to measure by hashes, which then would be no help.
            crowding = 2.0 * np.count_nonzero(next(prober.lines(rows[[rows.size // 2]], transposed=True)))
        slow = 2 * rows.size > earlier
        # Unless they have proved slow, the earlier hashes let a bucket take twice as many entries.
        buckets = max(least, round(crowding / (load if slow else 2 * load)))
        if sketch.saturated:
            buckets = max(buckets, 2 * sketch.newest_buckets)
        if prober.reads_rows and rows.size <= buckets * (sketch.digits + 1):
            return rows
        if slow and not sketch.saturated and sketch.entries[-1].values.size < rows.size:
            if (doubts := doubts + 1) > _MOST_DOUBTS:
                break
            sketch.doubt(_DOUBT)
        earlier = rows.size
        sketch.add_hash(buckets)
    raise GiveUp


def _read_columns(prober: Prober) -> list[Entries]:
    lists = []
    for column, image in enumerate(prober.lines(range(prober.shape[1]))):
        rows = np.flatnonzero(image)
        rows = rows[rows >= column] if prober.symmetric else rows
        lists.append(listed(rows, np.full(rows.size, column), image[rows]))
    return lists


def _missing_from(prober: Prober, rows: Any, lists: list[Entries], floor: Vector) -> list[Entries]:
    """What the lists lack of those rows, at a product each."""
    if not rows.size:
        return []
    prober.afford(rows.size + 1)  # and the check
    symmetric, chosen = prober.symmetric, np.zeros(prober.shape[0], bool)
    chosen[rows] = True
    parts, missing, count = [], [], 0
    for entries in lists:
        inside = np.flatnonzero(chosen[entries.rows] | (symmetric and chosen[entries.columns]))
        parts.append([array[inside] for array in entries])
    own, other, values, _ = map(np.concatenate, zip(*parts, strict=True))
    for row, image in zip(rows, prober.lines(rows, transposed=True), strict=True):
        inside = (own == row) | (symmetric & (other == row))
        known = np.bincount(own[inside] + (other[inside] - row), values[inside], image.size)
        rest = image - known
        columns = np.flatnonzero(np.abs(rest) > floor[row])
        if symmetric:
            # The row was read as a column, so each entry has the noise of the row that it came from.
            news = (known[columns] == 0) | (np.abs(rest[columns]) > floor[columns])
            quieter = (floor[columns] < floor[row]) | ((floor[columns] == floor[row]) & (columns >= row))
            columns = columns[news & (quieter | ~chosen[columns])]
        missing.append(listed(np.full(columns.size, row), columns, rest[columns]))
        prober.afford(memory=SORTING_BYTES * (count := count + columns.size))
    return missing
