"""The whole space, factored once per point, so that every subproblem is solved exactly."""

from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.linalg import lapack

from ..arrays import Vector
from ..linalg.metric import InnerProduct
from ..models.base import Model
from ..status import Status, Stop
from .base import ASYMMETRY, Residual, Solution, Subspace

LARGEST_EXACT = 5000
USE_ITRACE = "Use method='itrace', which needs only products."


class WholeSpace(Subspace):
    steps = 0
    exhausted = True

    def grow(self, solution: Solution) -> None:
        raise AssertionError("the whole space cannot grow")

    def residual(self, solution: Solution) -> Residual:
        return Residual(0.0, 0.0)


class ExactSubspace(WholeSpace):
    """Factors the Hessian as Q T Qᵀ by Householder reflections.

    Moré and Sorensen's iteration then costs O(n) for each multiplier, where a Cholesky factorisation
    of H + λM would cost O(n³).
    """

    def __init__(self, model: Model, metric: InnerProduct) -> None:
        super().__init__()
        size = model.space.size
        if model.space.distributed:
            raise ValueError(f"method='trace' cannot factor a Hessian that is split over ranks. {USE_ITRACE}")
        if size > LARGEST_EXACT:
            raise ValueError(
                f"method='trace' factors up to {LARGEST_EXACT} variables, not {size}. {USE_ITRACE}"
            )
        self._model = model
        self._weights = None if metric.euclidean else np.array([metric.apply(u).copy() for u in np.eye(size)])
        self._take_face(np.arange(size))

    def _take_face(self, free: Any) -> None:
        self._free = free
        self._root: Any = None  # L, for the metric M = L Lᵀ
        if self._weights is not None:
            try:
                self._root = np.linalg.cholesky(self._weights[np.ix_(free, free)])
            except np.linalg.LinAlgError:
                raise Stop(Status.BAD_PRECONDITIONER, "metric") from None

    def _start(self, x: Vector, gradient: Vector, multiplier: float) -> float:
        if not np.array_equal(free := np.flatnonzero(self._face.restrict(np.ones(x.size))), self._free):
            self._take_face(free)
        hessian, gradient = self._dense_hessian(), gradient[free]
        if self._root is not None:
            hessian = self._unweight(self._unweight(hessian).T)
            gradient = self._unweight(gradient)
        # Reflections keep the small eigenvalues of a badly scaled matrix if its large entries come first.
        self._order = order = np.argsort(-np.abs(hessian.diagonal()), kind="stable")
        work = int(lapack.dsytrd_lwork(free.size, lower=1)[0])
        packed, self.diagonal, off_diagonal, self._scales, _ = lapack.dsytrd(
            hessian[np.ix_(order, order)].T, lower=1, lwork=work, overwrite_a=1
        )
        self._reflectors = np.asfortranarray(packed[1:, :-1])
        self.off_diagonal = np.append(off_diagonal, 0.0)
        self.gradient = self._reflect("T", gradient[order])
        self.gradient_norm = self._model.space.norm(self._spread(self.gradient))
        return 1.0

    def _dense_hessian(self) -> Vector:
        hessian = self._model.matrix()
        if hessian is None:
            raise TypeError(f"method='trace' needs hess to return a dense or sparse matrix. {USE_ITRACE}")
        hessian = hessian.toarray() if scipy.sparse.issparse(hessian) else hessian
        if len(self._free) < len(hessian):
            hessian = hessian[np.ix_(self._free, self._free)]
        if not np.isfinite(hessian).all():
            raise Stop(Status.BAD_HESSIAN, "is not finite")
        if np.abs(hessian - hessian.T).max() > ASYMMETRY * np.abs(hessian).max():
            raise Stop(Status.BAD_HESSIAN, "is not symmetric")
        return 0.5 * hessian + 0.5 * hessian.T

    def _unweight(self, array: Vector, trans: str = "N") -> Vector:
        return scipy.linalg.solve_triangular(self._root, array, lower=True, trans=trans, check_finite=False)

    def _reflect(self, trans: str, u: Vector) -> Vector:
        """Q u, or with "T" its transpose. Q leaves the first entry alone."""
        if u.size == 1:
            return u.copy()
        return np.append(u[0], lapack.dormqr("L", trans, self._reflectors, self._scales, u[1:, None], 64)[0])

    def _lift(self, solution: Solution) -> Vector:
        step = np.empty(len(self._order))
        step[self._order] = self._reflect("N", solution.coefficients)
        return self._spread(step if self._root is None else self._unweight(step, "T"))

    def _spread(self, entries: Vector) -> Vector:
        whole = self._model.space.zeros()
        whole[self._free] = entries
        return whole
