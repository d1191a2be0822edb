"""Entries of the inverse of a factored matrix."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ...arrays import Vector
from . import kernels
from .fronts import Fronts
from .schedule import LARGEST_JOB
from .tree import front_work

_SIDES = 48  # solved for at once


class SelectedInverse:
    """Holds A⁻¹ on the pattern of the factor, which includes that of A and of its nodes' blocks.

    Any other entry costs a solve for its column.
    """

    def __init__(self, fronts: Fronts, factor: Vector, solve: Callable[[Any], Any], dgemm: int) -> None:
        self._fronts, self._solve, self.size = fronts, solve, fronts.order.size
        count, self._heights = fronts.widths.size, fronts.widths + fronts.borders
        self._owners = np.repeat(np.arange(count), fronts.widths)
        self._entries, tallest = np.empty(factor.size), int(self._heights.max(initial=0))
        scratch = (np.empty(tallest * tallest), np.empty(tallest, np.uint32))
        done = np.cumsum(front_work(fronts.widths, fronts.borders)) // LARGEST_JOB
        edges = [count, *(np.flatnonzero(np.diff(done))[::-1] + 1).tolist(), 0]
        arguments = (tuple(fronts.panels), self._owners, factor, self._entries, *scratch)
        for last, first in pairwise(edges):  # in pieces, between which Ctrl-C is heeded
            kernels.invert_fronts(dgemm, first, last, *arguments)
        keys = np.repeat(np.arange(count), fronts.borders) * self.size + fronts.panels.border_rows
        self._border_keys = np.append(keys, count * self.size)

    def entries(self, rows: Any, columns: Any) -> Any:
        """A⁻¹[rows, columns], for arrays of indices that broadcast."""
        rows, columns = np.broadcast_arrays(rows, columns)
        shape, rows, columns = rows.shape, rows.ravel(), columns.ravel()
        values, held = self.stored(rows, columns)
        values[~held] = self.by_solves(rows[~held], columns[~held])
        return values.reshape(shape)

    def stored(self, rows: Any, columns: Any) -> tuple[Vector, Any]:
        """For vectors of indices: the entries, and which of them are held. The rest have any value."""
        places, (firsts, offsets, border_starts, _) = self._fronts.places, self._fronts.panels
        column, row = np.sort(np.array([places[rows], places[columns]], np.int64), axis=0)
        front = self._owners[column]
        own, key = row < firsts[front + 1], front * self.size + row
        at = np.searchsorted(self._border_keys, key)
        held = own | (self._border_keys[at] == key)
        local = np.where(own, row - firsts[front], self._fronts.widths[front] + at - border_starts[front])
        at = offsets[front] + (column - firsts[front]) * self._heights[front] + local
        return self._entries[at * held], held

    def diagonal(self) -> Vector:
        return self.entries(np.arange(self.size), np.arange(self.size))

    def blocks(self, indices: Any) -> Any:
        """The square block on a list of unknowns, or one for each row of an array of them."""
        indices = np.asarray(indices)
        return self.entries(indices[..., :, np.newaxis], indices[..., np.newaxis, :])

    def by_solves(self, rows: Any, columns: Any) -> Vector:
        wanted, which = np.unique(columns, return_inverse=True)
        values = np.empty(rows.size)
        for first in range(0, wanted.size, _SIDES):
            some, now = wanted[first : first + _SIDES], which // _SIDES == first // _SIDES
            units = np.zeros((self.size, some.size))
            units[some, np.arange(some.size)] = 1.0
            values[now] = self._solve(units)[rows[now], which[now] - first]
        return values
