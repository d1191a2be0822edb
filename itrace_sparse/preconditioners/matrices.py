"""Preconditioners built on a sparse matrix."""

from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.metric import InnerProduct
from ..linalg.operators import Adapter
from ..linalg.sparse import as_symmetric_csr
from ..objectives.oracle import Oracle
from ..status import Status, Stop
from .amg import Hierarchy
from .amg.floating import BALANCED, Deflation, Floating
from .amg.hierarchy import narrow
from .base import Preconditioner

# Relative sizes that count as zero: of a load's sum, and of a product made from differences.
_CONSISTENT, _DIFFERENCE_ERROR = 1e-6, 1e-7


class _FromMatrix(Preconditioner):
    """Built on A + λM, where A is given, a function of x, or the Hessian."""

    follows_multiplier = True

    def __init__(self, oracle: Oracle, metric: InnerProduct, source: Any) -> None:
        super().__init__(oracle.space)
        self._oracle, self._metric, self._source = oracle, metric, source
        self.follows_x = source is None or callable(source)

    def _matrix(self, x: Vector) -> Any:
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
        return matrix

    def _shifted(self, matrix: Any, multiplier: float) -> Any:
        return matrix + multiplier * self._metric.matrix() if multiplier > 0 else matrix


class Multigrid(_FromMatrix):
    build_cost = 20
    _deflates: bool | None = None  # whether f may be flat along a floating part; None before the first look

    def snapshot(self) -> dict[str, Any]:
        return super().snapshot() | ({} if self._deflates is None else {"deflates": self._deflates})

    def restore(self, x: Vector, saved: dict[str, Any]) -> None:
        self._deflates = saved.get("deflates")
        super().restore(x, saved)

    def _build(self, x: Vector, multiplier: float) -> None:
        self._hierarchy: Hierarchy | None = None  # never two at once
        matrix, team = self._matrix(x), self.space.team
        self._hierarchy = Hierarchy(self._shifted(matrix, multiplier), team)
        self._floating = Floating.find(narrow(matrix), team) if multiplier > 0 else self._hierarchy.floating
        self._deflation: Deflation | None = None
        self._examined = False

    def _apply(self, residual: Vector, out: Vector) -> None:
        assert self._hierarchy is not None
        if self._applications == 1 or not self._examined:
            self._deflation, self._examined = self._find_deflation(residual), True
        if self._deflation is None:
            self._hierarchy.cycle(residual, out)
        else:
            self._deflation.cycle(self._hierarchy.cycle, residual, out)

    def _find_deflation(self, residual: Vector) -> Deflation | None:
        """Ask whether f shares the matrix's null space. Often another of its terms holds the constants."""
        floating, space, oracle = self._floating, self.space, self._oracle
        if floating is None or self._deflates is False or space.distributed:
            return None
        hessian = oracle.hessian_matrix()
        product = oracle.product if hessian is None else Adapter(space, "the Hessian").product(hessian)
        # Unequal constants, so that a coupling between the parts does not cancel.
        constants = floating.spread(np.linspace(1, 2, floating.pins.size))
        bending = floating.sums(np.abs(product(constants)))
        error = BALANCED if oracle.symmetric else _DIFFERENCE_ERROR
        flat = bending <= error * floating.sums(np.abs(product(space.random(0))))
        if self._deflates is None:  # the first gradient is well above rounding, so a slope in it is real
            flat &= np.abs(floating.sums(residual)) @ flat <= _CONSISTENT * np.abs(residual).sum()
        self._deflates = bool(flat.any())
        weights = self._metric.apply(np.ones(space.size)).copy()
        return (
            Deflation(floating, flat, weights)
            if self._deflates and (floating.sums(weights) > 0).all()
            else None
        )


class Jacobi(_FromMatrix):
    build_cost = 4

    def _build(self, x: Vector, multiplier: float) -> None:
        matrix = self._shifted(self._matrix(x), multiplier)
        # No entry of a definite matrix exceeds the geometric mean of its two diagonal entries. Where
        # the diagonal is far too small for its row, the row's size is the better guide.
        diagonal = np.abs(matrix.diagonal())
        rows = np.asarray(abs(matrix).sum(axis=1)).ravel()
        diagonal = np.where(diagonal > 1e-8 * rows, diagonal, rows)
        self._inverse = 1 / np.where(diagonal > 0, diagonal, diagonal.max(initial=0.0) or 1.0)

    def _apply(self, residual: Vector, out: Vector) -> None:
        self.space.multiply(out, self._inverse, residual)
