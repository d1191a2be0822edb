"""Sparse matrices of small dense blocks, with threaded products."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Vector
from ...linalg.sparse import Rows
from ...linalg.threads import Team, with_scratch
from . import block_kernels as kernels
from . import coarsening, node_kernels

# Products are made in pieces of this many entries, which stay in the cache.
_PIECE = 2**16


class Blocks(NamedTuple):
    """Compressed rows of blocks. `height` and `width` are tuples as long as a block's sides."""

    starts: Any
    columns: Any
    values: Any
    height: tuple[int, ...]
    width: tuple[int, ...]

    @classmethod
    def gather(cls, matrix: Rows, block: int, order: Any, team: Team) -> "Blocks":
        """A copy with its nodes in the given order, in which every node has a diagonal block."""
        nodes, side, work = order.size, (0,) * block, len(matrix.values)
        rank, starts = np.empty_like(order), np.zeros(nodes + 1, np.uint32)
        rank[order] = np.arange(nodes, dtype=order.dtype)
        count_blocks, gather = (
            with_scratch(kernel, nodes, np.uint32)
            for kernel in (node_kernels.count_blocks, node_kernels.gather)
        )
        team.run(count_blocks, nodes, matrix.starts, matrix.columns, side, order, starts, work=work)
        count = int(np.cumsum(starts, out=starts)[-1])
        blocks = cls(starts, np.empty(count, np.uint32), np.zeros(count * block**2), side, side)
        team.run(gather, nodes, *matrix, side, order, rank, *blocks[:3], work=work)
        return blocks

    @property
    def nodes(self) -> int:
        return len(self.starts) - 1

    @property
    def size(self) -> int:
        return self.nodes * len(self.height)

    @property
    def area(self) -> int:
        return len(self.height) * len(self.width)

    def astype(self, dtype: Any) -> "Blocks":
        return self._replace(values=self.values.astype(dtype, copy=False))

    def multiply(self, team: Team, u: Vector, out: Vector, *, add: bool = False) -> None:
        team.run(kernels.multiply, self.nodes, *self, u, out, add, work=len(self.values) // 3)

    def transpose(self, nodes: int, team: Team) -> "Blocks":
        """`nodes` is the number of columns of blocks."""
        count, values = len(self.columns), np.empty_like(self.values)
        starts, columns, sources = coarsening.transpose(
            Rows(self.starts, self.columns, np.arange(count, dtype=np.float64)), nodes
        )
        places = np.arange(self.area, dtype=np.uint32).reshape(len(self.width), -1).T.ravel()
        team.run(kernels.transpose, count, sources, self.values, places, values, work=len(values))
        return Blocks(starts, columns, values, self.width, self.height)

    def dense(self) -> Any:
        """Of a square matrix."""
        side = len(self.height)
        dense = np.zeros((self.nodes, side, self.nodes, side))
        rows = np.repeat(np.arange(self.nodes), np.diff(self.starts))
        dense[rows, :, self.columns, :] = self.values.reshape(-1, side, side).transpose(0, 2, 1)
        return dense.reshape(self.size, self.size)


class _Multiplier:
    """Multiplies rows by one matrix, into a buffer that each piece overwrites."""

    def __init__(self, height: tuple[int, ...], right: Blocks, nodes: int) -> None:
        self._height, self._right, self._slots = height, right, np.zeros(nodes, np.uint32)
        self._area = len(height) * len(right.width)
        self._reserve(_PIECE // self._area + 1)

    def _reserve(self, room: int) -> None:
        self._out = np.empty(room, np.uint32), np.empty(room * self._area)

    def pieces(self, left: Blocks, start: int, stop: int) -> Iterator[Blocks]:
        right, starts = self._right, np.zeros(stop - start + 1, np.uint32)
        while start < stop:
            columns, values = self._out
            following, count = kernels.product(
                start, stop, starts[1:], columns, values, *left[:3], *right[:3], self._height, *right[3:],
                self._slots,
            )  # fmt: skip
            if following == start:
                self._reserve(2 * columns.size)
                continue
            ends = np.cumsum(starts[: following - start + 1], dtype=np.uint32)
            yield Blocks(ends, columns[:count], values[: count * self._area], self._height, right.width)
            start = following


def product(team: Team, left: Blocks, *factors: tuple[Blocks, int], most: float = math.inf) -> Blocks:
    """left × each factor in turn, given with its number of columns. No partial product is ever whole.

    Raises `Fill.Overflow` beyond `most` entries.
    """
    fill = coarsening.Fill(team, most)

    def rows(start: int, stop: int) -> list[tuple[Any, Any, Any]]:
        def through(piece: Blocks, start: int, stop: int, depth: int) -> Iterator[Blocks]:
            for result in multipliers[depth].pieces(piece, start, stop):
                if depth + 1 < len(factors):
                    yield from through(result, 0, result.nodes, depth + 1)
                else:
                    fill.add(len(result.values))
                    yield result

        multipliers = [_Multiplier(left.height, *factor) for factor in factors]
        return [(np.diff(p.starts), p.columns.copy(), p.values.copy()) for p in through(left, start, stop, 0)]

    pieces = itertools.chain(*team.run(rows, left.nodes, work=len(left.values)))
    return Blocks(*coarsening.join([Rows(*piece) for piece in pieces]), left.height, factors[-1][0].width)
