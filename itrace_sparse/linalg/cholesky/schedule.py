"""The jobs of a factorisation, and the room for the updates that pass between them.

Whole subtrees come first, side by side. The fronts above them follow in turn, the large ones cut into blocks.
No job depends on the number of threads, and each is short, so that a run can stop between any two.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from ..jit import jit_late
from .fronts import Fronts
from .kernels import BLOCK, update_sizes
from .tree import front_work

_SUBTREES = 24  # jobs, enough to even out the threads' loads
_LEAST_JOB, LARGEST_JOB = 5e5, 1e8  # in entries of a sparse product
_ALL = 2**40


class Job(NamedTuple):
    """Some columns of some fronts of the sequence: to assemble, and to eliminate on some rows."""

    first: int
    last: int
    assemble: bool = True
    left: int = 0
    right: int = _ALL
    top: int = 0
    bottom: int = _ALL


class Schedule:
    def __init__(self, fronts: Fronts) -> None:
        self._widths, self._borders, parents = fronts.widths, fronts.borders, fronts.parents
        count, work, sizes = (
            parents.size,
            front_work(fronts.widths, fronts.borders),
            update_sizes(fronts.borders),
        )
        below, sides = np.append(work, 0.0), np.zeros(count + 1, np.int64)
        _survey(parents, below, sides)
        limit = min(max(below[-1] / _SUBTREES, _LEAST_JOB), LARGEST_JOB)
        low = np.append(below[:-1] <= limit, False)
        roots = low[:-1] & ~low[parents]
        if sizes[roots].sum() > fronts.panels.offsets[-1]:  # too much to keep until the parents' turn
            low[:] = roots[:] = False
        low = low[:-1]
        self.sequence, lows = np.argsort(~low, kind="stable"), int(low.sum())

        # A front writes its update on one stack and finds its children's on the other, so none is moved.
        # The roots of subtrees keep theirs apart. Each thread has its own stacks for the fronts below those.
        self.private = low & ~roots
        stacks = np.where(roots, 0, 1 + sides[:-1] + 2 * self.private)
        self.offsets, peaks = np.empty(count, np.int64), np.zeros(5, np.int64)
        _stack(*fronts.routes[:2], sizes, stacks, np.zeros(5, np.int64), peaks, self.offsets)
        self._apart, self._upper_room, self.private_room = (
            int(peaks[0]),
            int(peaks[1:3].sum()),
            int(peaks[3:].sum()),
        )
        self.offsets += np.array([0, peaks[0], peaks[0] + peaks[1], peaks[0], peaks[0] + peaks[3]])[stacks]

        done = np.append(0.0, np.cumsum(work[self.sequence]))
        ends = np.flatnonzero(roots[self.sequence]) + 1
        edges = np.unique(np.r_[0, ends[np.flatnonzero(np.diff(done[ends] // (limit / 2)))], lows]).tolist()
        self.subtrees = sorted(map(Job, edges, edges[1:]), key=lambda job: done[job.first] - done[job.last])
        large = (work > 2 * _LEAST_JOB) & (fronts.widths + fronts.borders > 2 * BLOCK)
        self._large = set((lows + np.flatnonzero(large[self.sequence[lows:]])).tolist())
        breaks = (lows + np.flatnonzero(np.diff(done[lows:] // LARGEST_JOB))).tolist()
        self._edges = sorted({lows, count, *breaks, *self._large, *(at + 1 for at in self._large)})

    def room(self, threads: int) -> int:
        """The upper fronts take over what the threads had for their subtrees."""
        return self._apart + max(self._upper_room, min(threads, len(self.subtrees)) * self.private_room)

    def rounds(self) -> Iterator[list[Job]]:
        """The jobs of one round may run at once."""
        yield self.subtrees
        for first, last in pairwise(self._edges):
            yield from self._by_blocks(first) if first in self._large else [[Job(first, last)]]

    def _by_blocks(self, at: int) -> Iterator[list[Job]]:
        width = int(self._widths[self.sequence[at]])
        height = width + int(self._borders[self.sequence[at]])
        yield [Job(at, at + 1, True, *columns, 0, 0) for columns in _blocks(0, width)]
        for left, right in _blocks(0, width):
            yield [Job(at, at + 1, False, left, right, left, right)]
            yield [Job(at, at + 1, False, left, right, *rows) for rows in _blocks(right, height)]
        yield [Job(at, at + 1, True, *columns) for columns in _blocks(width, height)]


def _blocks(first: int, last: int) -> list[tuple[int, int]]:
    return [(start, min(start + BLOCK, last)) for start in range(first, last, BLOCK)]


@jit_late
def _survey(parents: Any, work: Any, sides: Any) -> None:
    """Add up the work of each subtree, and find whether its depth is odd."""
    for front in range(parents.size):
        work[parents[front]] += work[front]
    for front in range(parents.size - 1, -1, -1):
        sides[front] = 1 - sides[parents[front]]


@jit_late
def _stack(
    child_starts: Any, children: Any, sizes: Any, stacks: Any, tops: Any, peaks: Any, offsets: Any
) -> None:
    for front in range(sizes.size):
        stack = stacks[front]
        offsets[front] = tops[stack]
        tops[stack] += sizes[front]
        peaks[stack] = max(peaks[stack], tops[stack])
        for c in range(child_starts[front], child_starts[front + 1]):
            if stacks[children[c]] > 0:
                tops[stacks[children[c]]] -= sizes[children[c]]
