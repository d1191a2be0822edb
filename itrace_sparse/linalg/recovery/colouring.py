"""Values on a known pattern, at one product for each colour of columns.

Columns of one colour share no row. In a symmetric matrix that need hold only in one triangle, which about
halves the colours: the other triangle is subtracted, from the last row up.
"""

import math
from typing import Any

import numpy as np

from ...arrays import Vector
from ..jit import jit, jit_late
from .assembly import with_values
from .prober import Prober

_MOST_COLOURS = 1024  # each 64 cost a pass over the pattern, and so many products would never pay


def colour_columns(pattern: Any, most: int = _MOST_COLOURS) -> Any:
    """Of a CSR matrix, greedily from the left. None if there would be more than about `most` colours."""
    by_column = pattern.tocsc()
    order = np.arange(pattern.shape[1], dtype=by_column.indices.dtype)
    return _colours(by_column.indptr, by_column.indices, pattern.shape[0], order, most)


class Colouring:
    """It depends on nothing but the pattern. If rows can be read whole, the longest of a Jacobian are."""

    def __init__(self, pattern: Any, symmetric: bool, reads_rows: bool) -> None:
        starts, columns, lengths = pattern.indptr, pattern.indices, np.diff(pattern.indptr)
        # Holding the matrix itself would keep its values alive.
        self._pattern, self._symmetric = with_values(pattern, np.broadcast_to(0.0, columns.shape)), symmetric
        self._order = self._ranks = self._long_rows = np.empty(0, columns.dtype)
        if symmetric:
            self._order, self._ranks = _smallest_last(starts, columns, lengths.copy())
            later = self._ranks[columns] >= np.repeat(self._ranks, lengths)
            counts = np.zeros(later.size + 1, starts.dtype)
            np.cumsum(later, dtype=counts.dtype, out=counts[1:])
            self._colours = _colours(counts[starts], columns[later], lengths.size, self._order)
        else:
            if reads_rows:
                longest = np.argsort(-lengths, kind="stable")
                cost = np.arange(lengths.size + 1) + np.append(lengths[longest], 0)
                self._long_rows = longest[: cost.argmin()]
            if self._long_rows.size:
                pattern = pattern[np.setdiff1d(np.arange(lengths.size), self._long_rows)]
            self._colours = colour_columns(pattern)
        self._count = 0 if self._colours is None else int(self._colours.max(initial=0)) + 1

    @property
    def products(self) -> float:
        return self._count + self._long_rows.size if self._count else math.inf

    def read(self, prober: Prober) -> Any:
        """The matrix, which shares the pattern's indices."""
        height, starts, columns = prober.shape[0], self._pattern.indptr, self._pattern.indices
        prober.afford(self.products + 1, 8 * (self._count * height + columns.size))  # and the check
        images, values = np.empty((self._count, height)), np.empty(columns.size)
        made = prober.images(self._count, lambda k, out: np.equal(self._colours, k, out=out))
        for k, image in enumerate(made):
            images[k] = image
        if self._symmetric:
            _substitute(starts, columns, self._colours, self._order, self._ranks, images)
        _gather(starts, columns, self._colours, self._ranks, images, values)
        if self._long_rows.size:
            read = prober.lines(self._long_rows, transposed=True)
            for row, image in zip(self._long_rows, read, strict=True):
                values[starts[row] : starts[row + 1]] = image[columns[starts[row] : starts[row + 1]]]
        return with_values(self._pattern, values)


def _colours(starts: Any, rows: Any, height: int, order: Any, most: int = _MOST_COLOURS) -> Any:
    colours = np.full(order.size, -1, np.int32)
    for first in range(0, max(most, 1), 64):
        _colour_some(starts, rows, order, first, np.zeros(height, np.int64), colours)
        if not (order := order[colours[order] < 0]).size:
            return colours
    return None


@jit_late
def _colour_some(starts: Any, rows: Any, order: Any, first: int, used: Any, colours: Any) -> None:
    """Give each column the first of 64 colours that none of its rows has used, if there is one."""
    for column in order:
        taken, colour = np.int64(0), 0
        for k in range(starts[column], starts[column + 1]):
            taken |= used[rows[k]]
        if taken == -1:
            continue
        while (taken >> colour) & 1:
            colour += 1
        colours[column] = first + colour
        for k in range(starts[column], starts[column + 1]):
            used[rows[k]] |= np.int64(1) << colour


def _smallest_last(starts: Any, columns: Any, degrees: Any) -> tuple[Any, Any]:
    """An order in which every row has few entries before the diagonal, and each row's rank in it."""
    order, ranks = np.argsort(degrees, kind="stable").astype(degrees.dtype), np.empty_like(degrees)
    ranks[order] = np.arange(order.size)
    firsts = np.searchsorted(degrees[order], np.arange(degrees.max(initial=0) + 1))
    _strip(starts, columns, degrees, order, ranks, firsts)
    return order[::-1].copy(), order.size - 1 - ranks


@jit
def _strip(starts: Any, columns: Any, degrees: Any, order: Any, ranks: Any, firsts: Any) -> None:
    """Keep removing a row of least degree. `order` stays sorted, with each degree from `firsts` on."""
    for place in range(order.size):
        row = order[place]
        for k in range(starts[row], starts[row + 1]):
            other = columns[k]
            if ranks[other] > place:
                front = max(firsts[degrees[other]], place + 1)
                displaced, left = order[front], ranks[other]
                order[left], ranks[displaced] = displaced, left
                order[front], ranks[other] = other, front
                firsts[degrees[other]] = front + 1
                degrees[other] -= 1


@jit
def _substitute(starts: Any, columns: Any, colours: Any, order: Any, ranks: Any, images: Vector) -> None:
    for place in range(order.size - 1, -1, -1):
        row = order[place]
        for k in range(starts[row], starts[row + 1]):
            column = np.uint64(columns[k])
            if ranks[column] < place:
                images[colours[row], column] -= images[colours[column], row]


@jit
def _gather(starts: Any, columns: Any, colours: Any, ranks: Any, images: Vector, values: Vector) -> None:
    """With ranks, both entries of a pair are read from the later row."""
    for row in range(starts.size - 1):
        for k in range(starts[row], starts[row + 1]):
            column = np.int64(columns[k])
            swap = ranks.size > 0 and ranks[column] > ranks[row]
            values[k] = images[colours[row if swap else column], column if swap else row]
