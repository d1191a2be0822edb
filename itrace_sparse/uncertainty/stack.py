"""A growing set of orthonormal vectors."""

import numpy as np

from ..arrays import Vector
from ..linalg.operators import Product
from ..linalg.space import VectorSpace

_STEP = 16  # rows
_MOST_PASSES = 3
_COLUMNS_AT_ONCE = 4096


class Stack:
    """One array that grows in place, so that no second copy is ever held. `rows` is valid until it grows."""

    def __init__(self, space: VectorSpace, metric: Product) -> None:
        self._space, self._metric, self._room, self.count = space, metric, np.empty((0, space.size)), 0

    @property
    def rows(self) -> Vector:
        return self._room[: self.count]

    def push(self, vector: Vector) -> None:
        if self.count == len(self._room):
            self._room.resize((self.count + _STEP, self._space.size), refcheck=False)
        self._room[self.count] = vector
        self.count += 1

    def orthogonalise(self, vector: Vector) -> tuple[float, Vector, Vector]:
        """In place. Returns the norm of what is left, its image under the metric, and the shares removed."""
        space, removed = self._space, np.zeros(self.count)
        square = space.dot(vector, image := self._metric(vector))
        for _ in range(_MOST_PASSES if self.count else 0):
            removed += (shares := space.project([self.rows], image))
            space.accumulate(vector, -shares, [self.rows])
            before, square = square, space.dot(vector, image := self._metric(vector))
            if square > before / 4:  # little has cancelled
                break
        return max(square, 0.0) ** 0.5, image, removed

    def into_combinations(self, weights: Vector) -> Vector:
        """weightsᵀ · the leading rows, in this stack's memory, which it gives up."""
        room, count = self._room, weights.shape[1]
        for first in range(0, room.shape[1], _COLUMNS_AT_ONCE):
            some = slice(first, first + _COLUMNS_AT_ONCE)
            room[:count, some] = weights.T @ room[: len(weights), some]
        room.resize((count, room.shape[1]), refcheck=False)
        self._room, self.count = np.empty((0, room.shape[1])), 0
        return room
