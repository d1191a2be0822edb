"""The sparse matrix behind a Jacobian that is given as an operator, so that factors can take it in."""

import math

import numpy as np

from ..arrays import Vector
from ..linalg.recovery import Recovered, allowance, look_at, recover_jacobian
from ..linalg.stopwatch import Task, timed
from .slopes import Slopes

_MOST_PRODUCTS = 1000  # for a search. One step with so many rows unpreconditioned takes as many.


class Entries:
    """One search, and then a few products at each point. After a failure, never again."""

    def __init__(self) -> None:
        self._found: Recovered | None = None
        self._has_searched = False

    @timed(Task.RECOVERY)
    def read(self, slopes: Slopes, size: int, precision: float) -> None:
        def forwards(probes: Vector) -> Vector:
            return np.array([slopes.product(probe) for probe in probes]).reshape(-1, slopes.rows)

        def backwards(probes: Vector) -> Vector:
            return np.array([slopes.transposed(probe) for probe in probes]).reshape(-1, size)

        shape, found = (slopes.rows, size), self._found
        if not self._has_searched:
            self._has_searched, look = True, look_at(forwards, shape, precision, symmetric=False)
            if look.products <= _MOST_PRODUCTS and look.entries_per_row < math.sqrt(size):
                terms = precision, *allowance(look.products, None, max(shape))
                found = recover_jacobian(forwards, shape, *terms, transposed=backwards, look=look)
        if found is not None and not found.unexplained:
            terms = found.precision, *allowance(found.refresh_products(transposed=True), None, max(shape))
            found = found.refresh(forwards, *terms, transposed=backwards)
        self._found = None if found is None or found.unexplained else found
        if self._found is not None:
            slopes.matrix = self._found.matrix.copy()
