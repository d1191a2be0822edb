"""Inner products for steps."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector, real_array
from ..status import Status, Stop
from .cholesky import cholesky
from .domain import Face
from .operators import Adapter, Product
from .solvers import conjugate_gradients, factor_symmetric
from .space import VectorSpace
from .sparse import as_symmetric_csr
from .threads import Team

# Below this size a factorisation is cheap. Above it, mass matrices are solved faster by iteration.
_SMALL_MATRIX = 20_000
_MOST_MASS_ITERATIONS = 80
_MASS_TOLERANCE = 1e-13


@dataclass(frozen=True)
class Metric:
    """The inner product uᵀM v, for a symmetric positive definite M known by its actions.

    Attributes
    ----------
    apply : callable
        v ↦ M v.
    solve : callable
        r ↦ M⁻¹ r, to near working precision.
    """

    apply: Callable[[Vector], Any]
    solve: Callable[[Vector], Any]

    def __post_init__(self) -> None:
        if not (callable(self.apply) and callable(self.solve)):
            raise TypeError("Metric takes two functions: apply(v) = M v, and solve(r) = M⁻¹ r.")


class InnerProduct:
    """The Euclidean inner product, and the base of the others. Results are valid until the next call."""

    euclidean = True

    def __init__(self, space: VectorSpace) -> None:
        self.space = space

    def apply(self, u: Vector) -> Vector:
        return u

    def solve(self, r: Vector) -> Vector:
        return r

    def matrix(self) -> Any:
        """M, or a sparse stand-in for it, for shifting a preconditioner."""
        return scipy.sparse.eye_array(self.space.size, format="csr")

    def diagonal(self) -> Vector:
        return self.matrix().diagonal()

    def dual_norm(self, r: Vector) -> float:
        length = self.space.norm(r)
        if self.euclidean or not 0 < length < math.inf:
            return length
        if not 1e-100 < length < 1e100:
            return length * self.dual_norm(r / length)
        square = self.space.dot(r, self.solve(r))
        if not 0 < square < math.inf:
            raise Stop(Status.BAD_PRECONDITIONER, "metric")
        return math.sqrt(square)


class Weights(InnerProduct):
    euclidean = False

    def __init__(self, space: VectorSpace, weights: Vector) -> None:
        super().__init__(space)
        self._work = np.empty(space.size)
        self.reweight(weights)

    def reweight(self, weights: Vector) -> None:
        if not self.space.everywhere(bool(((weights > 0) & (weights < math.inf)).all())):
            raise ValueError("The metric's weights, or its diagonal, must all be positive and finite.")
        self.weights, self._inverse = weights, 1 / weights

    def apply(self, u: Vector) -> Vector:
        self.space.multiply(self._work, self.weights, u)
        return self._work

    def solve(self, r: Vector) -> Vector:
        self.space.multiply(self._work, self._inverse, r)
        return self._work

    def matrix(self) -> Any:
        return scipy.sparse.diags_array(self.weights, format="csr")

    def diagonal(self) -> Vector:
        return self.weights


class _Actions(InnerProduct):
    euclidean = False

    def __init__(self, space: VectorSpace, metric: Metric) -> None:
        super().__init__(space)
        adapter = Adapter(space, "the metric")
        self._apply, self._solve = adapter.function(metric.apply), adapter.function(metric.solve)

    def apply(self, u: Vector) -> Vector:
        return self._apply(u)

    def solve(self, r: Vector) -> Vector:
        return self._solve(r)

    def matrix(self) -> Any:
        """The lumped matrix: its row sums, where they are positive."""
        return scipy.sparse.diags_array(np.maximum(self.apply(np.ones(self.space.size)), 0.0), format="csr")


class _Matrix(InnerProduct):
    euclidean = False

    def __init__(self, space: VectorSpace, matrix: Any) -> None:
        super().__init__(space)
        self._matrix = matrix
        self._diagonal = Weights(space, matrix.diagonal())
        self._apply: Product = Adapter(space, "the metric").product(matrix)
        self._factors: Any = None
        # Decided once, on a rough vector, so that the solve is the same map throughout the run.
        if space.size <= _SMALL_MATRIX or not self._iterate(space.random(0))[1]:
            self._factors = _factor_definite(matrix, space.team)

    def apply(self, u: Vector) -> Vector:
        return self._apply(u)

    def solve(self, r: Vector) -> Vector:
        return self._iterate(r, 2)[0] if self._factors is None else self._factors.solve(r)

    def _iterate(self, r: Vector, patience: int = 1) -> tuple[Vector, bool]:
        most = patience * _MOST_MASS_ITERATIONS
        return conjugate_gradients(self.space, self._apply, self._diagonal.solve, r, _MASS_TOLERANCE, most)

    def matrix(self) -> Any:
        return self._matrix


class OnFace(InnerProduct):
    """An inner product that couples unknowns, kept from moving those that bounds hold."""

    euclidean = False

    def __init__(self, whole: InnerProduct, face: Face) -> None:
        super().__init__(whole.space)
        self.whole, self._face = whole, face

    def apply(self, u: Vector) -> Vector:
        return self._face.restrict(self.whole.apply(u))

    def solve(self, r: Vector) -> Vector:
        return self._face.restrict(self.whole.solve(r))

    def matrix(self) -> Any:
        return self.whole.matrix()


def on_face(metric: InnerProduct, face: Face) -> InnerProduct:
    couples = not (metric.euclidean or isinstance(metric, Weights))
    return OnFace(metric, face) if couples and face.held is not None else metric


def _factor_definite(matrix: Any, team: Team) -> Any:
    """Ours is faster, but SuperLU needs no compilation. It also judges a pivot that is lost in rounding."""
    if matrix.shape[0] > _SMALL_MATRIX:
        try:
            with contextlib.suppress(np.linalg.LinAlgError):
                return cholesky(matrix, team=team)
        except MemoryError as error:
            raise MemoryError(
                f"The factor of the metric, with {matrix.shape[0]:,} rows and {matrix.nnz:,} entries, does "
                "not fit in memory. Give Metric(apply, solve) with an iterative solve."
            ) from error
    if (factors := factor_symmetric(matrix)) is None:
        raise ValueError("The metric is not positive definite. Add a mass matrix, or fix the boundary nodes.")
    return factors


def inner_product(metric: Any, space: VectorSpace) -> InnerProduct:
    """Understand the `metric` option."""
    if metric is None or (isinstance(metric, str) and metric == "euclidean"):
        return InnerProduct(space)
    if isinstance(metric, Metric):
        return _Actions(space, metric)
    if isinstance(metric, str) or hasattr(metric, "matvec") or callable(metric):
        raise ValueError(
            "metric must be 'euclidean', a vector of weights, a sparse matrix or Metric(apply, solve), "
            f"not {metric!r}."
        )
    if not scipy.sparse.issparse(metric):
        metric = real_array(metric, "metric")
        if metric.ndim == 0:
            metric = np.full(space.size, metric)
        if metric.ndim != 2 or 1 in metric.shape or metric.shape == space.shape:
            return Weights(space, space.from_user(metric, "metric").copy())
    matrix = as_symmetric_csr(metric, space.size, "metric")
    if not space.everywhere(bool(np.isfinite(matrix.data).all())):
        raise ValueError("The metric has entries that are not finite. Check its assembly.")
    diagonal = matrix.diagonal()
    if space.everywhere(np.count_nonzero(matrix.data) == np.count_nonzero(diagonal)):
        return Weights(space, diagonal)
    if space.distributed:
        raise ValueError("With comm, a metric that couples unknowns must be given as Metric(apply, solve).")
    return _Matrix(space, matrix.copy())
