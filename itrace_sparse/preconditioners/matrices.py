"""Preconditioners built on a sparse matrix."""

from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.metric import InnerProduct
from ..linalg.sparse import as_symmetric_csr
from ..objectives.oracle import Oracle
from ..status import Status, Stop
from .amg import Hierarchy
from .base import Preconditioner


class _FromMatrix(Preconditioner):
    """Built on A + λM, where A is given, a function of x, or the Hessian."""

    follows_multiplier = True

    def __init__(self, oracle: Oracle, metric: InnerProduct, source: Any) -> None:
        super().__init__(oracle.space)
        self._oracle, self._metric, self._source = oracle, metric, source
        self.follows_x = source is None or callable(source)

    def _shifted_matrix(self, x: Vector, multiplier: float) -> Any:
        if self._source is not None:
            matrix = self._source(x.copy()) if callable(self._source) else self._source
            matrix = as_symmetric_csr(matrix, self.space.size, "The matrix given to AMG")
        elif (hessian := self._oracle.hessian_matrix()) is not None:
            matrix = as_symmetric_csr(hessian, self.space.size, "The Hessian")
        else:
            raise TypeError(
                "preconditioner='amg' and 'jacobi' need hess to return a sparse matrix, not just products. "
                "Pass AMG(A) with a sparse approximation A of the Hessian, or an operator of your own."
            )
        if not np.isfinite(matrix.data).all():
            if self._source is None:
                raise Stop(Status.BAD_HESSIAN, "is not finite")
            raise Stop(Status.BAD_PRECONDITIONER, "matrix given to AMG")
        return matrix + multiplier * self._metric.matrix() if multiplier > 0 else matrix


class Multigrid(_FromMatrix):
    build_cost = 20

    def _build(self, x: Vector, multiplier: float) -> None:
        self._hierarchy: Hierarchy | None = None  # never two at once
        self._hierarchy = Hierarchy(self._shifted_matrix(x, multiplier), self.space.team)

    def _apply(self, residual: Vector, out: Vector) -> None:
        assert self._hierarchy is not None
        self._hierarchy.cycle(residual, out)


class Jacobi(_FromMatrix):
    build_cost = 4

    def _build(self, x: Vector, multiplier: float) -> None:
        matrix = self._shifted_matrix(x, multiplier)
        # No entry of a definite matrix exceeds the geometric mean of its two diagonal entries. Where
        # the diagonal is far too small for its row, the row's size is the better guide.
        diagonal = np.abs(matrix.diagonal())
        rows = np.asarray(abs(matrix).sum(axis=1)).ravel()
        diagonal = np.where(diagonal > 1e-8 * rows, diagonal, rows)
        self._inverse = 1 / np.where(diagonal > 0, diagonal, diagonal.max(initial=0.0) or 1.0)

    def _apply(self, residual: Vector, out: Vector) -> None:
        self.space.multiply(out, self._inverse, residual)
