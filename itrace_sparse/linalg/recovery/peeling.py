"""Kernels that make coded probes, and read entries from their images.

A hash deals the columns into buckets and gives each a random weight. A bucket has one probe with those
weights, and one more for each digit of the columns' codes. A cell is what one row shows of one bucket. If it
holds a single entry, the ratios of its numbers spell the column. Subtracting that entry from its other cells,
and from those of its mirror image, leaves more cells with a single entry.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ...arrays import Vector
from ..jit import jit
from ..prefetch import prefetch

Triple: TypeAlias = tuple[Any, Any, Any]

# The noise is nearly normal, so a deviation beyond this many standard ones is a signal.
_DEVIATIONS = 4.0
# Chances that several entries pass for one. Below the first, asking the other cells costs more than the rare
# mistake, which shows later as an entry of the other sign. Above the second, mistakes would breed.
_SAFE_ODDS, _POOR_ODDS = 1e-5, 1e-2
BATCH = 256  # cells that are tested together, without branches, and are still in the cache when used
# An odd factor and its inverse modulo 2³². They give neighbouring columns unrelated codes.
_SCRAMBLE = 0x9E3779B1
_UNSCRAMBLE = pow(_SCRAMBLE, -1, 2**32)


class Cells(NamedTuple):
    """The unexplained part of the images, in the rows that are still open and in units of their noise."""

    # A row for each cell, at bucket * slots + slot: the plain image, one for each digit, and their
    # variance, which is negated while the cell waits in the queue.
    sums: Any
    queue: Any  # a ring of the cells that have changed since they were read
    dealt: Any  # [hash, column]: its bucket. Those of all hashes are numbered in one sequence.
    starts: Any  # each hash's first bucket, and the end
    rows: Any  # in each slot
    slots: Any  # of each row, or -1
    noise: Vector  # the standard deviation in each row of a product
    width: int  # the number of columns
    shifts: tuple[int, ...]  # where each digit ends. As a tuple, it lets the compiler unroll loops on digits.
    growth: float  # the most by which an entry's error may exceed its rows' noise
    faint: float  # the size, over its row's noise, of an entry that may be missed
    symmetric: bool


class Entries(NamedTuple):
    """Of a symmetric matrix, only one of each pair. Those in the same place add up."""

    rows: Any
    columns: Any
    values: Vector
    errors: Vector


class Knots(NamedTuple):
    """Where peeling has stuck in each open row, and which columns may be to blame."""

    slots: Any
    buckets: Any  # of a loaded cell in each hash
    spans: Any  # of the suspects
    suspects: Any
    masks: Any  # the buckets in which each suspect's own row is loaded, folded into 64 bits
    tries: int  # the most for one row


@jit
def _weight(column: Any, index: Any) -> float:
    """Of either sign and near one in size. Mixing the bits, as SplitMix64 does, is faster than a table."""
    z = (np.uint64(column) + (np.uint64(index + 1) << np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    fraction = np.int64(z >> np.uint64(41)) * 2.0**-23 - 0.5
    return fraction + np.copysign(0.75, fraction)


@jit
def _place(dealt: Any, column: Any, index: Any) -> tuple[Any, float]:
    """The column's bucket and weight in hash `index`."""
    return np.int64(dealt[np.uint64(index), np.uint64(column)]), _weight(column, index)


@jit
def _level(digit: Any, bits: int) -> float:
    """Digits are spread evenly between -1 and 1."""
    return ((2 * digit + 1) << (32 - bits)) * 2.0**-32 - 1.0


@jit
def _code(column: Any, end: int, bits: int) -> float:
    """The level of the column's digit that ends at that bit."""
    return _level(((column * _SCRAMBLE) >> (end - bits)) & ((1 << bits) - 1), bits)


@jit
def write_probe(index: int, chosen: Any, end: int, bits: int, out: Vector) -> None:
    """For the digit that ends at bit `end`, or with the plain weights if that is zero."""
    for column in range(out.size):
        factor = _code(column, end, bits) if end else 1.0
        out[column] = _weight(column, index) * factor if chosen[column] else 0.0


@jit
def _slack(sums: Any, cell: Any, shifts: tuple[int, ...]) -> float:
    return _DEVIATIONS * np.sqrt(abs(sums[cell, len(shifts) + 1]))


@jit
def _spell(sums: Any, cell: Any, shifts: tuple[int, ...]) -> tuple[bool, Any]:
    """Whether a cell names a column, and that column."""
    plain, slack_squared, bits = sums[cell, 0], _DEVIATIONS**2 * sums[cell, len(shifts) + 1], shifts[0]
    named, half, code = plain * plain > slack_squared, float(1 << (bits - 1)), 0
    inverse = half / np.copysign(max(abs(plain), 1.0), plain)
    for k in range(len(shifts)):
        digit = int(min(max(sums[cell, k + 1] * inverse + half, 0.0), 2 * half - 1))
        named &= (sums[cell, k + 1] - _level(digit, bits) * plain) ** 2 <= slack_squared
        code |= digit << (k * bits)
    return named, (code * _UNSCRAMBLE) & ((1 << shifts[len(shifts) - 1]) - 1) & 0xFFFFFFFF


@jit
def _odds(value: float, error: float, shifts: tuple[int, ...]) -> float:
    """That several entries of this total would spell a column too."""
    odds = 1.0
    for _ in range(len(shifts)):
        odds *= _DEVIATIONS * (1 << shifts[0]) * (error / abs(value))
    return odds


@jit
def _subtract(cells: Cells, first: Any, tail: Any, row: Any, column: Any, value: float, error: float) -> Any:
    """Take an entry and its mirror image out of the hashes from `first` on. Returns the queue's new tail."""
    sums, shifts, last = cells.sums, cells.shifts, len(cells.shifts) + 1
    for side in range(1 + (cells.symmetric and row != column)):
        here, there = column if side else row, row if side else column
        slot = cells.slots[np.uint64(here)]
        if slot < 0:
            continue
        inverse = 1.0 / cells.noise[np.uint64(here)]
        for index in range(first, cells.starts.size - 1):
            bucket, weight = _place(cells.dealt, there, index)
            cell, share = np.uint64(bucket * cells.rows.size + slot), value * inverse * weight
            sums[cell, 0] -= share
            for k in range(len(shifts)):
                sums[cell, k + 1] -= share * _code(there, (k + 1) * shifts[0], shifts[0])
            cells.queue[np.uint64(tail)] = cell
            tail += sums[cell, last] > 0
            tail = 0 if tail == cells.queue.size else tail
            sums[cell, last] = -abs(sums[cell, last]) - (error * inverse * weight) ** 2
    return tail


@jit
def prepare(cells: Cells, first: int) -> None:
    """Scale the new images, of the hashes from `first` on, and queue all cells with each row's together."""
    sums, last, buckets = cells.sums, len(cells.shifts) + 1, cells.starts[cells.starts.size - 1]
    for slot in range(cells.rows.size):
        inverse = 1.0 / cells.noise[cells.rows[slot]]
        for bucket in range(buckets):
            cell, new = np.uint64(bucket * cells.rows.size + slot), bucket >= cells.starts[first]
            for part in range(last):
                sums[cell, part] *= inverse if new else 1.0
            sums[cell, last] = -1.0 if new else -abs(sums[cell, last])
            cells.queue[np.uint64(slot * buckets + bucket)] = cell


@jit
def subtract_entries(cells: Cells, first: int, entries: Entries) -> None:
    """While all cells are queued."""
    for k in range(entries.values.size):
        row, column = np.int64(entries.rows[k]), np.int64(entries.columns[k])
        if cells.slots[row] >= 0 or (cells.symmetric and cells.slots[column] >= 0):
            _subtract(cells, first, cells.queue.size - 1, row, column, entries.values[k], entries.errors[k])


@jit
def _witnesses(cells: Cells, row: Any, column: Any, value: float, error: float) -> float:
    """How many of the row's cells hold just this entry. Minus infinity, if one that must hold it is empty."""
    sums, shifts, slot, noise = cells.sums, cells.shifts, cells.slots[row], cells.noise[row]
    if slot < 0:
        return 0.0 if abs(value) <= noise * cells.faint else -np.inf
    count = 0.0
    for index in range(cells.starts.size - 1):
        bucket, weight = _place(cells.dealt, column, index)
        cell, share = np.uint64(bucket * cells.rows.size + slot), value * weight / noise
        slack = _slack(sums, cell, shifts) + _DEVIATIONS * error / noise
        size, misfit = abs(sums[cell, 0]), abs(sums[cell, 0] - share)
        for k in range(len(shifts)):
            size = max(size, abs(sums[cell, k + 1]))
            misfit = max(misfit, abs(sums[cell, k + 1] - share * _code(column, shifts[k], shifts[0])))
        if misfit <= slack:
            count += size > slack
        elif size <= 0.5 * slack:
            return -np.inf
    return count


@jit
def _accurate(noise: Vector, growth: float, row: Any, mirror: Any, error: float) -> bool:
    """An entry from a loud row would drown the small ones of a quiet row. It is left for that row to read."""
    return error <= growth * min(noise[np.uint64(row)], noise[np.uint64(mirror)])


@jit
def _credible(cells: Cells, row: Any, column: Any, value: float, error: float, odds: float) -> bool:
    witnesses = _witnesses(cells, row, column, value, error)
    if cells.symmetric and column != row:
        witnesses += _witnesses(cells, column, row, value, error)
    return witnesses >= (2 if odds > _POOR_ODDS else 0)


@jit
def _record(found: Entries, count: Any, row: Any, column: Any, value: float, error: float) -> Any:
    k = np.uint64(count)
    found.rows[k], found.columns[k], found.values[k], found.errors[k] = row, column, value, error
    return count + 1


@jit
def peel(cells: Cells, found: Entries, count: Any, tail: Any, hashes: Any, batch: Any) -> Any:
    """Read the queued cells, and those that they change. Returns the new count of entries.

    First in, first out keeps the chains of subtractions short, and so the errors small.
    """
    sums, shifts, last, head = cells.sums, cells.shifts, len(cells.shifts) + 1, 0
    while head != tail:
        singles = 0
        for _ in range(min(BATCH, (tail - head) % cells.queue.size)):
            waiting = np.uint64(cells.queue[np.uint64(head)])
            head = 0 if head + 1 == cells.queue.size else head + 1
            sums[waiting, last] = abs(sums[waiting, last])
            named, spelt = _spell(sums, waiting, shifts)
            batch[np.uint64(singles), 0], batch[np.uint64(singles), 1] = waiting, spelt
            singles += named & (spelt < cells.width)
        for k in range(singles):  # or waiting for memory would take most of the time
            slot, other = np.int64(batch[k, 0] % np.uint32(cells.rows.size)), np.uint64(batch[k, 1])
            own = np.uint64(cells.rows[slot])
            for index in range(len(cells.dealt)):
                ahead = np.int64(cells.dealt[index, other]) * cells.rows.size + slot
                prefetch(sums, ahead * (last + 1))
                if cells.symmetric:
                    ahead = np.int64(cells.dealt[index, own]) * cells.rows.size + cells.slots[other]
                    prefetch(sums, ahead * (last + 1))
        for k in range(singles):
            cell, column = np.uint64(batch[k, 0]), np.int64(batch[k, 1])
            variance = sums[cell, last]
            if variance < 0:  # changed since the test
                continue
            bucket = np.uint32(cell) // np.uint32(cells.rows.size)
            dealt, weight = _place(cells.dealt, column, hashes[bucket])
            if dealt != np.int64(bucket) or count == found.values.size:
                continue
            row = np.int64(cells.rows[cell - np.uint64(bucket) * np.uint64(cells.rows.size)])
            unit = cells.noise[np.uint64(row)] / weight
            value, error = sums[cell, 0] * unit, np.sqrt(variance) * abs(unit)
            odds = _odds(value, error, shifts)
            if _accurate(cells.noise, cells.growth, row, column if cells.symmetric else row, error) and (
                odds <= _SAFE_ODDS or _credible(cells, row, column, value, error, odds)
            ):
                count = _record(found, count, row, column, value, error)
                sums[cell, last] = -variance  # it will be empty, so keep it out of the queue
                tail = _subtract(cells, np.int64(0), tail, row, column, value, error)
                sums[cell, last] = -sums[cell, last]
    return count


@jit
def survey(cells: Cells, loads: Any, masks: Any) -> None:
    """In each slot, count the cells with an entry worth finding, and mark those with any."""
    sums, worth = cells.sums, cells.faint / _DEVIATIONS
    for bucket in range(cells.starts[cells.starts.size - 1]):
        newest, bit = bucket >= cells.starts[cells.starts.size - 2], 1 << (bucket & 63)
        for slot in range(cells.rows.size):
            cell = np.uint64(bucket * cells.rows.size + slot)
            square = sums[cell, 0] ** 2
            loaded = square > _DEVIATIONS**2 * sums[cell, len(cells.shifts) + 1]
            masks[slot] |= bit * loaded
            loaded &= square > worth**2
            loads[0, slot] += loaded & newest
            loads[1, slot] += loaded


@jit
def locate_knots(cells: Cells, slots: Any, buckets: Any) -> None:
    """Choose the cells with the diagonal entry if all of them are loaded, or else the fullest."""
    sums, starts, size = cells.sums, cells.starts, cells.rows.size
    for k in range(slots.size):
        slot, diagonal = slots[k], cells.symmetric
        for index in range(starts.size - 1):
            buckets[k, index] = cells.dealt[index, cells.rows[slot]] if cells.symmetric else starts[index]
            cell = np.uint64(buckets[k, index] * size + slot)
            diagonal &= abs(sums[cell, 0]) > _slack(sums, cell, cells.shifts)
        for index in range(0 if diagonal else starts.size - 1):
            for bucket in range(starts[index], starts[index + 1]):
                if abs(sums[bucket * size + slot, 0]) > abs(sums[buckets[k, index] * size + slot, 0]):
                    buckets[k, index] = bucket


@jit
def _weights(dealt: Any, column: Any, hashes: Triple, buckets: Triple) -> Triple:
    """Those of a column in three buckets, with zero where it is absent."""
    first = _place(dealt, column, hashes[0])
    second = _place(dealt, column, hashes[1])
    third = _place(dealt, column, hashes[2])
    return (
        first[1] * (first[0] == buckets[0]),
        second[1] * (second[0] == buckets[1]),
        third[1] * (third[0] == buckets[2]),
    )


@jit
def untie(cells: Cells, found: Entries, count: Any, knots: Knots, mixed: Any) -> tuple[Any, Any]:
    """Read entries whose cells also hold the diagonal, a suspect, or both. Returns the count and the tail.

    Weights differ between hashes. So two cells have a combination in which a given column cancels, and three
    have one in which two do. What remains may be a single entry.
    """
    sums, dealt, shifts, size = cells.sums, cells.dealt, cells.shifts, cells.rows.size
    hashes, last, tail = len(dealt), len(shifts) + 1, 0
    spare = (0.0, 0.0, 1.0)  # cancelling this leaves the third cell out
    for k in range(knots.slots.size):
        slot, tries = knots.slots[k], 0
        row, own, diagonal = np.int64(cells.rows[slot]), 0, cells.symmetric
        for index in range(hashes if cells.symmetric else 0):
            bucket = _place(dealt, row, index)[0]
            own |= 1 << (bucket & 63)
            diagonal &= bucket == knots.buckets[k, index]
        # First the diagonal alone, in every pair of hashes. Then each suspect, in the newest three.
        first, stop = knots.spans[k, 0], knots.spans[k, 1]
        for guess in range(first - diagonal * hashes**2, stop):
            if guess < first:
                newer, older = divmod(first - 1 - guess, hashes)
                if newer <= older:
                    continue
            elif own & ~knots.masks[np.uint64(guess)]:
                continue
            else:
                newer, older, tries = hashes - 1, hashes - 2, tries + 1
            if tries > knots.tries or count == found.values.size:
                break
            used = (newer, older, max(hashes - 3, 0))
            buckets = (knots.buckets[k, used[0]], knots.buckets[k, used[1]], knots.buckets[k, used[2]])
            u = _weights(dealt, row, used, buckets) if diagonal else spare
            w = spare if guess < first else _weights(dealt, np.int64(knots.suspects[guess]), used, buckets)
            mix = (u[1] * w[2] - u[2] * w[1], u[2] * w[0] - u[0] * w[2], u[0] * w[1] - u[1] * w[0])
            for part in range(last + 1):
                mixed[0, part] = 0.0
                for age in range(3):
                    term = sums[np.uint64(buckets[age] * size + slot), part]
                    mixed[0, part] += mix[age] ** 2 * abs(term) if part == last else mix[age] * term
            named, column = _spell(mixed, np.uint64(0), shifts)
            if not (named and column < cells.width):
                continue
            v = _weights(dealt, column, used, buckets)
            unit = cells.noise[row] / (mix[0] * v[0] + mix[1] * v[1] + mix[2] * v[2])
            value, error = mixed[0, 0] * unit, np.sqrt(mixed[0, last]) * abs(unit)
            if _accurate(cells.noise, cells.growth, row, column if cells.symmetric else row, error) and (
                _credible(cells, row, column, value, error, _odds(value, error, shifts) * (1 + tries))
            ):
                count = _record(found, count, row, column, value, error)
                tail = _subtract(cells, np.int64(0), tail, row, column, value, error)
                break
    return count, tail
