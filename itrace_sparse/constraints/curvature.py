"""Σ vᵢ∇²cᵢ at the iterate, over the nonlinear constraints."""

from typing import Any

from ..arrays import Vector
from ..linalg.operators import Adapter, Product, is_matrix
from ..linalg.stopwatch import Task, timed
from ..status import EvaluationError, Status, Stop
from .lagrangian import Lagrangian


class Curvature:
    """For one point and one set of multipliers."""

    @timed(Task.CONSTRAINTS)
    def __init__(self, oracle: Lagrangian, multipliers: Vector) -> None:
        self._oracle, self._multipliers, self._space = oracle, multipliers, oracle.space
        self.matrices: list[Any] = []
        self.precision = 0.0  # of the products that are differences
        self._of_matrices: list[Product] = []
        self._of_operators: dict[int, Product] = {}
        self._by_differences: list[Product] = []
        rows, point = oracle.rows, oracle.point
        for index, (block, part) in enumerate(zip(rows.blocks, rows.parts, strict=True)):
            if block.is_linear or self._space.everywhere(not multipliers[part].any()):
                continue
            if block.constraint.hess is not None:
                self._ask(index)
                continue
            oracle.objective.forget_hessian()
            if not block.is_flat(point.x, point.values[part], oracle.sums[part]):
                slopes = oracle.jacobian().slopes[index]
                self._by_differences.append(block.differenced_curvature(point.x, multipliers[part], slopes))
                self.precision = max(self.precision, block.curvature_precision)
        self._visit = oracle.visits

    def _ask(self, index: int) -> None:
        oracle = self._oracle
        block, part = oracle.rows.blocks[index], oracle.rows.parts[index]
        adapter = Adapter(self._space, f"the hess of {block.name}")
        oracle.come_back()
        try:
            given = block.curvature(oracle.point.x, self._multipliers[part], adapter)
        except EvaluationError as error:
            raise Stop(Status.BAD_HESSIAN, f"of {block.name} could not be evaluated: {error}") from None
        if self._space.everywhere(is_matrix(given)) and index not in self._of_operators:
            self.matrices.append(given.copy())
            self._of_matrices.append(adapter.product(self.matrices[-1]))
        else:
            self._of_operators[index] = adapter.product(given)

    @property
    def is_explicit(self) -> bool:
        return not (self._of_operators or self._by_differences)

    @property
    def moves(self) -> bool:
        """Whether a product calls the constraints at another point."""
        return bool(self._by_differences)

    def add_product(self, out: Vector, u: Vector) -> None:
        if self._of_operators:
            self._oracle.come_back()
            if self._visit != self._oracle.visits:
                for index in self._of_operators:
                    self._ask(index)
                self._visit = self._oracle.visits
        for product in (*self._of_matrices, *self._of_operators.values(), *self._by_differences):
            out += product(u)
