"""A sparse Jacobian from an operator, for the model of a fit. The gradient still comes from the operator."""

from typing import Any

from ..arrays import Vector
from ..linalg.recovery import Look, Recovered, allowance, look_at, recover_jacobian
from ..linalg.sparse import from_entries, saved_entries
from ..linalg.stopwatch import Task, timed
from ..objectives.jacobians import OperatorJacobian, SparseJacobian
from ..objectives.oracle import Oracle
from ..state import Section


class JacobianRecovery:
    def __init__(self, oracle: Oracle, max_memory: float | None) -> None:
        self._oracle, self._max_memory = oracle, max_memory
        self._recovered: Recovered | None = None
        self._last: SparseJacobian | None = None
        self._precision = 0.0  # of the products, as measured

    def _products(self, operator: OperatorJacobian, transposed: bool = False) -> Any:
        def products(probes: Vector) -> Vector:
            return self._oracle.counted_product(
                lambda block: operator.products(block, transposed), probes, len(probes)
            )

        return products

    def _terms(self, operator: OperatorJacobian, price: float) -> tuple[float, float, float]:
        oracle = self._oracle
        precision = max(self._precision, oracle.gradient_precision)
        return precision, *allowance(price, self._max_memory, max(operator.matrix.shape))

    @timed(Task.RECOVERY)
    def look(self, operator: OperatorJacobian) -> Look:
        return look_at(
            self._products(operator), operator.matrix.shape, self._terms(operator, 0.0)[0], symmetric=False
        )

    @timed(Task.RECOVERY)
    def find(self, operator: OperatorJacobian, look: Look) -> None:
        self._take(
            recover_jacobian(
                self._products(operator), operator.matrix.shape, *self._terms(operator, look.products),
                transposed=self._products(operator, True), look=look,
            )
        )  # fmt: skip

    def _take(self, found: Recovered | None) -> None:
        """Each is checked along a fresh direction, and is of use only if that confirms every row."""
        self._recovered = found if found is not None and not found.unexplained else None
        self._precision = found.precision if found else self._precision

    @timed(Task.RECOVERY)
    def read(self, operator: OperatorJacobian, constant: bool) -> SparseJacobian | None:
        """Its entries, on the pattern that was found or a larger one. After a failure, never again."""
        if constant and self._last is not None:
            return self._last
        if (known := self._recovered) is not None:
            terms = self._terms(operator, known.refresh_products(transposed=True))
            self._take(
                known.refresh(self._products(operator), *terms, transposed=self._products(operator, True))
            )
        if self._recovered is None:
            return None
        self._last = SparseJacobian(self._recovered.matrix, self._last, self._oracle.space.team)
        return self._last

    def snapshot(self) -> Section:
        if self._recovered is None:
            return {}
        return saved_entries(self._recovered.matrix) | {"recovered_precision": self._precision}

    def restore(self, saved: Section) -> None:
        if "recovered_precision" in saved:
            self._recovered = Recovered(from_entries(saved, self._oracle.space.size), symmetric=False)
            self._precision = saved["recovered_precision"]
