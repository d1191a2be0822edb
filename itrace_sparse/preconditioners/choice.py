"""From the option to a preconditioner, and those that only wrap what the user gave."""

from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ..linalg.metric import InnerProduct
from ..linalg.operators import Adapter, is_matrix
from ..linalg.space import VectorSpace
from ..objectives.oracle import Oracle
from .amg import AMG
from .base import Preconditioner
from .matrices import Jacobi, Multigrid


class MetricInverse(Preconditioner):
    role = "metric"

    def __init__(self, metric: InnerProduct) -> None:
        super().__init__(metric.space)
        self._metric = metric

    def _build(self, x: Vector, multiplier: float) -> None:
        pass

    def _apply(self, residual: Vector, out: Vector) -> None:
        self.space.copy(out, self._metric.solve(residual))


class UserOperator(Preconditioner):
    def __init__(self, space: VectorSpace, operator: Any) -> None:
        super().__init__(space)
        adapter = Adapter(space, "the preconditioner")
        self._update = getattr(operator, "update", None) if not is_matrix(operator) else None
        if self._update is not None:  # each update may bind a new matvec
            self._product = adapter.function(lambda residual: operator.matvec(residual))
        elif callable(operator) and not hasattr(operator, "matvec"):
            self._product = adapter.function(operator)
        else:
            self._product = adapter.product(adapter.normalise(operator))
        self.follows_x = self.follows_multiplier = self._update is not None

    def _build(self, x: Vector, multiplier: float) -> None:
        if self._update is not None:
            self._update(x.copy(), multiplier)

    def _apply(self, residual: Vector, out: Vector) -> None:
        self.space.copy(out, self._product(residual))


def preconditioner_for(choice: Any, oracle: Oracle, metric: InnerProduct) -> Preconditioner | None:
    """Understand the `preconditioner` option."""
    if choice is None:
        return None
    if isinstance(choice, AMG):
        return Multigrid(oracle, metric, choice.matrix)
    if not isinstance(choice, str):
        if isinstance(choice, np.ndarray) and choice.ndim == 1:
            choice = scipy.sparse.diags_array(choice)
        return UserOperator(oracle.space, choice)
    if choice not in ("amg", "jacobi"):
        raise ValueError(f"preconditioner must be 'amg', 'jacobi', AMG(A) or an operator, not {choice!r}.")
    return (Multigrid if choice == "amg" else Jacobi)(oracle, metric, None)
