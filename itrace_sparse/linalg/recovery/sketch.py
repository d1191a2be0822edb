"""The images of coded probes, and the entries read from them so far."""

import math
from typing import Any

import numpy as np

from ...arrays import Vector
from . import peeling
from .accuracy import NOISIEST, code_for
from .peeling import Cells, Entries, Knots
from .prober import GiveUp, Prober

_ENTRY_BYTES = 24
_COVERED = 0.9  # the share of rows whose noise the measured precision covers. The others keep their own.
_SAMPLED_ROWS = 4096  # enough for that quantile
_LEAST_NOISE = 1e-300  # its reciprocal is finite
# Errors grow along chains of subtractions. The first hashes may lose a fifth of the digits. A later one
# inherits several such errors in each cell, so it is allowed more, up to a third of the digits.
_FIRST_LOSS, _MOST_LOSS, _RELAXATION = 1 / 5, 1 / 3, 3.0
_GLANCES = 32  # so many suspects are ruled out by their masks in the time that trying one takes


def sketch_bytes(rows: int, buckets: int, digits: int) -> int:
    """With the queue, room for an entry from each cell, and a few vectors."""
    return rows * (buckets * (8 * (digits + 2) + 4 + _ENTRY_BYTES) + 64)


class Sketch:
    """It begins with two hashes, and measures the noise on the first."""

    def __init__(
        self, prober: Prober, sizes: tuple[int, int], precision: float, known: list[Entries]
    ) -> None:
        self._prober, self.entries = prober, list(known)
        height, width = prober.shape
        self._random = np.random.default_rng(1)
        dealt = np.stack([self._deal(0, sizes[0]), self._deal(*sizes)])
        plain, defects = self._plain_images(dealt[0], sizes[0])
        scales = np.abs(plain).max(axis=0)
        self.precision = max(precision, _typical_ratio(defects, scales))
        if self.precision > NOISIEST:
            raise GiveUp
        self.digits, bits = code_for(width, self.precision)
        sums, queue = self._allocate(sum(sizes) * (self.digits + 1) - sizes[0], height, sum(sizes))
        sums[: plain.size, 0] = plain.ravel()
        del plain
        rows, shifts = np.arange(height, dtype=np.int32), tuple(bits * (k + 1) for k in range(self.digits))
        growth, faint = self.precision**-_FIRST_LOSS, self.precision**-0.5
        self._cells = Cells(
            sums, queue, dealt, np.cumsum([0, *sizes]), rows=rows, slots=rows, noise=defects, width=width,
            shifts=shifts, growth=growth, faint=faint, symmetric=prober.symmetric,
        )  # fmt: skip
        self._measure(0, first_part=1)
        self._measure(1)
        for images in self._table[sizes[0] :, :, 0]:  # entries seldom cancel in both hashes
            np.maximum(scales, np.abs(images), out=scales)
        np.maximum(np.maximum(self.precision * scales, _LEAST_NOISE), defects, out=self._cells.noise)
        self._decode(0)

    @property
    def floor(self) -> Vector:
        """For each row, the size below which an entry may be all error."""
        return self._cells.growth * self._cells.noise

    @property
    def open_rows(self) -> Any:
        return self._cells.rows[self._open]

    @property
    def newest_buckets(self) -> int:
        return int(self._cells.starts[-1] - self._cells.starts[-2])

    @property
    def saturated(self) -> bool:
        """Whether the newest hash has no empty cell in any open row, and so cannot tell how full they are."""
        return self._loaded == self.newest_buckets * self._open.size

    @property
    def crowding(self) -> float:
        """Roughly the unknown entries in an open row, from the share of empty cells in the newest hash."""
        buckets = self.newest_buckets
        return -buckets * math.log1p(-self._loaded / (buckets * self._open.size + 1))

    def doubt(self, factor: float) -> None:
        """Take the open rows to be noisier by that factor."""
        self._cells.noise[self.open_rows] *= factor
        self._table[:, self._open, :-1] /= factor

    def add_hash(self, buckets: int) -> None:
        """Rows that are explained are dropped, so a late hash costs little but its products."""
        rows, earlier = self.open_rows, len(self._table)
        sums, queue = self._allocate(
            buckets * (self.digits + 1), rows.size, earlier + buckets, self._table.nbytes
        )
        kept = sums[: earlier * rows.size].reshape(earlier, rows.size, -1)
        self._table.take(self._open, axis=1, out=kept, mode="clip")
        dealt = np.vstack([self._cells.dealt, self._deal(earlier, buckets)])
        if self._cells.symmetric:  # rows that are loaded alike are probably a clique, so part their columns
            order = np.lexsort((self._random.random(rows.size), self._masks))
            dealt[-1, rows[order]] = earlier + np.arange(rows.size) % buckets
        growth = min(_RELAXATION * self._cells.growth, self.precision**-_MOST_LOSS)
        starts, slots = np.append(self._cells.starts, earlier + buckets), np.full_like(self._cells.slots, -1)
        slots[rows] = np.arange(rows.size)
        self._cells = self._cells._replace(
            sums=sums, queue=queue, dealt=dealt, starts=starts, rows=rows, slots=slots, growth=growth
        )
        self._measure(starts.size - 2)
        self._decode(starts.size - 2)

    @property
    def _table(self) -> Any:
        """The cells by bucket and slot."""
        return self._cells.sums.reshape(-1, self._cells.rows.size, self.digits + 2)

    def _allocate(self, products: int, rows: int, buckets: int, held: int = 0) -> tuple[Any, Any]:
        held += _ENTRY_BYTES * sum(entries.values.size for entries in self.entries)
        self._prober.afford(products + 1, held + sketch_bytes(rows, buckets, self.digits))  # and the check
        if rows * buckets >= 2**32 or buckets >= 2**16:  # the types that number them
            raise GiveUp
        return np.empty((buckets * rows, self.digits + 2)), np.empty(buckets * rows + 1, np.uint32)

    def _deal(self, first: int, buckets: int) -> Any:
        return self._random.integers(first, first + buckets, self._prober.shape[1], np.uint16)

    def _plain_images(self, dealt: Any, buckets: int) -> tuple[Vector, Vector]:
        """Those of the first hash, and by how much their sum misses the image of the probes' sum."""

        def write(k: int, out: Vector) -> None:
            peeling.write_probe(0, dealt == k if k < buckets else dealt < k, 0, 1, out)

        images = np.empty((buckets + 1, self._prober.shape[0]))
        for k, image in enumerate(self._prober.images(buckets + 1, write)):
            images[k] = image
        return images[:-1], np.abs(images[:-1].sum(axis=0) - images[-1]) / math.sqrt(buckets + 1)

    def _measure(self, index: int, first_part: int = 0) -> None:
        cells, bits = self._cells, self._cells.shifts[0]
        table = self._table[cells.starts[index] : cells.starts[index + 1]]
        plan = [(bucket, part) for bucket in range(len(table)) for part in range(first_part, self.digits + 1)]

        def write(k: int, out: Vector) -> None:
            bucket, part = plan[k]
            chosen = cells.dealt[index] == int(cells.starts[index]) + bucket
            peeling.write_probe(index, chosen, part * bits, bits, out)

        for (bucket, part), image in zip(plan, self._prober.images(len(plan), write), strict=True):
            table[bucket, :, part] = image if cells.rows.size == image.size else image[cells.rows]

    def _decode(self, first_new: int) -> None:
        """Read all that the hashes can tell."""
        cells = self._cells
        peeling.prepare(cells, first_new)
        for entries in self.entries:
            peeling.subtract_entries(cells, first_new, entries)
        # An entry empties its cell. So this is room enough, and it bounds a cycle of mistakes.
        room = len(cells.sums)
        found = Entries(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room), np.empty(room))
        hashes = np.repeat(np.arange(cells.starts.size - 1), np.diff(cells.starts))
        batch, mixed = np.empty((peeling.BATCH, 2), np.uint32), np.empty((1, self.digits + 2))
        count, earlier = peeling.peel(cells, found, 0, room, hashes, batch), math.inf
        while 0 < 2 * self._survey() <= earlier:  # while each pass halves the open rows
            earlier = self._open.size
            count, tail = peeling.untie(cells, found, count, self._knots(), mixed)
            count = peeling.peel(cells, found, count, tail, hashes, batch)
        for array in found:
            array.resize(count, refcheck=False)
        self.entries.append(found)

    def _survey(self) -> int:
        size = self._cells.rows.size
        loads, masks = np.zeros((2, size), np.int32), np.zeros(size, np.int64)
        peeling.survey(self._cells, loads, masks)
        self._open, self._loaded = np.flatnonzero(loads[1]), int(loads[0].sum())
        self._masks = masks[self._open]
        return self._open.size

    def _knots(self) -> Knots:
        """A row suspects the columns that lie in all the cells of its knot."""
        cells, slots, hashes = self._cells, self._open, self._cells.starts.size - 1
        buckets, spans = np.empty((slots.size, hashes), np.int64), np.zeros((slots.size, 2), np.int64)
        peeling.locate_knots(cells, slots, buckets)
        if hashes == 2:  # too many columns would be suspects
            return Knots(slots, buckets, spans, cells.rows[:0], self._masks[:0], 0)
        columns = self.open_rows if cells.symmetric else np.arange(cells.width, dtype=np.int32)
        masks = self._masks if cells.symmetric else np.full(cells.width, -1)
        wanted, offered = _keys(buckets), _keys(cells.dealt[:, columns].T)
        order = np.argsort(offered, kind="stable")
        offered = offered[order]
        # The open rows share about as much work as the first peeling took.
        tries = self._prober.shape[0] * int(cells.starts[2]) // slots.size
        spans[:, 0] = offered.searchsorted(wanted)
        spans[:, 1] = np.minimum(offered.searchsorted(wanted, "right"), spans[:, 0] + _GLANCES * tries)
        return Knots(slots, buckets, spans, columns[order], masks[order], tries)


def _typical_ratio(defects: Vector, scales: Vector) -> float:
    rows = np.flatnonzero(scales)
    rows = rows[:: 1 + rows.size // _SAMPLED_ROWS]
    return float(np.quantile(defects[rows] / scales[rows], _COVERED)) if rows.size else 0.0


def _keys(table: Any) -> Any:
    """A number for each row of the table, which unequal rows are most unlikely to share."""
    return table @ np.random.default_rng(0).integers(2**62, size=table.shape[1])
