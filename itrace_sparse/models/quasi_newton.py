"""scipy's dense quasi-Newton matrices."""

from typing import Any

import numpy as np

from ..arrays import Vector
from ..objectives.oracle import Oracle
from .base import Model


class QuasiNewton(Model):
    may_be_sparse = False

    def __init__(self, oracle: Oracle, update: Any) -> None:
        super().__init__(oracle)
        if self.space.distributed:
            raise ValueError("A HessianUpdateStrategy cannot be used with comm. Use hess='2-point'.")
        update.initialize(self.space.size, "hess")
        self._update, self._moved = update, False

    def move_to(self, x: Vector, value: float, gradient: Vector) -> None:
        # scipy warns of an unchanged gradient, and then skips the update.
        if self._moved and (gradient != self._gradient).any():
            self._update.update(x - self.x, gradient - self._gradient)
        super().move_to(x, value, gradient)
        self._moved = True

    def matrix(self) -> Any:
        return np.asarray(self._update.get_matrix(), dtype=np.float64)

    def _product(self, u: Vector) -> Vector:
        return np.ascontiguousarray(self._update.dot(u.copy()), dtype=np.float64)
