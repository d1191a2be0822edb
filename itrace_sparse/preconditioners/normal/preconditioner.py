"""The preconditioner of a fit: block Jacobi, multigrid, or an elimination and a factorisation."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ...arrays import Vector, positive
from ...linalg.metric import InnerProduct
from ...linalg.sparse import Rows
from ...linalg.stopwatch import Task, timed
from ...objectives.jacobians import NONE, SparseJacobian
from ...objectives.residuals import Point, ResidualProblem
from ..amg import Hierarchy
from ..base import Preconditioner, Reconsider
from . import jacobi_kernels as kernels
from .layout import Layout
from .schur import Elimination

CHOICES = ("auto", "jacobi", "block-jacobi", "direct", "amg")
# Added to the diagonal, relative to itself, so that a rank-deficient Jacobian leaves the matrix definite.
_RIDGES = (1e-12, 1e-8, 1e-4, 1.0)
# In products with JᵀJ: a factorisation that is taken at once, an analysis, and a multigrid set-up.
_CHEAP_FACTORISATION, _ANALYSIS_COST, _AMG_COST = 400, 200, 30
_SMALL_JACOBIAN = 200_000
_TOLERABLE_CHANGE = 0.01  # of any column's square, under which a factorisation serves again

Apply = Callable[[Vector, Vector], None]


class NormalPreconditioner(Preconditioner):
    """With "auto", a factorisation if it is cheap, and otherwise block Jacobi until that has cost as much."""

    follows_x = follows_multiplier = True
    stiffest = 1e10

    def __init__(self, problem: ResidualProblem, metric: InnerProduct, kind: str, max_memory: int) -> None:
        super().__init__(metric.space)
        if kind not in CHOICES:
            raise ValueError(
                f"preconditioner must be one of {CHOICES}, AMG, Cholesky or an operator, not {kind!r}."
            )
        self._problem, self._metric, self._kind, self._max_memory = problem, metric, kind, max_memory
        self._layout: Layout | None = None
        self._elimination: Elimination | None = None
        self._loaded: Point | None = None
        self._gram: tuple[Point, Vector] | None = None
        self._restored_scales: Vector | None = None
        self._bends: Any = 0.0  # the diagonal of the residuals' own curvature, where the model has it
        self._starting = self._factored = False
        self.name = "none"

    @timed(Task.SET_UP)
    def _layout_of(self, point: Point) -> Layout:
        if self._layout is None or self._layout.pattern is not point.jacobian.pattern:
            self._layout, self._elimination = Layout(point.jacobian.pattern), None
        return self._layout

    @timed(Task.SET_UP)
    def _elimination_of(self, point: Point) -> Elimination:
        layout = self._layout_of(point)
        if self._elimination is None:
            # The factors may be as large as the Jacobian makes necessary, whatever the basis is allowed.
            most = math.inf if self._kind == "direct" else self._max_memory + 40 * point.jacobian.matrix.nnz
            self._elimination, self._loaded = Elimination(layout.arrange(), self.space.team, most), None
        return self._elimination

    @property
    def is_exact(self) -> bool:
        """Whether it is a factorisation, and so solves a subproblem at once if it is given the multiplier."""
        point = self._problem.current
        if self._kind != "auto" or not point.jacobian.explicit:
            return self._kind == "direct"
        if self._factored or not isinstance(point.jacobian, SparseJacobian):
            return True
        entries = point.jacobian.matrix.nnz
        # Unknowns in blocks mark poses or points, whose slowest modes no diagonal reaches.
        eager = entries <= _SMALL_JACOBIAN or self._layout_of(point).has_blocks
        if not eager and self.surplus < _ANALYSIS_COST:
            return False
        cost = self._elimination_of(point).factor_work / (2 * entries + 20 * self.space.size + 100_000)
        return bool(cost <= max(self.surplus, _CHEAP_FACTORISATION))

    @property
    def eliminates(self) -> bool:
        point = self._problem.current
        return isinstance(point.jacobian, SparseJacobian) and self._elimination_of(point).eliminates

    def review(self, steps: int, reduction: float) -> None:
        self._starting = not steps
        if self.built and not self._factored and self.is_exact:
            self._factored, self.point = True, None
            raise Reconsider(new_norm=False)

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        if super().wants_rebuild(x, multiplier) or (
            self._problem.curvature == "2-point" and x is not self.point
        ):
            return True
        if not (self._factored and self._starting):
            return False
        change = np.abs(self._problem.current.column_squares - self._squares)
        return multiplier != self.multiplier or bool((change > _TOLERABLE_CHANGE * self._squares).any())

    def snapshot(self) -> dict[str, Any]:
        own = {"factored": self._factored, "scales": self._scales, "bends": self._bends} if self.built else {}
        return super().snapshot() | own

    def restore(self, x: Vector, saved: dict[str, Any]) -> None:
        self._factored, self._restored_scales = saved["factored"], saved["scales"]
        self._bends = saved.get("bends", 0.0)
        super().restore(x, saved)
        self._restored_scales = None

    def _build(self, x: Vector, multiplier: float) -> None:
        problem, point = self._problem, self._problem.current
        if not point.jacobian.explicit and self._kind != "jacobi":
            raise TypeError(
                f"preconditioner={self._kind!r} needs the Jacobian as a matrix. For an operator, pass a "
                "preconditioner of your own, or AMG(A) with a sparse approximation A of JᵀJ."
            )
        scales = self._metric.diagonal() if self._restored_scales is None else self._restored_scales
        self._squares = squares = point.column_squares
        if self._restored_scales is None:
            self._bends = problem.curvature_diagonal(scales) if problem.curvature == "2-point" else 0.0
            self._factored = self.is_exact
        shift, self._scales = multiplier * scales + self._bends + np.where(squares > 0, 0.0, scales), scales
        if self.stiffening is not None:
            shift = shift + self.stiffening * positive(squares)
        self._inverse: Apply | None = None
        self.name, sparse = self._kind, isinstance(point.jacobian, SparseJacobian)
        if self._kind == "amg":
            matrix = self._normal_matrix(point, shift, _RIDGES[0], sparse=True)
            self._inverse, self.build_cost = Hierarchy(matrix, self.space.team).cycle, _AMG_COST
        elif self._factored:
            self._inverse = (self._eliminate if sparse else self._factor_densely)(point, shift)
        elif self._kind == "jacobi" or not sparse:
            self.name, reciprocals = "jacobi", 1 / (squares + shift)
            self._inverse = lambda r, out: self.space.multiply(out, reciprocals, r)
        else:
            self.name, self._inverse = (
                "block-jacobi",
                self._invert_blocks(point, shift + _RIDGES[0] * squares),
            )

    def _apply(self, residual: Vector, out: Vector) -> None:
        assert self._inverse is not None
        self._inverse(residual, out)

    def _eliminate(self, point: Point, shift: Vector) -> Apply:
        elimination, layout = self._elimination_of(point), self._layout_of(point)
        if elimination.factor_work == math.inf:
            raise MemoryError("The factor of JᵀJ does not fit in memory. Use preconditioner='block-jacobi'.")
        if self._loaded is not point:
            elimination.load(point.jacobian.rows, point.misfit.weights)
            self._loaded = point
        # Where the long rows were all that a column had, their share of the diagonal comes back.
        elimination.factor(
            shift + np.where(layout.only_long, point.column_squares, 1e-30 * point.column_squares)
        )
        self.name, self.expected_applications = "schur" if elimination.eliminates else "direct", 1
        self.build_cost = math.ceil(
            elimination.factor_work / (elimination.solve_work + 2 * point.jacobian.matrix.nnz)
        )
        return elimination.solve

    def _invert_blocks(self, point: Point, shift: Vector) -> Apply:
        leaders, (starts, columns, _) = self._layout_of(point).blocks
        team, weights = self.space.team, point.misfit.weights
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
        return lambda r, out: inverse.multiply(team, r, out)

    def _normal_matrix(self, point: Point, shift: Vector, ridge: float, sparse: bool) -> Any:
        """Long rows are left out. Each changes the matrix by rank one, which costs the solver one step."""
        matrix, weights = point.jacobian.matrix, point.misfit.weights
        if weights is not None:
            matrix = scipy.sparse.diags_array(np.sqrt(weights)) @ matrix
        if isinstance(point.jacobian, SparseJacobian):
            short = self._layout_of(point).short
            matrix = matrix if short.all() else matrix[short]
        normal = matrix.T @ matrix
        diagonal = normal.diagonal()
        # Where the long rows were all that a column had, their share of the diagonal comes back.
        added = shift + ridge * diagonal + np.where(diagonal > 0, 0.0, point.column_squares)
        if not sparse:
            return normal + np.diag(added)
        return scipy.sparse.csr_array(scipy.sparse.csr_array(normal) + scipy.sparse.diags_array(added))

    def _factor_densely(self, point: Point, shift: Vector) -> Apply:
        self.name, self.build_cost = "direct", shift.size // 50
        for ridge in _RIDGES:
            with suppress(np.linalg.LinAlgError):
                root = scipy.linalg.cho_factor(
                    self._normal_matrix(point, shift, ridge, False), check_finite=False
                )
                solve = partial(scipy.linalg.cho_solve, root, check_finite=False)
                return lambda residual, out: np.copyto(out, solve(residual))
        raise ValueError("JᵀJ overflows. Rescale the residuals or the variables.")
