"""Storage for basis vectors."""

import numpy as np

from ..arrays import Vector

_SPARES = 3  # a three-term recurrence never looks further back


class Basis:
    """The first `kept` vectors of a sequence, at most `capacity`, and its latest three.

    Memory is taken in blocks as the sequence grows, and serves again for the next sequence.
    """

    def __init__(self, size: int, capacity: int) -> None:
        self._capacity = self.kept = capacity
        self._size = size
        self._block_rows = min(max(2**19 // max(size, 1), 8), 256)
        self._blocks: list[Vector] = []
        self._rows: list[Vector] = []
        self._spares: dict[tuple[int, bool], Vector] = {}

    def vector(self, index: int, replay: bool = False) -> Vector:
        """Where vector `index` lives. A replay has spares of its own, to leave the latest three intact."""
        if index >= self.kept:
            key = (index % _SPARES, replay)
            if key not in self._spares:
                self._spares[key] = np.empty(self._size)
            return self._spares[key]
        if index == len(self._rows):
            block, row = divmod(index, self._block_rows)
            if row == 0:
                self._blocks.append(np.empty((min(self._block_rows, self._capacity - index), self._size)))
            self._rows.append(self._blocks[block][row])
        return self._rows[index]

    def first(self, count: int) -> list[Vector]:
        """The first `count` vectors, as the rows of a few matrices."""
        full, rest = divmod(count, self._block_rows)
        return [*self._blocks[:full], self._blocks[full][:rest]] if rest else self._blocks[:full]
