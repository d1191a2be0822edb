"""Solves with the reduced matrix: dense, sparse or iterative, as its size demands.

It comes as a CSR matrix of its upper blocks. Work is counted in entries of a sparse product.
"""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse
from scipy.linalg import lapack

from ...arrays import Vector
from ...linalg.cholesky import SparseCholesky
from ...linalg.solvers import conjugate_gradients
from ...linalg.space import VectorSpace
from ...linalg.threads import Team

_DENSE_RATE = 25  # operations of LAPACK to one entry of a sparse product
_RIDGES = (0.0, 1e-10, 1e-7, 1e-4, 1.0)
_TOLERANCE, _MOST_ITERATIONS, _USUAL_ITERATIONS = 1e-3, 500, 150


class ReducedSolver(ABC):
    factor_work: float
    solve_work: float

    @abstractmethod
    def factor(self, matrix: Any) -> None: ...

    @abstractmethod
    def solve(self, rhs: Vector, out: Vector) -> None: ...

    def join(self, team: Team) -> None:
        """Serve another solve."""
        return


class Dense(ReducedSolver):
    def __init__(self, size: int, most_bytes: float) -> None:
        self.factor_work = size**3 / 3 / _DENSE_RATE + 4 * size**2 if 8 * size**2 <= most_bytes else math.inf
        self.solve_work = float(size**2)

    def factor(self, matrix: Any) -> None:
        if not matrix.shape[0]:
            return
        for ridge in _RIDGES:  # rounding in the elimination can spoil a singular one
            lower = matrix.toarray().T
            lower[np.diag_indices_from(lower)] *= 1 + ridge
            self._root, failure = lapack.dpotrf(lower, lower=1, clean=0, overwrite_a=1)
            if not failure:
                return
        self._root = np.diag(np.sqrt(np.abs(matrix.diagonal())))

    def solve(self, rhs: Vector, out: Vector) -> None:
        if rhs.size:
            out[:] = lapack.dpotrs(self._root, rhs, lower=1)[0]


class Sparse(ReducedSolver):
    def __init__(self, matrix: Any, width: int, team: Team, most_bytes: float) -> None:
        self._factorisation = SparseCholesky(team, hold_null_space=False)  # a fit has its own damping
        self._factorisation.analyse(matrix, lambda _: width, most_bytes)
        self.factor_work, self.solve_work = self._factorisation.factor_work, self._factorisation.solve_work

    def join(self, team: Team) -> None:
        self._factorisation.team = team

    def solve(self, rhs: Vector, out: Vector) -> None:
        self._factorisation.solve(rhs, out)

    def factor(self, matrix: Any) -> None:
        self._factorisation.refill(matrix)
        self._factorisation.factor()


class Iterative(ReducedSolver):
    """Conjugate gradients, preconditioned by the diagonal blocks. The solver above allows for its error."""

    def __init__(self, matrix: Any, width: int, team: Team) -> None:
        self.factor_work, self.solve_work = float(matrix.nnz), 2.0 * _USUAL_ITERATIONS * matrix.nnz
        self._space, self._width = VectorSpace(matrix.shape[0], team), width

    def join(self, team: Team) -> None:
        self._space.team = team

    def factor(self, matrix: Any) -> None:
        places = matrix.indptr[:-1, np.newaxis] + np.arange(self._width)
        self._blocks = matrix.data[places].reshape(-1, self._width, self._width)
        self._inverses = np.linalg.inv(self._blocks * (1 + _RIDGES[1] * np.eye(self._width)))
        self._upper = matrix

    def _by_blocks(self, blocks: Vector, u: Vector) -> Vector:
        return np.einsum("kij,kj->ki", blocks, u.reshape(-1, self._width)).ravel()

    def solve(self, rhs: Vector, out: Vector) -> None:
        def product(u: Vector) -> Vector:
            return self._upper @ u + u @ self._upper - self._by_blocks(self._blocks, u)

        def precondition(u: Vector) -> Vector:
            return self._by_blocks(self._inverses, u)

        out[:] = conjugate_gradients(self._space, product, precondition, rhs, _TOLERANCE, _MOST_ITERATIONS)[0]


def cheapest(matrix: Any, width: int, team: Team, most_bytes: float, may_iterate: bool) -> ReducedSolver:
    size = matrix.shape[0]
    solvers: list[ReducedSolver] = [Dense(size, most_bytes)]
    if solvers[0].factor_work > 100 * matrix.nnz + 1e6:  # or not even an analysis pays
        solvers = [Sparse(matrix, width, team, most_bytes)]
    if may_iterate:
        solvers.append(Iterative(matrix, width, team))
    return min(solvers, key=lambda solver: solver.factor_work + 2 * solver.solve_work)


def by_entries(couplings: Any, width: int) -> Any:
    """The CSR matrix, of zeros, that has these blocks."""
    if width == 1:  # sharing the indices
        return scipy.sparse.csr_array(
            (np.zeros(couplings.nnz), couplings.indices, couplings.indptr), couplings.shape
        )
    counts = np.repeat(np.diff(couplings.indptr), width)
    index = np.int32 if couplings.nnz * width * width < 2**31 else np.int64
    rows = scipy.sparse.csr_array(couplings)[np.repeat(np.arange(couplings.shape[0]), width)]
    columns = (rows.indices.astype(index)[:, np.newaxis] * width + np.arange(width, dtype=index)).ravel()
    starts = np.append(0, np.cumsum(counts * width)).astype(index)
    return scipy.sparse.csr_array((np.zeros(columns.size), columns, starts), (counts.size, counts.size))
