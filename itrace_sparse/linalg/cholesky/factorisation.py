"""One factorisation after another of matrices with about the same pattern."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from ...arrays import Vector
from ..sparse import Rows, local_sizes
from . import kernels
from .backends import Backend, best_backend
from .null_space import NullSpace, null_vectors

# Shifts are relative to the diagonal. The least lets a singular matrix be factored.
_LEAST_SHIFT, _FIRST_REAL_SHIFT, _SHIFT_GROWTH = 2e-15, 1e-6, 30.0
_DOMINANT = 1.1  # times the rows' norms, a shift that makes any matrix definite
# A null vector leaves a pivot near the shift times the trace, and larger where its last entry is small.
_SUSPECT_PIVOT = 1e4 * _LEAST_SHIFT
_HOLDING_SHIFT = 1e-10  # for null vectors too many to list: far above rounding, and below most true curvature
_DEAR_UNION = 2.0  # times the work, from which earlier patterns are forgotten


def physical_memory() -> float:
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return math.inf


class SparseCholesky:
    """Takes symmetric CSR matrices in canonical form. Work is counted in entries of a sparse product."""

    def __init__(self, hold_null_space: bool = True) -> None:
        """With `hold_null_space`, solves treat the null vectors of a singular matrix as stiff."""
        self.backend_type, self._holds_null_space = best_backend(), hold_null_space
        self._null_space: NullSpace | None = None
        self._starts: Any = None
        self._columns: Any = None
        self._most_bytes = math.inf
        self._work_alone = math.inf  # of the last pattern that was not joined to earlier ones
        self._backend: Backend | None = None
        self._factored: Vector | None = None  # the values, before the shift

    def analyse(
        self,
        matrix: Any,
        find_block_size: Callable[[Any], int],
        most_bytes: float = math.inf,
        upper: bool = False,
    ) -> None:
        """Order the matrix, unless its entries fit the last one's pattern, and count what factoring takes.

        With `upper`, it holds only the blocks on and above the diagonal.
        """
        size = matrix.shape[0]
        if self._starts is not None and self._starts.size == size + 1:
            if self.refill(matrix) and (self.factor_work < math.inf or most_bytes <= self._most_bytes):
                return
            earlier = scipy.sparse.csr_array(
                (np.ones(self._columns.size), self._columns, self._starts), matrix.shape
            )
            pattern = abs(matrix) + earlier + earlier.T  # so that entries which come and go cost one analysis
            pattern.sort_indices()
            self._take(matrix, pattern, find_block_size, most_bytes, upper)
            if self.factor_work < _DEAR_UNION * self._work_alone < math.inf:
                return
        self._take(matrix, matrix, find_block_size, most_bytes, upper)
        self._work_alone = self.factor_work

    def _take(
        self, matrix: Any, pattern: Any, find_block_size: Callable[[Any], int], most_bytes: float, upper: bool
    ) -> None:
        self._backend, self._factored, self._most_bytes = None, None, most_bytes
        self._starts, self._columns = _upper(*Rows.of(pattern)[:2])
        self._values, self._row_sizes = np.empty(self._columns.size), np.empty(matrix.shape[0])
        self.refill(matrix)
        self._order(pattern, find_block_size(pattern), min(most_bytes, physical_memory()), upper)

    def refill(self, matrix: Any) -> bool:
        """Take the values of a matrix, if they fit the pattern."""
        return kernels.gather_upper(
            *Rows.of(matrix), self._starts, self._columns, self._values, self._row_sizes
        )

    def _order(self, pattern: Any, block: int, most_bytes: float, upper: bool) -> None:
        size, backend = pattern.shape[0], self.backend_type
        starts, columns = np.empty(size // block + 1, np.int64), np.empty(pattern.nnz + 1, np.uint32)
        columns = columns[: kernels.node_pattern(*Rows.of(pattern)[:2], block, starts, columns)]
        if upper:
            half = scipy.sparse.csr_array(
                (np.ones(columns.size, bool), columns, starts), (size // block,) * 2
            )
            whole = scipy.sparse.csr_array(half + half.T)
            starts, columns = whole.indptr.astype(np.int64), whole.indices.astype(np.uint32)
        order = backend.order(*_upper(starts, columns)) if size else np.zeros(0, np.int64)
        most = most_bytes / backend.bytes_per_entry / block**2
        entries, operations = kernels.count_fill(starts, columns, order.astype(np.int64), most)
        self._permutation = (block * order[:, np.newaxis] + np.arange(block)).ravel()
        self.factor_work, self.solve_work = backend.work(size, entries * block**2, operations * block**3)

    def factor(self, shift: float = 0.0) -> float:
        """Factor the matrix last analysed, with its diagonal raised as little as makes it definite.

        A `shift` that an earlier matrix needed is where the search goes on. Returns the one needed now.
        """
        if self.factor_work == math.inf:
            raise MemoryError(
                "The Cholesky factor of this matrix does not fit in memory. "
                "Use preconditioner='amg', or 'auto', which takes what fits."
            )
        if not self._values.size or (
            self._factored is not None and np.array_equal(self._factored, self._values)
        ):
            return 0.0
        self._backend = self._backend or self.backend_type(self._starts, self._columns, self._permutation)
        self._factored, values, places = None, self._values.copy(), self._starts[:-1]
        self._null_space, diagonal = None, values[places]
        # Where the diagonal is far too small for its row, the row's size is the better guide.
        scales = np.where(np.abs(diagonal) > 1e-8 * self._row_sizes, np.abs(diagonal), self._row_sizes)
        empty = scales == 0
        scales[empty] = diagonal[empty] = scales.max() or 1.0
        following = max(shift / _SHIFT_GROWTH, _FIRST_REAL_SHIFT)
        shift = _LEAST_SHIFT if following == _FIRST_REAL_SHIFT and (diagonal > 0).all() else following
        widened = False
        while shift < _SHIFT_GROWTH:
            if shift > _LEAST_SHIFT and not widened:
                pattern = scipy.sparse.csr_array((values, self._columns, self._starts), (places.size,) * 2)
                scales, widened = np.maximum(scales, local_sizes(pattern)), True
            values[places] = np.abs(diagonal) + shift * scales
            if self._backend.factor(values):
                if shift > _LEAST_SHIFT:
                    return shift
                if self._holds_null_space:
                    self._hold_null_space(self._backend, values, scales)
                self._factored = self._values.copy()
                return 0.0
            shift = max(_SHIFT_GROWTH * shift, following)
        values[places] = _DOMINANT * np.maximum(self._row_sizes, scales)
        self._backend.factor(values)
        return _SHIFT_GROWTH

    def _hold_null_space(self, backend: Backend, values: Vector, scales: Vector) -> None:
        if backend.least_pivot() >= _SUSPECT_PIVOT * scales.sum():
            return
        roots = np.sqrt(scales)
        if (basis := null_vectors(backend.solve, roots, _LEAST_SHIFT)) is None:
            values[self._starts[:-1]] += _HOLDING_SHIFT * scales
            backend.factor(values)
        elif len(basis):
            self._null_space = NullSpace(roots, basis)

    def solve(self, rhs: Vector, out: Vector) -> None:
        if self._backend is None:
            return
        if self._null_space is None:
            self._backend.solve(rhs, out)
        else:
            self._null_space.solve(self._backend.solve, rhs, out)


def _upper(starts: Any, columns: Any) -> tuple[Any, Any]:
    new_starts, new_columns = np.empty(starts.size, np.int64), np.empty(columns.size + starts.size, np.uint32)
    return new_starts, new_columns[: kernels.upper_pattern(starts, columns, new_starts, new_columns)].copy()
