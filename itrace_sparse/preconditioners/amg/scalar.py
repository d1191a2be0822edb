"""The multigrid for one unknown a node, and its V(1,1) cycle.

The backward sweep is the transpose of the forward one, and restriction of interpolation. So the cycle
is symmetric positive definite whenever the smoothers' diagonals are positive and the coarsest solve is
definite, however its matrices were rounded.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import Vector
from ...linalg.jit import jit
from ...linalg.kernels import multiply
from ...linalg.sparse import Rows
from ...linalg.threads import Team
from . import coarsening
from .coarsening import MOST_FILL, Fill, Survey, narrow
from .coarsest import CANCELLED, Indefinite, definite_inverse, raised_inverse
from .floating import Floating
from .smoother import Smoother

_COARSEST = 24
# Rows this long show a graph that is not plane, on which Ruge-Stüben would go on filling in.
_FILLED_ROW = 40
# Beyond this range of the diagonal, single precision would lose weak couplings beside strong ones.
_SINGLE_PRECISION_RANGE = 1e5
_ROUNDED = 1 + 1e-12


class _Transfer:
    """The way down to the next level and back."""

    def __init__(self, restriction: Rows, prolongation: Rows, sign: float, dtype: Any) -> None:
        self.restriction = restriction._replace(values=np.multiply(sign, restriction.values, dtype=dtype))
        self.prolongation = prolongation._replace(values=prolongation.values.astype(dtype))
        self.rhs, self.x = np.empty(restriction.size), np.zeros(restriction.size)
        self.damping: Vector | None = None  # of the fine points, both ways
        self._damped = np.empty(prolongation.size)

    def restrict(self, team: Team, fine: Vector) -> None:
        if self.damping is not None:
            team.run(multiply, fine.size, self._damped, self.damping, fine)
            fine = self._damped
        self.restriction.multiply(team, fine, self.rhs)

    def prolong(self, team: Team, fine: Vector) -> None:
        """Add the correction."""
        if self.damping is None:
            self.prolongation.multiply(team, self.x, fine, add=True)
        else:
            self.prolongation.multiply(team, self.x, self._damped)
            self._damped *= self.damping
            fine += self._damped


@dataclass(slots=True)
class _Smoothed:
    smoother: Smoother
    x: Vector
    residual: Vector
    transfer: _Transfer | None = None  # with −R, because the smoother yields the negative residual

    @property
    def inverse(self) -> Vector:
        return self.smoother.inverse


@dataclass(slots=True)
class _Eliminated:
    """A level whose fine points are solved for exactly, so that it needs no smoother."""

    inverse: Vector  # of their diagonal, and zero at the coarse points
    transfer: _Transfer


class ScalarCycle:
    """`cycle_work` counts entries of a CSR product that would take as long."""

    def __init__(self, rows: Rows, team: Team) -> None:
        self._team, self.cycle_work = team, 0.0
        survey = Survey.of(rows, team)
        # For a diffusion matrix, lifting the diagonal just removes the negative reaction terms. For others
        # it can spoil a good matrix, so they are tried as they are.
        if survey.positive_entries or (survey.diagonal >= (1 - 1e-12) * survey.spread).all():
            try:
                self._build(rows, survey, trusted=False)
                return
            except Indefinite:
                pass
        rows = _dominant(_as_scipy(rows), survey)
        self._build(rows, Survey.of(rows, team), trusted=True)

    def _build(self, matrix: Rows, survey: Survey, trusted: bool) -> None:
        team = self._team
        # With one point of each floating part pinned, the matrix is definite and solves the same equations.
        self.floating = Floating.find(matrix, team)
        if self.floating is not None:
            matrix, survey = _stiffened(matrix, survey, self.floating.pins, survey.diagonal)
        self.cycle_work = 0.0
        self._levels: list[_Smoothed | _Eliminated] = []
        self._coarsest: Rows | None = None
        self._diagonal = survey.diagonal
        self._as_built: tuple[list[Vector], Rows | None] | None = None
        self._scale = 1.0
        if not matrix.size:
            return
        largest = float(survey.diagonal.max())
        dtype = np.float32 if largest < _SINGLE_PRECISION_RANGE * survey.diagonal.min() else np.float64
        self._scale = scale = 1 / largest if largest > 1e-300 else 1.0
        aggregate = coarsening.suits_aggregation(matrix, survey)
        spanned, self._most_entries = survey.diagonal, MOST_FILL * len(matrix.values)
        while matrix.size > _COARSEST:
            team.check_clock()
            if not (survey.diagonal > 0).all():
                if not trusted:
                    raise Indefinite
                return  # a singular matrix has shrunk to its null space
            self.cycle_work += 2.4 * len(matrix.values) + 4 * matrix.size
            self._most_entries = max(self._most_entries, len(matrix.values))  # elimination may have added
            aggregate |= len(matrix.values) > _FILLED_ROW * matrix.size
            coarse = self._eliminate(matrix, survey, dtype) or self._coarsen(matrix, survey, aggregate, dtype)
            if coarse is None or not coarse.size:
                return
            matrix, survey, spanned = coarse, Survey.of(coarse, team), self._restrict_sizes(spanned)
            # A null vector that has shrunk to a point must not be divided by its rounding error.
            if (null := np.flatnonzero(np.abs(survey.diagonal) < CANCELLED * spanned)).size:
                matrix, survey = _stiffened(matrix, survey, null, spanned)
        self._coarsest = definite_inverse(scale * _as_scipy(matrix).toarray(), scale * spanned, trusted)

    def follow(self, matrix: Rows | None, factor: float = 1.0, stiffening: Vector | None = None) -> None:
        """Take up the diagonal of factor × matrix where it exceeds the one built on, and stiffening × that.

        Each level takes the excess lumped, so this costs less than a cycle. Interpolation to a point shrinks
        as its diagonal grows, so that a coarse vector bends round a held point and pays little for it.
        """
        team, added = self._team, np.zeros(self._diagonal.size)
        arguments = (factor, self._diagonal, self._scale, added)
        raised = matrix is not None and any(team.run(_excess, added.size, *matrix, *arguments))
        if stiffening is not None and stiffening.any():
            raised = True
            added += self._scale * self._diagonal * stiffening
        if not (raised or self._as_built):
            return
        self._as_built = self._as_built or ([level.inverse.copy() for level in self._levels], self._coarsest)
        inverses, self._coarsest = self._as_built
        for level, inverse in zip(self._levels, inverses, strict=True):
            damping = np.empty(added.size)
            team.run(_add_to_pivots, added.size, level.inverse, damping, inverse, added)
            if level.transfer is not None:
                level.transfer.damping = damping if raised else None
                level.transfer.restrict(team, added)
                added = np.abs(level.transfer.rhs)
        if not raised:
            self._as_built = None  # only now, so that an interruption leaves the way back
        elif self._coarsest is not None:
            self._coarsest = raised_inverse(_as_scipy(self._coarsest).toarray(), added)

    def _restrict_sizes(self, sizes: Vector) -> Vector:
        transfer = self._levels[-1].transfer
        assert transfer is not None
        restriction, coarse = transfer.restriction, np.empty(transfer.restriction.size)
        restriction._replace(values=np.abs(restriction.values)).multiply(self._team, sizes, coarse)
        return coarse

    def _eliminate(self, matrix: Rows, survey: Survey, dtype: Any) -> Rows | None:
        """Add a level of exact elimination if the matrix allows it, and return the Schur complement."""
        if (found := coarsening.elimination(matrix, survey, self._team)) is None:
            return None
        prolongation, is_coarse = found
        selection = coarsening.selection(is_coarse)
        transfer = _Transfer(coarsening.transpose(prolongation, selection.size), prolongation, 1.0, dtype)
        self._levels.append(_Eliminated(~is_coarse / (self._scale * survey.diagonal), transfer))
        return coarsening.galerkin(selection, matrix, prolongation, self._team)  # A P is zero at fine points

    def _coarsen(self, matrix: Rows, survey: Survey, aggregate: bool, dtype: Any) -> Rows | None:
        """Add a smoothed level, and return the next matrix unless coarsening has stalled."""
        size, team = matrix.size, self._team
        level = _Smoothed(Smoother(matrix, self._scale, dtype, team), np.empty(size), np.empty(size))
        self._levels.append(level)
        team.check_clock()
        try:
            return self._project(matrix, *coarsening.interpolation(matrix, survey, aggregate, team), dtype)
        except Fill.Overflow:
            return self._project(matrix, *coarsening.plain_interpolation(matrix, survey), dtype)

    def _project(self, matrix: Rows, prolongation: Rows, width: int, dtype: Any) -> Rows | None:
        self._team.check_clock()
        if not 0 < width < 0.9 * matrix.size:
            return None
        restriction = coarsening.transpose(prolongation, width)
        coarse = coarsening.galerkin(restriction, matrix, prolongation, self._team, self._most_entries)
        self._levels[-1].transfer = _Transfer(restriction, prolongation, -1.0, dtype)
        return coarse

    def cycle(self, rhs: Vector, out: Vector) -> None:
        """out ≈ A⁻¹ rhs."""
        self._descend(0, rhs, out)
        if out.size:
            out *= self._scale

    def _descend(self, depth: int, rhs: Vector, out: Vector) -> None:
        if depth == len(self._levels):
            if self._coarsest is not None:
                self._coarsest.multiply(self._team, rhs, out)
            return
        level = self._levels[depth]
        if isinstance(level, _Eliminated):
            self._team.run(multiply, out.size, out, level.inverse, rhs)
            self._correct(depth, level.transfer, rhs, out)
            return
        level.smoother.sweep_forward(rhs, level.x, level.residual)
        if level.transfer is not None:
            self._correct(depth, level.transfer, level.residual, level.x)
        level.smoother.sweep_backward(rhs, level.x, out)

    def _correct(self, depth: int, transfer: _Transfer, residual: Vector, x: Vector) -> None:
        transfer.restrict(self._team, residual)
        self._descend(depth + 1, transfer.rhs, transfer.x)
        transfer.prolong(self._team, x)


@jit
def _excess(
    start: int, stop: int, starts: Any, columns: Any, values: Vector, factor: float, diagonal: Vector,
    scale: float, out: Vector,
) -> bool:  # fmt: skip
    found = False
    for i in range(start, stop):
        own = 0.0
        for k in range(starts[i], starts[i + 1]):
            own += values[k] if columns[k] == i else 0.0
        if _ROUNDED * diagonal[i] < factor * own < np.inf:
            out[i], found = scale * (factor * own - diagonal[i]), True
    return found


@jit
def _add_to_pivots(start: int, stop: int, out: Vector, ratio: Vector, inverse: Vector, added: Vector) -> None:
    """out = 1 / (1 / inverse + added) = ratio × inverse."""
    for i in range(np.uint64(start), np.uint64(stop)):
        ratio[i] = 1 / (1 + inverse[i] * added[i])
        out[i] = ratio[i] * inverse[i]


def _stiffened(matrix: Rows, survey: Survey, points: Any, amounts: Vector) -> tuple[Rows, Survey]:
    """Add to the diagonal at some points."""
    added = np.zeros(matrix.size)
    added[points] = amounts[points]
    rows = np.repeat(np.arange(matrix.size, dtype=np.uint32), np.diff(matrix.starts))
    on_diagonal, values = np.flatnonzero(rows == matrix.columns), matrix.values.copy()
    values[on_diagonal] += added[rows[on_diagonal]]
    return matrix._replace(values=values), survey._replace(diagonal=survey.diagonal + added)


def _dominant(matrix: Any, survey: Survey) -> Rows:
    """Raise the diagonal until it dominates, which makes any symmetric matrix positive semidefinite."""
    wanted = np.maximum(np.abs(survey.diagonal), survey.spread)
    wanted[wanted == 0] = wanted.max() or 1.0
    return narrow(scipy.sparse.csr_array(matrix + scipy.sparse.diags_array(wanted - survey.diagonal)))


def _as_scipy(rows: Rows) -> Any:
    return scipy.sparse.csr_array((rows.values, *coarsening.signed(rows)[::-1]), (rows.size, rows.size))
