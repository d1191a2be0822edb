"""The preconditioners of a fit: Jacobi, by entries or by blocks, multigrid, and factors."""

import math
from abc import abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

import numpy as np
import scipy.linalg
import scipy.sparse

from ...arrays import Vector, positive
from ...linalg.cholesky.memory import available_memory
from ...linalg.metric import InnerProduct
from ...linalg.sparse import Rows
from ...models.gauss_newton import GaussNewton
from ...objectives.fit_point import Point
from ...objectives.jacobians import NONE, SparseJacobian
from ...state import Section
from ..base import Preconditioner
from ..descriptions import AMG, Cholesky
from ..multigrid import KeptHierarchy
from . import jacobi_kernels as kernels
from .analysis import Analysis

# Added to the diagonal, relative to itself, so that a rank-deficient Jacobian leaves the matrix definite.
_RIDGES = (1e-12, 1e-8, 1e-4, 1.0)
_TOLERABLE_CHANGE = 0.01  # of any column's square, under which a factorisation serves again

Apply = Callable[[Vector, Vector], None]


class FromJacobian(Preconditioner):
    SAVED: ClassVar = Preconditioner.SAVED | {"scales": "_scales", "bends": "_bends"}
    follows_x = follows_multiplier = True
    stiffest, needs_matrix = 1e10, True

    def __init__(self, model: GaussNewton, metric: InnerProduct, analysis: Analysis) -> None:
        super().__init__(metric.space)
        self._model, self._metric, self._analysis = model, metric, analysis
        self._bends: Any = 0.0  # the diagonal of the residuals' own curvature, where the model has it
        self._restoring = False

    @property
    def _is_sparse(self) -> bool:
        return isinstance(self._model.point.jacobian, SparseJacobian)

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        curved = self._model.curvature == "2-point"
        return super().wants_rebuild(x, multiplier) or (curved and x is not self.point)

    def snapshot(self) -> Section:
        return super().snapshot() | (self._weighing if self.built else {})

    def build_again(self, x: Vector, saved: Section) -> None:
        self._restoring = "scales" in saved
        self._model.weigh_as(saved)
        super().build_again(x, saved)
        self._restoring = False

    def _build(self, x: Vector, multiplier: float) -> None:
        model, point = self._model, self._model.point
        if self.needs_matrix and not point.jacobian.explicit and not self._recover():
            raise TypeError(
                f"preconditioner={self.name!r} needs the Jacobian as a matrix, and no sparse one was found "
                "in the operator. Pass a preconditioner of your own, or AMG(A) with a sparse A like JᵀJ."
            )
        if not self._restoring:
            self._scales = self._metric.diagonal()
            self._bends = model.curvature_diagonal(self._scales) if model.curvature == "2-point" else 0.0
        self._weighing = model.weighing()
        self._squares = squares = point.column_squares
        shift = multiplier * self._scales + self._bends + np.where(squares > 0, 0.0, self._scales)
        if self.stiffening is not None:
            shift = shift + self.stiffening * positive(squares)
        self._inverse: Apply | None = None  # never two at once
        self._inverse = self._invert(point, shift)

    def _recover(self) -> bool:
        return not self.space.distributed and self._model.recover(self._model.look())

    @abstractmethod
    def _invert(self, point: Point, shift: Vector) -> Apply:
        """An approximate inverse of JᵀW J + diag(shift)."""

    def _apply(self, residual: Vector, out: Vector) -> None:
        assert self._inverse is not None
        self._inverse(residual, out)

    def _normal_matrix(self, point: Point, shift: Vector, ridge: float, sparse: bool) -> Any:
        """Long rows are left out. Each changes the matrix by rank one, which costs the solver one step."""
        matrix, weights = point.jacobian.matrix, point.row_weights
        if weights is not None:
            matrix = scipy.sparse.diags_array(np.sqrt(weights)) @ matrix
        if self._is_sparse:
            short = self._analysis.layout().short
            matrix = matrix if short.all() else matrix[short]
        normal = matrix.T @ matrix
        diagonal = normal.diagonal()
        # Where the long rows were all that a column had, their share of the diagonal comes back.
        added = shift + ridge * diagonal + np.where(diagonal > 0, 0.0, point.column_squares)
        if not sparse:
            return normal + np.diag(added)
        return scipy.sparse.csr_array(scipy.sparse.csr_array(normal) + scipy.sparse.diags_array(added))


class NormalJacobi(FromJacobian):
    name, needs_matrix = "jacobi", False

    def _invert(self, point: Point, shift: Vector) -> Apply:
        reciprocals = 1 / (point.column_squares + shift)
        return lambda residual, out: self.space.multiply(out, reciprocals, residual)


class BlockJacobi(NormalJacobi):
    name, needs_matrix = "block-jacobi", True
    _gram: tuple[Point, Vector] | None = None

    def _invert(self, point: Point, shift: Vector) -> Apply:
        if not self._is_sparse:
            self.name = "jacobi"
            return super()._invert(point, shift)
        leaders, (starts, columns, _) = self._analysis.layout().blocks
        team, weights = self.space.team, point.row_weights
        shift = shift + _RIDGES[0] * point.column_squares
        if len(leaders) == shift.size:
            inverse = Rows(starts, columns, 1 / (point.column_squares + shift))
        else:
            if self._gram is None or self._gram[0] is not point:
                self._gram = (point, np.zeros(len(columns)))
                kernels.gram_blocks(
                    *point.jacobian.rows, NONE if weights is None else weights, starts, columns, self._gram[1]
                )
            inverse = Rows(starts, columns, np.empty(len(columns)))
            arguments = (leaders, starts, columns, self._gram[1], shift, inverse.values)
            team.run(kernels.invert_blocks, len(leaders), *arguments)
        return lambda residual, out: inverse.multiply(team, residual, out)


class NormalMultigrid(FromJacobian):
    name, build_cost = "amg", 30  # forming JᵀJ comes on top of a Hessian's

    def __init__(
        self, model: GaussNewton, metric: InnerProduct, analysis: Analysis, description: AMG
    ) -> None:
        super().__init__(model, metric, analysis)
        self._kept = KeptHierarchy(description, self.space)

    def close(self) -> None:
        self._kept.close()

    def _invert(self, point: Point, shift: Vector) -> Apply:
        return self._kept.of(self._normal_matrix(point, shift, _RIDGES[0], sparse=True)).cycle


class NormalFactor(FromJacobian):
    """It solves a subproblem at once, if it is built for its multiplier."""

    name = "direct"
    _loaded: Point | None = None

    def __init__(
        self, model: GaussNewton, metric: InnerProduct, analysis: Analysis, description: Cholesky
    ) -> None:
        super().__init__(model, metric, analysis)
        self._shelf = description._shelf
        analysis.take_from(self._shelf)

    def close(self) -> None:
        self._analysis.put_on(self._shelf)

    @property
    def eliminates(self) -> bool:
        return self._is_sparse and self._analysis.elimination().eliminates

    def wants_fresh_start(self, x: Vector, multiplier: float) -> bool:
        if self.wants_rebuild(x, multiplier) or multiplier != self.multiplier:
            return True
        change = np.abs(self._model.point.column_squares - self._squares)
        return bool((change > _TOLERABLE_CHANGE * self._squares).any())

    def _invert(self, point: Point, shift: Vector) -> Apply:
        return (self._eliminate if self._is_sparse else self._factor_densely)(point, shift)

    def _eliminate(self, point: Point, shift: Vector) -> Apply:
        elimination, squares = self._analysis.elimination(), point.column_squares
        if elimination.factor_work == math.inf:
            raise MemoryError(
                f"The factor of JᵀJ, for {shift.size:,} unknowns and {point.jacobian.matrix.nnz:,} "
                f"entries of J, does not fit in the {available_memory() / 1e6:,.0f} MB that this process may "
                "use. Use preconditioner='block-jacobi'."
            )
        if self._loaded is not point:
            elimination.load(point.jacobian.rows, point.row_weights)
            self._loaded = point
        # Where the long rows were all that a column had, their share of the diagonal comes back.
        elimination.factor(shift + np.where(self._analysis.layout().only_long, squares, 1e-30 * squares))
        self.name, self.expected_applications = "schur" if elimination.eliminates else "direct", 1
        self.build_cost = math.ceil(
            elimination.factor_work / (elimination.solve_work + 2 * point.jacobian.matrix.nnz)
        )
        return elimination.solve

    def _factor_densely(self, point: Point, shift: Vector) -> Apply:
        self.build_cost = shift.size // 50
        for ridge in _RIDGES:
            with suppress(np.linalg.LinAlgError):
                root = scipy.linalg.cho_factor(
                    self._normal_matrix(point, shift, ridge, False), check_finite=False
                )
                solve = partial(scipy.linalg.cho_solve, root, check_finite=False)
                return lambda residual, out: np.copyto(out, solve(residual))
        raise ValueError("JᵀJ overflows. Rescale the residuals or the variables.")
