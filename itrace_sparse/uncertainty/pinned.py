"""The inverse of a sparse semidefinite matrix, with enough unknowns pinned to leave it well conditioned."""

import math
import threading
from functools import cached_property
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse

from ..arrays import Vector
from ..linalg.cholesky import Factor, SelectedInverse
from ..linalg.cholesky.factor import ordered
from ..linalg.cholesky.pattern import gather_upper, upper_triangle
from ..linalg.sparse import Rows
from ..linalg.threads import Team
from .inverses import Inverse

INDEFINITE = (
    "The Hessian is not positive definite: it has negative curvature, so the point is no minimiser and has "
    "no covariance. Solve with second_order=True, and for a likelihood use the negative logarithm."
)
_STIFF = 1e40  # on the diagonal, which pins an unknown and keeps the pattern
MOST_ENTRIES = 2**27  # of dense columns for the soft directions
_MOST_ROUNDS, _FIRST_MODES = 20, 16
_DOUBLED = 1.5
_SOFT = 0.1  # the shift's share of an eigenvalue. So little that the pins leave some room.
_ITERATIONS = 3
_INVERSION_WORK = 4  # factorisations: an analysis, a factor and its selected inverse


def too_soft(size: int) -> Exception:
    return np.linalg.LinAlgError(
        f"Too many directions are nearly singular to resolve them among {size:,} unknowns. "
        "Fix some unknowns, or add a prior or more measurements."
    )


class _Analysed:
    """A matrix on a pattern that includes its own."""

    def __init__(self, matrix: Any, pattern: Any, block: int, team: Team) -> None:
        self._upper, self._team = upper_triangle(pattern), team
        self.tree, self._values = ordered(self._upper, block, team), np.empty(self._upper.columns.size)
        gather_upper(*Rows.of(matrix), *self._upper, self._values, np.empty(matrix.shape[0]))
        self.diagonal = self._values[self._upper.starts[:-1]]

    @cached_property
    def factor(self) -> Factor:
        return Factor(self._upper, self.tree, self._team)

    def compute(self, diagonal: Vector) -> bool:
        try:
            return self.factor.compute(self._values, diagonal, self._team)
        finally:
            self._team.close()


class PinnedInverse(Inverse):
    """Its rows and columns are zero for the `absent` unknowns and the `pins`.

    It is `sound` once the rest of the matrix exceeds diag(least), and may not be used before.
    """

    def __init__(self, matrix: Any, block: int, absent: Any, least: Vector) -> None:
        self.size, self._matrix, self._block, self._least = absent.size, matrix, block, least
        self._analysed, self._lock = _Analysed(matrix, matrix, block, Team()), threading.Lock()
        self._absent, self.pins = absent, (self._analysed.diagonal == 0) & ~absent
        self.sound = self._factor()

    def _diagonal(self) -> Vector:
        return np.where(self._absent | self.pins, _STIFF, self._analysed.diagonal)

    def _factor(self) -> bool:
        return self._analysed.compute(self._diagonal()) and largest_eigenvalue(self, self._least) <= 1

    def pin(self) -> None:
        """First the null vectors, however many: doubling a shift doubles one pivot for each.

        That pivot may be a weak place to pin, and soft modes are shared among many. Those are found by
        inverse iteration.
        """
        if not self.sound:
            lower = self._pivots(self._least)
            self.pins |= self._pivots(2 * self._least) > _DOUBLED * lower
            self.sound = self._factor()
        count = _FIRST_MODES
        for _ in range(_MOST_ROUNDS):
            if self.sound or (count > _FIRST_MODES and count * self.size > MOST_ENTRIES / 4):
                break
            self._pivots(self._least)
            places = self._softest_places(count)
            self.pins[places], count = True, max(2 * places.size, _FIRST_MODES)
            self.sound = self._factor()
        if not self.sound:
            raise too_soft(self.size)

    def _softest_places(self, count: int) -> Any:
        """With the shifted factor: the unknowns that hold at most so many soft modes best."""
        roots = np.sqrt(self._least)[:, np.newaxis]
        modes = np.random.default_rng(0).uniform(-1, 1, (self.size, count))
        for _ in range(_ITERATIONS):
            modes = roots * self.times(roots * modes)
            squares, vectors = np.linalg.eigh(modes.T @ modes)
            soft = squares >= min(_SOFT**2, squares[-1])
            modes = modes @ (vectors[:, soft] / np.sqrt(squares[soft]))
        return scipy.linalg.qr(modes.T, mode="r", pivoting=True, check_finite=False)[1][: modes.shape[1]]

    def _pivots(self, shift: Vector) -> Vector:
        if not self._analysed.compute(self._diagonal() + shift):
            raise np.linalg.LinAlgError(INDEFINITE)
        return self._analysed.factor.pivots()

    @cached_property
    def _selected(self) -> SelectedInverse:
        return self._analysed.factor.selected_inverse()

    def blocks(self, indices: Any) -> Vector:
        first, second = np.triu_indices(indices.shape[1])
        rows, columns = indices[:, first].ravel(), indices[:, second].ravel()
        values, held = self._selected.stored(rows, columns)
        if not held.all():
            values[~held] = self._off_the_pattern(rows[~held], columns[~held])
        out = np.empty(indices.shape + indices.shape[1:])
        out[:, first, second] = out[:, second, first] = values.reshape(len(indices), first.size)
        return out

    def _off_the_pattern(self, rows: Any, columns: Any) -> Vector:
        """By a solve for each column, or by a factor whose pattern has them, whichever is less work."""
        rows, columns = sorted((rows, columns), key=lambda side: -np.unique(side).size)
        factor = self._analysed.factor
        solving = np.unique(columns).size * factor.solve_work
        if solving > _INVERSION_WORK * factor.factor_work:
            wanted = scipy.sparse.csr_array((np.ones(rows.size), (rows, columns)), self._matrix.shape)
            pattern = abs(self._matrix) + wanted + wanted.T
            pattern.sort_indices()
            wider = _Analysed(self._matrix, pattern, self._block, Team())
            if solving > _INVERSION_WORK * wider.tree.factor_work and wider.compute(self._diagonal()):
                return wider.factor.selected_inverse().entries(rows, columns)
        return self._selected.by_solves(rows, columns)

    def times(self, columns: Vector) -> Vector:
        if columns.shape[1] != 1:
            return self._analysed.factor.solve(columns)
        with self._lock:  # the faster kernel for one vector has one scratch
            return self._analysed.factor.solve(columns[:, 0])[:, np.newaxis]

    def sample(self, generator: np.random.Generator, count: int) -> Vector:
        return self._analysed.factor.solve(generator.standard_normal((self.size, count)), half=True)


@np.errstate(all="ignore")
def largest_eigenvalue(inverse: Inverse, weights: Vector) -> float:
    """Of inverse · diag(weights), roughly and from below. NaN if the products overflow."""
    roots, length = np.sqrt(weights)[:, np.newaxis], 1.0
    vector = np.random.default_rng(0).uniform(-1, 1, roots.shape)
    for _ in range(_ITERATIONS):
        vector = roots * inverse.times(roots * vector / (length or 1.0))
        length = math.sqrt(np.square(vector).sum())
    return length
