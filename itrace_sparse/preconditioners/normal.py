"""Approximate inverses of JᵀW J + λD, chosen from the Jacobian."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ..arrays import Vector
from ..linalg.metric import InnerProduct
from ..linalg.solvers import factor_symmetric
from ..linalg.sparse import Rows
from ..objectives.jacobians import NONE, Pattern, SparseJacobian
from ..objectives.residuals import Point, ResidualProblem
from . import normal_kernels as kernels
from .amg import Hierarchy
from .base import Preconditioner

CHOICES = ("auto", "jacobi", "block-jacobi", "direct", "amg")
_LARGEST_BLOCK = 32
# Added to the diagonal, relative to itself, so that a rank-deficient Jacobian leaves the matrix definite.
_RIDGES = (1e-12, 1e-8, 1e-4, 1.0)
# JᵀJ may have this many entries for each one of J. The longest rows are left out to keep it so.
_MOST_FILL, _ALWAYS_AFFORDABLE = 40, 4_000_000
_CHEAP_FACTORISATION = 200  # products
_AMG_COST = 30

Apply = Callable[[Vector, Vector], None]


def _writing(solve: Callable[[Vector], Vector]) -> Apply:
    return lambda residual, out: np.copyto(out, solve(residual))


class Structure:
    """What the pattern of a sparse Jacobian says about JᵀJ."""

    def __init__(self, pattern: Pattern, max_memory: int) -> None:
        self.pattern = pattern
        self._max_memory = max_memory

    @cached_property
    def blocks(self) -> tuple[Any, Rows]:
        """Columns that appear in the same rows form a block. Returns first columns, and the pattern."""
        pattern, size = self.pattern, self.pattern.shape[1]
        fingerprints = np.zeros(size, np.uint64)
        keys = np.random.default_rng(0).integers(2**63, size=pattern.shape[0], dtype=np.uint64)
        kernels.fingerprint_columns(pattern.indptr, pattern.indices, keys, fingerprints)
        order = np.argsort(fingerprints, kind="stable")
        ranked, places = fingerprints[order], np.arange(size)
        run_starts = np.maximum.accumulate(np.where(np.append(True, ranked[1:] != ranked[:-1]), places, 0))
        leads = ((places - run_starts) % _LARGEST_BLOCK == 0) | (ranked == 0)
        members = scipy.sparse.csr_array((np.ones(size), order, np.append(np.flatnonzero(leads), size)))
        blocks = scipy.sparse.csr_array(members.T @ members)
        blocks.sort_indices()
        return np.sort(order[leads]), Rows.of(blocks)

    @cached_property
    def short_rows(self) -> Any:
        lengths = np.diff(self.pattern.indptr).astype(np.int64)
        entries = np.cumsum(np.bincount(lengths) * np.arange(lengths.max() + 1.0) ** 2)
        allowed = max(_MOST_FILL * len(self.pattern.indices), _ALWAYS_AFFORDABLE)
        return lengths < (np.searchsorted(entries, allowed, side="right") if self._is_wide else math.inf)

    @property
    def _is_wide(self) -> bool:
        return self.pattern.shape[1] ** 2 > _ALWAYS_AFFORDABLE

    @cached_property
    def factorisation_cost(self) -> float:
        """In products with JᵀJ; infinite where the factors would not fit in `max_memory`.

        The fill of the better of two simple orderings stands in for that of the minimum-degree one.
        """
        pattern = self.pattern
        entries = (np.ones(len(pattern.indices), bool), pattern.indices, pattern.indptr)
        ones = scipy.sparse.csr_array(entries, pattern.shape)[self.short_rows]
        normal = scipy.sparse.csr_array(ones.T @ ones)
        by_degree = np.argsort(np.diff(normal.indptr), kind="stable")
        orders = (reverse_cuthill_mckee(normal, symmetric_mode=True), by_degree)
        permuted = (normal[order][:, order] for order in orders)
        operations = min(kernels.count_fill(p.indptr, p.indices, self._max_memory // 40)[1] for p in permuted)
        return (operations + 200 * normal.nnz) / (4 * len(pattern.indices) + 100 * pattern.shape[1] + 200_000)


class NormalPreconditioner(Preconditioner):
    """With "auto", block Jacobi until its applications have cost as much as a factorisation would."""

    follows_x = follows_multiplier = True

    def __init__(self, problem: ResidualProblem, metric: InnerProduct, kind: str, max_memory: int) -> None:
        super().__init__(metric.space)
        if kind not in CHOICES:
            raise ValueError(f"preconditioner must be one of {CHOICES}, AMG(A) or an operator, not {kind!r}.")
        self._problem, self._metric, self._kind, self._max_memory = problem, metric, kind, max_memory
        self._structure: Structure | None = None
        self._gram: tuple[Point, Vector] | None = None
        self._restored_scales: Vector | None = None
        self._bends: Any = 0.0  # the diagonal of the residuals' own curvature, where the model has it
        self.factored = False

    def _structure_of(self, jacobian: SparseJacobian) -> Structure:
        if self._structure is None or self._structure.pattern is not jacobian.pattern:
            self._structure = Structure(jacobian.pattern, self._max_memory)
        return self._structure

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        stale = super().wants_rebuild(x, multiplier) or (
            self._problem.curvature == "2-point" and x is not self.point
        )
        return stale or (not self.factored and self._factorisation_pays())

    def snapshot(self) -> dict[str, Any]:
        own = {"factored": self.factored, "scales": self._scales, "bends": self._bends} if self.built else {}
        return super().snapshot() | own

    def restore(self, x: Vector, saved: dict[str, Any]) -> None:
        self.factored, self._restored_scales = saved["factored"], saved["scales"]
        self._bends = saved.get("bends", 0.0)
        super().restore(x, saved)
        self._restored_scales = None

    def _factorisation_pays(self) -> bool:
        jacobian = self._problem.current.jacobian
        if self._kind != "auto" or not jacobian.explicit:
            return self._kind == "direct"
        if self.factored or not isinstance(jacobian, SparseJacobian):
            return True
        if jacobian.matrix.nnz > 200_000 and self.surplus < _CHEAP_FACTORISATION:
            return False  # even the estimate would take longer than the solves so far
        return self._structure_of(jacobian).factorisation_cost <= max(self.surplus, _CHEAP_FACTORISATION)

    def _build(self, x: Vector, multiplier: float) -> None:
        point = self._problem.current
        if not point.jacobian.explicit and self._kind != "jacobi":
            raise TypeError(
                f"preconditioner={self._kind!r} needs the Jacobian as a matrix. For an operator, pass a "
                "preconditioner of your own, or AMG(A) with a sparse approximation A of JᵀJ."
            )
        scales = self._metric.diagonal() if self._restored_scales is None else self._restored_scales
        squares, self._scales = point.column_squares, scales
        if self._restored_scales is None:
            self._bends = (
                self._problem.curvature_diagonal(scales) if self._problem.curvature == "2-point" else 0.0
            )
        shift = multiplier * scales + self._bends + np.where(squares > 0, 0.0, scales)
        self._inverse: Apply | None = None
        self.factored = self._factorisation_pays()
        if self._kind == "amg":
            matrix = self._normal_matrix(point, shift, _RIDGES[0], sparse=True)
            self._inverse = Hierarchy(matrix, self.space.team).cycle
            self.build_cost = _AMG_COST
        elif self.factored:
            self._inverse, self.build_cost = self._factor(point, shift)
        elif self._kind == "jacobi" or not isinstance(point.jacobian, SparseJacobian):
            reciprocals = 1 / (squares + shift)
            self._inverse = lambda r, out: self.space.multiply(out, reciprocals, r)
        else:
            self._inverse = self._invert_blocks(point, shift + _RIDGES[0] * squares)

    def _apply(self, residual: Vector, out: Vector) -> None:
        assert self._inverse is not None
        self._inverse(residual, out)

    def _invert_blocks(self, point: Point, shift: Vector) -> Apply:
        leaders, (starts, columns, _) = self._structure_of(point.jacobian).blocks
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
            short = self._structure_of(point.jacobian).short_rows
            matrix = matrix if short.all() else matrix[short]
        normal = matrix.T @ matrix
        diagonal = normal.diagonal()
        # Where the long rows were all that a column had, their share of the diagonal comes back.
        added = shift + ridge * diagonal + np.where(diagonal > 0, 0.0, point.column_squares)
        if not sparse:
            return normal + np.diag(added)
        return scipy.sparse.csr_array(scipy.sparse.csr_array(normal) + scipy.sparse.diags_array(added))

    def _factor(self, point: Point, shift: Vector) -> tuple[Apply, int]:
        """The solve, and what it cost to make, in applications."""
        sparse = isinstance(point.jacobian, SparseJacobian)
        for ridge in _RIDGES:
            matrix = self._normal_matrix(point, shift, ridge, sparse)
            if sparse and (factors := factor_symmetric(matrix)) is not None:
                return _writing(factors.solve), 10 + factors.nnz // (10 * shift.size)
            if not sparse:
                with suppress(np.linalg.LinAlgError):
                    root = scipy.linalg.cho_factor(matrix, check_finite=False)
                    solve = partial(scipy.linalg.cho_solve, root, check_finite=False)
                    return _writing(solve), shift.size // 50
        raise ValueError("JᵀJ overflows. Rescale the residuals or the variables.")
