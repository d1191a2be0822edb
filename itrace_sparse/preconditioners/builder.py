"""The V cycle of a pyamg solver that the user's function builds."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from ..arrays import Vector, positive
from ..extras import require
from ..linalg.threads import Team
from .amg.coarsening import Survey, narrow
from .amg.coarsest import Indefinite, definite_inverse
from .amg.floating import BALANCED, Floating
from .isolation import isolated

Builder: TypeAlias = Callable[[Any], Any]

_RAISES = (0.0, 1e-4, 1e-2)  # of the diagonal, tried in turn before it is made to dominate
_LARGEST_DENSE = 500  # unknowns of the last level
_ASYMMETRY = 1e-4  # above the rounding of a hierarchy in single precision
_PASSES = 5  # over a level's matrix: two symmetric sweeps and a residual


class BuiltHierarchy:
    """Like `Hierarchy`, an approximate inverse of a symmetric CSR matrix or of a definite matrix near it."""

    is_scalar = False  # so a diagonal that bounds add takes a new build

    def __init__(self, matrix: Any, team: Team, builder: Builder, block_size: int | None) -> None:
        if matrix.nnz + matrix.shape[0] >= 2**31:
            raise ValueError("AMG takes fewer than 2**31 entries. Split the problem over ranks with comm.")
        self._team, self.cycle_cost = team, 0.0
        self.floating: Floating | None = None
        if not matrix.shape[0]:
            return
        matrix = scipy.sparse.csr_array(0.5 * (matrix + matrix.T))
        *doubtful, dominant = _additions(Survey.of(narrow(matrix), team))
        for added in doubtful:
            # On an indefinite matrix, pyamg's set-ups also fail by way of NaN.
            with suppress(Indefinite, ValueError, ArithmeticError):
                self._build(_plus_diagonal(matrix, added), builder, block_size, trusted=False)
                break
        else:
            self._build(_plus_diagonal(matrix, dominant), builder, block_size, trusted=True)
        if self._asymmetry > _ASYMMETRY:
            raise ValueError(
                "The cycle that AMG's builder made is not symmetric. Its restriction must be the transpose "
                "of its interpolation, and its postsmoother that of its presmoother, as with "
                "('gauss_seidel', {'sweep': 'symmetric'}) for both."
            )
        self.cycle_cost = _PASSES * sum(level.A.nnz for level in self._levels) / max(matrix.nnz, 1)

    def _build(self, matrix: Any, builder: Builder, block_size: int | None, trusted: bool) -> None:
        self._team.check_clock()
        self._levels: list[Any] = []  # never two at once
        diagonal = matrix.diagonal()
        self.floating = Floating.find(narrow(matrix), self._team)
        if self.floating is not None:  # pinned, it is definite and solves the same equations
            added, pins = np.zeros(diagonal.size), self.floating.pins
            added[pins] = diagonal[pins]
            matrix = _plus_diagonal(matrix, added)
        expected = require("pyamg", "amg", "AMG's builder").MultilevelSolver
        with isolated():
            solver = builder(_for_pyamg(matrix, block_size))
            if not isinstance(solver, expected):
                raise TypeError(
                    "AMG's builder must return a pyamg MultilevelSolver, as "
                    f"pyamg.smoothed_aggregation_solver does, but returned {type(solver).__name__}."
                )
            if (shape := solver.levels[0].A.shape) != matrix.shape:
                raise ValueError(f"AMG's builder was given shape {matrix.shape}, but built for {shape}.")
            if not (trusted or all((level.A.diagonal() >= 0).all() for level in solver.levels)):
                raise Indefinite
            self._levels, self._solve_last = solver.levels, _last_solver(solver, diagonal, trusted)
            self._asymmetry = self._probe(matrix)  # here, since pyamg finishes its set-up in the first cycle

    def _probe(self, matrix: Any) -> float:
        """The cycle's relative asymmetry. The loads are rough, so that smooth modes do not hide it."""
        scales = 1 / np.sqrt(matrix.diagonal())
        u, v = (matrix @ (scales * w) for w in np.random.default_rng(0).uniform(-1, 1, (2, scales.size)))
        bu, bv = self._descend(0, u), self._descend(0, v)
        if not (0 < (u * bu).sum() < np.inf and 0 < (v * bv).sum() < np.inf):
            raise ValueError(
                "The cycle that AMG's builder made is not positive definite, or not finite. Try other "
                "smoothers, or pyamg.smoothed_aggregation_solver with its defaults."
            )
        return float(abs((u * bv - v * bu).sum()) / np.sqrt(np.square([u * bv, v * bu]).sum()))

    def follow(self, matrix: Any, factor: float = 1.0, stiffening: Vector | None = None) -> None:
        """pyamg's levels stay as they were built."""

    @np.errstate(all="ignore")  # the solver reports a result that is not finite
    def cycle(self, rhs: Vector, out: Vector) -> None:
        """out ≈ A⁻¹ rhs."""
        if out.size:
            out[:] = self._descend(0, rhs)

    def _descend(self, depth: int, rhs: Vector) -> Any:
        """pyamg's own `solve` would add two residuals and their norms to each cycle."""
        level = self._levels[depth]
        rhs = np.ascontiguousarray(rhs, level.A.dtype)
        if depth == len(self._levels) - 1:
            return self._solve_last(rhs)
        x = np.zeros_like(rhs)
        level.presmoother(level.A, x, rhs)
        x += level.P @ self._descend(depth + 1, level.R @ (rhs - level.A @ x))
        level.postsmoother(level.A, x, rhs)
        return x


def _additions(survey: Survey) -> list[Vector]:
    """What to add to the diagonal, in turn. The last makes it dominate, and so the matrix semidefinite."""
    diagonal, spread = survey.diagonal, survey.spread
    dominant = positive(np.maximum(np.abs(diagonal), spread))
    # For a diffusion matrix, that just removes the negative reaction terms. Others it can spoil.
    if not survey.positive_entries or (diagonal >= (1 - BALANCED) * dominant).all():
        return [dominant - diagonal]
    tries = (
        np.where(diagonal > 0, np.minimum((1 + share) * diagonal, dominant), dominant) for share in _RAISES
    )
    return [wanted - diagonal for wanted in (*tries, dominant)]


def _plus_diagonal(matrix: Any, added: Vector) -> Any:
    return matrix + scipy.sparse.diags_array(added, format="csr") if added.any() else matrix


def _for_pyamg(matrix: Any, block_size: int | None) -> Any:
    """A copy, which the builder may change and keep."""
    arrays = (matrix.data.copy(), matrix.indices.astype(np.int32), matrix.indptr.astype(np.int32))
    copy = scipy.sparse.csr_array(arrays, matrix.shape)
    return copy.tobsr((block_size, block_size)) if block_size and block_size > 1 else copy


def _last_solver(solver: Any, diagonal: Vector, trusted: bool) -> Callable[[Vector], Any]:
    """The builder's choice, unless that is pyamg's default, the pseudoinverse.

    That drops weak unknowns beside stiff ones, and is dense however early the coarsening has stalled.
    """
    matrix, is_default = solver.levels[-1].A, "pinv" in solver.coarse_solver.name()
    if matrix.shape[0] <= _LARGEST_DENSE:
        for level in solver.levels[:-1]:
            diagonal = abs(level.R) @ diagonal
        dense = matrix.toarray().astype(float)
        dense += np.diag(~dense.any(axis=1))  # an aggregate with fewer unknowns than modes leaves empty rows
        if not np.isfinite(dense).all():
            raise ValueError("The hierarchy that AMG's builder made is not finite. Try another builder.")
        starts, columns, values = definite_inverse(dense, diagonal, trusted)  # which may raise Indefinite
        if is_default:
            return scipy.sparse.csr_array((values, columns, starts), dense.shape).dot
    elif is_default:
        own = matrix.diagonal().astype(float)
        return splu(_plus_diagonal(matrix, np.where(own == 0, 1.0, BALANCED * own)).tocsc()).solve
    return lambda rhs: solver.coarse_solver(matrix, rhs)
