"""One factorisation after another of matrices with about the same pattern."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import Vector
from ..sparse import Rows, local_sizes
from ..threads import Team
from .factor import Factor, ordered
from .memory import available_memory
from .null_space import NullSpace, null_vectors
from .pattern import Pattern, gather_upper, upper_triangle
from .tree import Tree

# Shifts are relative to the diagonal. The least lets a singular matrix be factored.
_LEAST_SHIFT, _FIRST_REAL_SHIFT, _SHIFT_GROWTH = 2e-15, 1e-6, 30.0
# On a unit diagonal, a null vector leaves a pivot near the shift times the size, or more if it ends small.
_SUSPECT_PIVOT = 1e4 * _LEAST_SHIFT
_HOLDING_SHIFT = 1e-10  # for null vectors too many to list: far above rounding, and below most true curvature
_DEAR_UNION = 2.0  # times the work, from which earlier patterns are forgotten
_BYTES_PER_ENTRY = 14  # of the factor, with its indices and the updates


class _Analysis:
    """All that belongs to one pattern. It is replaced whole, so an interruption leaves no part behind."""

    def __init__(self, upper: Pattern, tree: Tree) -> None:
        self.upper, self.tree, self.memory = upper, tree, available_memory()
        self.values, self.row_sizes = np.empty(upper.columns.size), np.empty(upper.rows)
        self.factor: Factor | None = None
        self.factored: Vector | None = None  # the values, if the factor is theirs and needed no shift
        self.null_space: NullSpace | None = None

    def refill(self, matrix: Any) -> bool:
        if self.values is self.factored:
            self.values = np.empty(self.values.size)
        return gather_upper(*Rows.of(matrix), *self.upper, self.values, self.row_sizes)


class SparseCholesky:
    """Takes symmetric CSR matrices in canonical form, and reads their upper triangles.

    Work is counted in entries of a sparse product.
    """

    _analysis: _Analysis

    def __init__(self, team: Team | None = None, hold_null_space: bool = True) -> None:
        """With `hold_null_space`, solves treat the null vectors of a singular matrix as stiff."""
        self.team, self._holds_null_space = team or Team(1), hold_null_space
        self._most_bytes = math.inf
        self._work_alone: float | None = None  # of the last pattern that was not joined to earlier ones

    @property
    def factor_work(self) -> float:
        """Infinite if the factor would not fit."""
        analysis, room = self._analysis, min(self._most_bytes, self._analysis.memory)
        if analysis.factor is None and _BYTES_PER_ENTRY * analysis.tree.entries > room:
            return math.inf
        return (analysis.factor or analysis.tree).factor_work

    @property
    def solve_work(self) -> float:
        return (self._analysis.factor or self._analysis.tree).solve_work

    def analyse(
        self, matrix: Any, find_block_size: Callable[[Any], int], most_bytes: float = math.inf
    ) -> None:
        """Order the matrix, unless its entries fit the last one's pattern, and count what factoring takes."""
        self._most_bytes = most_bytes
        if self._work_alone is not None and (upper := self._analysis.upper).rows == matrix.shape[0]:
            if self.refill(matrix):
                return
            earlier = scipy.sparse.csr_array((np.ones(upper.columns.size), *upper[::-1]), matrix.shape)
            pattern = abs(matrix) + earlier + earlier.T  # so that entries which come and go cost one analysis
            pattern.sort_indices()
            self._order(matrix, pattern, find_block_size(pattern))
            if (
                self.factor_work < math.inf
                and self._analysis.tree.factor_work < _DEAR_UNION * self._work_alone
            ):
                return
        self._order(matrix, matrix, find_block_size(matrix))
        self._work_alone = self._analysis.tree.factor_work

    def _order(self, matrix: Any, pattern: Any, block: int) -> None:
        upper = upper_triangle(pattern)
        self._analysis = _Analysis(upper, ordered(upper, block, self.team))
        self.refill(matrix)

    def refill(self, matrix: Any) -> bool:
        """Take the values of a matrix, if they fit the pattern."""
        return self._analysis.refill(matrix)

    def add_to_diagonal(self, added: Vector) -> None:
        """Of the values just taken."""
        self._analysis.values[self._analysis.upper.starts[:-1]] += added
        self._analysis.row_sizes += added

    def factor(self, shift: float = 0.0) -> float:
        """Factor the matrix last analysed, with its diagonal raised as little as makes it definite.

        A `shift` that an earlier matrix needed is where the search goes on. Returns the one needed now.
        """
        analysis = self._analysis
        upper, values, row_sizes = analysis.upper, analysis.values, analysis.row_sizes
        if not values.size or (analysis.factored is not None and np.array_equal(analysis.factored, values)):
            return 0.0
        analysis.factored = analysis.null_space = None
        factor = analysis.factor = analysis.factor or Factor(upper, analysis.tree, self.team)
        diagonal = values[upper.starts[:-1]]
        # Where the diagonal is far too small for its row, the row's size is the better guide.
        scales = np.where(np.abs(diagonal) > 1e-8 * row_sizes, np.abs(diagonal), row_sizes)
        empty = scales == 0
        scales[empty] = diagonal[empty] = scales.max() or 1.0
        following = max(shift / _SHIFT_GROWTH, _FIRST_REAL_SHIFT)
        shift = _LEAST_SHIFT if following == _FIRST_REAL_SHIFT and (diagonal > 0).all() else following
        widened = False
        while shift < _SHIFT_GROWTH:
            if shift > _LEAST_SHIFT and not widened:
                pattern = scipy.sparse.csr_array((values, *upper[::-1]), (upper.rows,) * 2)
                scales, widened = np.maximum(scales, local_sizes(pattern)), True
            if factor.compute(values, raised := np.abs(diagonal) + shift * scales, self.team):
                if shift > _LEAST_SHIFT:
                    return shift
                if self._holds_null_space:
                    self._hold_null_space(factor, raised, scales)
                analysis.factored = values
                return 0.0
            shift = max(_SHIFT_GROWTH * shift, following)
        dominant = 2 * np.maximum(row_sizes, scales)
        if not factor.compute(values, dominant, self.team):  # the matrix is not finite
            factor.compute(np.zeros(values.size), np.ones(upper.rows), self.team)
        return _SHIFT_GROWTH

    def _hold_null_space(self, factor: Factor, diagonal: Vector, scales: Vector) -> None:
        if not (suspects := factor.pivots() < _SUSPECT_PIVOT * scales.size * scales).any():
            return
        # Each column of L⁻ᵀ has unit energy, which for a null vector comes from the shift alone.
        roots = np.sqrt(scales)
        if np.square(roots * factor.solve_transposed(suspects.astype(float))).sum() * _SUSPECT_PIVOT < 1:
            return
        if (basis := null_vectors(factor.solve_into, roots, _LEAST_SHIFT)) is None:
            factor.compute(self._analysis.values, diagonal + _HOLDING_SHIFT * scales, self.team)
        elif len(basis):
            self._analysis.null_space = NullSpace.stiff(roots, basis)

    @property
    def null_space(self) -> NullSpace | None:
        return self._analysis.null_space

    def solve(self, rhs: Vector, out: Vector, null_space: NullSpace | None = None) -> None:
        """A `null_space` that was made from the factor's own takes its place."""
        if (factor := self._analysis.factor) is None:
            return
        if (null_space := null_space or self.null_space) is None:
            factor.solve_into(rhs, out)
        else:
            null_space.solve(factor.solve_into, rhs, out)
