"""Approximate inverses of H + λM, and when they are worth building again."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ..status import Status, Stop
from .amg import AMG, Hierarchy
from .metric import InnerProduct
from .operators import Adapter, is_matrix
from .space import VectorSpace
from .sparse import as_symmetric_csr

if TYPE_CHECKING:
    from ..boundary import Boundary

_MULTIPLIER_WINDOW = 10.0
# Even a fresh preconditioner is applied a few times at each point.
_EXPECTED_APPLICATIONS = 4


class Preconditioner(ABC):
    """One solve's preconditioner.

    A stale one is rebuilt once its surplus applications have cost as much as a rebuild, which at worst
    doubles the time. The rule counts applications and never reads the clock, so runs are repeatable.
    """

    role = "preconditioner"
    follows_x = False
    follows_multiplier = False
    build_cost = 0  # in applications

    def __init__(self, space: VectorSpace) -> None:
        self.space = space
        self.point: Vector | None = None  # where it was built
        self.multiplier = 0.0
        self.surplus = 0
        self._visited: Vector | None = None
        self._applications = 0  # at the point visited

    @property
    def built(self) -> bool:
        return self.point is not None

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        if x is not self._visited:
            self._visited, self._applications = x, 0
        if not self.built:
            return True
        low, high = sorted((multiplier, self.multiplier))
        shifted = self.follows_multiplier and high > _MULTIPLIER_WINDOW * low
        return (shifted or (self.follows_x and x is not self.point)) and self.surplus >= self.build_cost

    def rebuild(self, x: Vector, multiplier: float) -> None:
        with self.space.together():
            self._build(x, multiplier)
        self.point, self.multiplier, self.surplus = x, multiplier, 0

    def snapshot(self) -> dict[str, Any]:
        """What `restore` needs to build the same operator again."""
        if self.point is None:
            return {}
        return {"multiplier": self.multiplier, "surplus": self.surplus} | (
            {"point": self.point} if self.follows_x else {}
        )

    def restore(self, x: Vector, saved: dict[str, Any]) -> None:
        """x is the saved point, at which the problem has been evaluated, or without one any vector."""
        self.rebuild(x, saved["multiplier"])
        self.surplus = saved["surplus"]

    def apply(self, residual: Vector, out: Vector) -> None:
        self._applications += 1
        self.surplus += self._applications > _EXPECTED_APPLICATIONS
        self._apply(residual, out)

    @abstractmethod
    def _build(self, x: Vector, multiplier: float) -> None: ...

    @abstractmethod
    def _apply(self, residual: Vector, out: Vector) -> None: ...


class MetricInverse(Preconditioner):
    role = "metric"

    def __init__(self, metric: InnerProduct) -> None:
        super().__init__(metric.space)
        self._metric = metric

    def _build(self, x: Vector, multiplier: float) -> None:
        pass

    def _apply(self, residual: Vector, out: Vector) -> None:
        self.space.copy(out, self._metric.solve(residual))


class _UserOperator(Preconditioner):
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


class _FromMatrix(Preconditioner):
    """Built on A + λM, where A is given, a function of x, or the Hessian."""

    follows_multiplier = True

    def __init__(self, boundary: "Boundary", metric: InnerProduct, source: Any) -> None:
        super().__init__(boundary.space)
        self._boundary, self._metric, self._source = boundary, metric, source
        self.follows_x = source is None or callable(source)

    def _shifted_matrix(self, x: Vector, multiplier: float) -> Any:
        if self._source is not None:
            matrix = self._source(x.copy()) if callable(self._source) else self._source
            matrix = as_symmetric_csr(matrix, self.space.size, "The matrix given to AMG")
        elif (hessian := self._boundary.hessian_matrix()) is not None:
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


class _Multigrid(_FromMatrix):
    build_cost = 20

    def _build(self, x: Vector, multiplier: float) -> None:
        self._hierarchy: Hierarchy | None = None  # never two at once
        self._hierarchy = Hierarchy(self._shifted_matrix(x, multiplier), self.space.team)

    def _apply(self, residual: Vector, out: Vector) -> None:
        assert self._hierarchy is not None
        self._hierarchy.cycle(residual, out)


class _Jacobi(_FromMatrix):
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


def preconditioner_for(choice: Any, boundary: "Boundary", metric: InnerProduct) -> Preconditioner | None:
    """Understand the `preconditioner` option."""
    if choice is None:
        return None
    if isinstance(choice, AMG):
        return _Multigrid(boundary, metric, choice.matrix)
    if not isinstance(choice, str):
        if isinstance(choice, np.ndarray) and choice.ndim == 1:
            choice = scipy.sparse.diags_array(choice)
        return _UserOperator(boundary.space, choice)
    if choice not in ("amg", "jacobi"):
        raise ValueError(f"preconditioner must be 'amg', 'jacobi', AMG(A) or an operator, not {choice!r}.")
    return (_Multigrid if choice == "amg" else _Jacobi)(boundary, metric, None)
