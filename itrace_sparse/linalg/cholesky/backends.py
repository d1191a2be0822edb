"""The libraries that order and factor. Each takes a pattern once, and then values in that pattern.

A pattern is the upper triangle in compressed rows. Work is counted in entries of a sparse product.
"""

import contextlib
import importlib
import threading
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from ...arrays import Vector
from ..stopwatch import Task, timed

_SYMMETRIC = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
_OPTIONS_LOCK = threading.Lock()


class Backend(Protocol):
    bytes_per_entry: int  # of the factor
    ordering_work: int  # for each entry of the graph

    def __init__(self, starts: Any, columns: Any, order: Any) -> None: ...

    @staticmethod
    def order(starts: Any, columns: Any) -> Any:
        """A permutation that keeps the factor sparse."""

    @staticmethod
    def work(size: int, entries: float, operations: float) -> tuple[float, float]:
        """Of a factorisation, and of a solve."""

    def factor(self, values: Vector) -> bool:
        """False if the matrix is not positive definite."""

    def least_pivot(self) -> float:
        """Of D in the last LDLᵀ that succeeded."""

    def solve(self, rhs: Vector, out: Vector) -> None: ...


def best_backend() -> type[Backend]:
    try:
        for name in ("cvxopt", "cvxopt.cholmod"):
            importlib.import_module(name)
    except ImportError:
        return SuperLU
    return Cholmod


def _rows_of(starts: Any) -> Any:
    return np.repeat(np.arange(starts.size - 1), np.diff(starts))


class Cholmod:
    """SuiteSparse's supernodal Cholesky, as the extra `direct` brings it."""

    bytes_per_entry, ordering_work = 10, 150

    def __init__(self, starts: Any, columns: Any, order: Any) -> None:
        import cvxopt.cholmod

        self._cvxopt, self._matrix = cvxopt, self._lower(starts, columns)
        self._values, self._vector = (
            cvxopt.matrix(0.0, (columns.size, 1)),
            cvxopt.matrix(0.0, (order.size, 1)),
        )
        with self._own_options():
            self._factor = cvxopt.cholmod.symbolic(self._matrix, cvxopt.matrix(order.astype(np.int64)))

    @contextlib.contextmanager
    def _own_options(self) -> Iterator[None]:
        """cvxopt reads its options from a global, in which the user's own must be found again."""
        module = self._cvxopt.cholmod
        with _OPTIONS_LOCK:
            theirs, module.options = module.options, {"supernodal": 2, "nmethods": 1}
            try:
                yield
            finally:
                module.options = theirs

    @staticmethod
    def _lower(starts: Any, columns: Any) -> Any:
        from cvxopt import matrix, spmatrix

        return spmatrix(
            1.0, matrix(columns.astype(np.int64)), matrix(_rows_of(starts)), (starts.size - 1,) * 2
        )

    @staticmethod
    def order(starts: Any, columns: Any) -> Any:
        from cvxopt import amd

        return np.array(amd.order(Cholmod._lower(starts, columns))).ravel()

    @staticmethod
    def work(size: int, entries: float, operations: float) -> tuple[float, float]:
        return 300 * size + 20 * entries + operations / 12, 120 * size + 1.5 * entries

    def factor(self, values: Vector) -> bool:
        np.asarray(self._values)[:, 0] = values
        self._matrix.V = self._values
        with self._own_options():
            try:
                self._cvxopt.cholmod.numeric(self._matrix, self._factor)
            except ArithmeticError:
                return False
        return True

    def least_pivot(self) -> float:
        with self._own_options():
            return float(np.asarray(self._cvxopt.cholmod.diag(self._factor)).min()) ** 2

    def solve(self, rhs: Vector, out: Vector) -> None:
        vector = np.asarray(self._vector)[:, 0]
        vector[:] = rhs
        with self._own_options():
            self._cvxopt.cholmod.solve(self._factor, self._vector)
        out[:] = vector


class SuperLU:
    """scipy's LU, which without row exchanges is LDLᵀ. It can keep the ordering, but not the analysis."""

    bytes_per_entry, ordering_work = 48, 400

    def __init__(self, starts: Any, columns: Any, order: Any) -> None:
        places = scipy.sparse.csr_array((np.arange(1, columns.size + 1), columns, starts), (order.size,) * 2)
        self._places = scipy.sparse.csc_array(places.maximum(places.T)[order][:, order])
        self._places.sort_indices()
        self._order = order

    @staticmethod
    def order(starts: Any, columns: Any) -> Any:
        """An incomplete factorisation that drops everything costs little more than its ordering."""
        size = starts.size - 1
        values = np.where(columns == _rows_of(starts), 1.0, 1e-3 / size)
        lower = scipy.sparse.csc_array(
            (values, columns.astype(np.int32), starts.astype(np.int32)), (size, size)
        )
        incomplete = scipy.sparse.linalg.spilu(
            lower, drop_tol=1.0, fill_factor=1, permc_spec="MMD_AT_PLUS_A", **_SYMMETRIC
        )
        return np.argsort(incomplete.perm_c)

    @staticmethod
    def work(size: int, entries: float, operations: float) -> tuple[float, float]:
        return 1000 * size + 80 * entries + operations / 7, 60 * size + 3 * entries

    @timed(Task.SCIPY_FACTORS)
    def factor(self, values: Vector) -> bool:
        places, self._factors = self._places, None
        indices, starts = places.indices.astype(np.int32), places.indptr.astype(np.int32)
        matrix = scipy.sparse.csc_array((values[places.data - 1], indices, starts), places.shape)
        try:
            factors = scipy.sparse.linalg.splu(matrix, permc_spec="NATURAL", **_SYMMETRIC)
        except RuntimeError as error:
            if "singular" in str(error):
                return False
            raise MemoryError(str(error)) from error
        self._factors, self._least_pivot = factors, float(factors.U.diagonal().min())
        return np.array_equal(factors.perm_r, factors.perm_c) and self._least_pivot > 0

    def least_pivot(self) -> float:
        return self._least_pivot

    def solve(self, rhs: Vector, out: Vector) -> None:
        assert self._factors is not None
        out[self._order] = self._factors.solve(rhs[self._order])
