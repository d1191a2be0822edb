"""What a preconditioner is built on: the model without its dense rows, which would fill the matrix."""

from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ..linalg.stopwatch import Task, timed
from ..models.base import Model
from ..models.gauss_newton import GaussNewton
from .model import Augmented
from .slopes import FEW_ROWS

_FILL, _LEAST_FILL = 100, 250_000  # the entries that JᵀJ may have: for each unknown, and in any case
_MOST_DENSE_ROWS = 100  # each costs an application of the preconditioner at every step
_TRACE = 1e-30  # of its penalty, which keeps an inactive row in the pattern that has been analysed


class SparsePart(Model):
    def __init__(self, model: Augmented) -> None:
        super().__init__(model.oracle.objective)
        self.whole, self._lagrangian, self._version = model, model.oracle, -1
        self._normal: tuple[Any, Vector, Any] | None = None  # slopes, weights, and their matrix
        self._sorted: Any = None

    @property
    def x(self) -> Vector:  # type: ignore[override]
        """Another object whenever the matrix may have changed, which is how preconditioners tell."""
        return self._current()._x

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        return self.whole.symmetric

    @property
    def precision(self) -> float:
        return self.whole.precision

    @property
    def may_be_sparse(self) -> bool:  # type: ignore[override]
        return self.whole.objective.may_be_sparse

    def _current(self) -> "SparsePart":
        if self._version != self.whole.version:
            self._version, self._x = self.whole.version, self.whole.x[:]
            self._matrix, self._assembled = None, False
            self._sort_rows()
        return self

    def _sort_rows(self) -> None:
        """Into those that join the matrix, those for Woodbury's formula, and the rest."""
        rows, space, all_slopes = self._lagrangian.rows, self.space, self._lagrangian.point.jacobian.slopes
        if self._sorted == all_slopes:
            return
        self._sorted = all_slopes
        known = rows.spread([space.everywhere(slopes.matrix is not None) for slopes in all_slopes])
        local = rows.spread([block.split or not space.distributed for block in rows.blocks])
        lengths = np.concatenate([np.zeros(s.rows) if s.matrix is None else s.lengths for s in all_slopes])
        few = rows.count <= FEW_ROWS and (space.distributed or space.size**2 > _LEAST_FILL)
        self._joins = (
            known & local & (space.distributed or not few) & _affordable(lengths * local, space.size)
        )
        self.is_dense = known & ~self._joins & (~local | (not space.distributed))
        self._couples = not space.everywhere(not (lengths[self._joins] > 1).any())

    @property
    def joins(self) -> Any:
        return self._current()._joins

    @property
    def couples(self) -> bool:
        """Whether some row of the matrix has several unknowns."""
        return self._current()._couples

    def dense_rows(self) -> Vector:
        """Those that are active, each times the root of its penalty. If they are too many, none."""
        rows, stiffness = self._lagrangian.rows, self.whole.stiffness
        chosen = self._current().is_dense & (stiffness > 0)
        found = [np.zeros((0, self.space.size))]
        if np.count_nonzero(chosen) <= _MOST_DENSE_ROWS:
            for slopes, part in zip(self._sorted, rows.parts, strict=True):
                if chosen[part].any():
                    matrix = slopes.matrix[np.flatnonzero(chosen[part])]
                    matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
                    found.append(matrix * np.sqrt(stiffness[part][chosen[part], np.newaxis]))
        return np.vstack(found)

    def product(self, u: Vector) -> Vector:
        return self.whole.product_with(self.whole.stiffness * ~self._current().is_dense, u)

    _product = product

    def as_given(self) -> Any:
        return self.whole.objective.as_given() if (matrix := self.matrix()) is None else matrix

    @timed(Task.SET_UP)
    def matrix(self) -> Any:
        """It leaves out curvature that is known by its products alone."""
        if not self._current()._assembled:
            own = self._objective_matrix()
            if own is not None and self.space.everywhere(not (added := self.added())):
                return own  # the user's storage, which is not ours to keep
            self._matrix, self._assembled = None if own is None else _sum(own, added), True
        return self._matrix

    def plus(self, matrix: Any) -> Any:
        """A matrix like the objective's Hessian, with the sparse rows added."""
        normal = self._current()._normal_matrix()
        return matrix if normal is None else _sum(matrix, [normal])

    def added(self) -> list[Any]:
        normal = self._normal_matrix()
        return self.whole.curvature.matrices + ([] if normal is None else [normal])

    def _objective_matrix(self) -> Any:
        objective, size = self.whole.objective, self.space.size
        if self._lagrangian.is_restoring:
            return scipy.sparse.csr_array((size, size))
        if not isinstance(objective, GaussNewton):
            return objective.matrix()
        if not objective.point.jacobian.explicit:
            return None
        jacobian = scipy.sparse.csr_array(objective.point.jacobian.matrix)
        weights = objective.point.row_weights
        kept = _affordable(np.diff(jacobian.indptr), size, 30 * jacobian.nnz)
        return _normal(jacobian, kept * (1.0 if weights is None else weights))

    def _normal_matrix(self) -> Any:
        if not self.joins.any():
            return None
        terms = self._lagrangian.terms
        assert terms is not None
        weights = (
            self.joins * np.where(self._lagrangian.pull.active, 1.0, _TRACE) / terms.scales / terms.scales
        )
        last = self._normal
        if last is None or last[0] != self._sorted or not np.array_equal(last[1], weights):
            parts = [
                _normal(scipy.sparse.csr_array(slopes.matrix), weights[part])
                for slopes, part in zip(self._sorted, self._lagrangian.rows.parts, strict=True)
                if weights[part].any()
            ]
            self._normal = last = self._sorted, weights, sum(parts[1:], parts[0])
        return terms.stiffness * last[2]


def _affordable(lengths: Any, size: int, allowed: float = 0.0) -> Any:
    """The rows whose outer products fit, the shortest first."""
    allowed = max(allowed, _FILL * size, _LEAST_FILL)
    squares = np.square(lengths.astype(float))
    if min(squares.sum(), size * size) <= allowed:
        return np.ones(lengths.size, bool)
    ordered = np.sort(squares)
    return squares < ordered[np.argmax(np.cumsum(ordered) > allowed)]


def _normal(jacobian: Any, weights: Vector) -> Any:
    if not weights.all():
        jacobian, weights = jacobian[np.flatnonzero(weights)], weights[weights != 0]
    entries = jacobian.data * np.repeat(np.sqrt(weights), np.diff(jacobian.indptr))
    scaled = scipy.sparse.csr_array((entries, jacobian.indices, jacobian.indptr), jacobian.shape)
    return (scaled.T.tocsr() @ scaled).T.tocsr()  # the second transpose sorts it


def _sum(first: Any, others: list[Any]) -> Any:
    return sum(map(scipy.sparse.csr_array, others), scipy.sparse.csr_array(first))
