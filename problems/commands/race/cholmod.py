"""CHOLMOD through cvxopt, which keeps its matrix and its symbolic analysis from step to step."""

from typing import Any

import cvxopt
import cvxopt.cholmod
import numpy as np

from itrace_sparse.arrays import Vector


class Cholmod:
    products = 0

    def __init__(self) -> None:
        self._factor: Any = None

    def _analyse(self, matrix: Any) -> None:
        # The upper triangle by rows is the lower one by columns, in the order that cvxopt keeps.
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        self._kept = np.flatnonzero(matrix.indices >= rows)
        rows, columns = rows[self._kept], matrix.indices[self._kept].astype(np.int64)
        self._diagonal = np.flatnonzero(rows == columns)
        self._lower = cvxopt.spmatrix(1.0, cvxopt.matrix(columns), cvxopt.matrix(rows), matrix.shape)
        self._factor = cvxopt.cholmod.symbolic(self._lower)

    def prepare(self, matrix: Any, shift: float) -> bool:
        matrix.sort_indices()
        if self._factor is None:
            self._analyse(matrix)
        entries = matrix.data[self._kept]
        entries[self._diagonal] += shift
        self._lower.V = cvxopt.matrix(entries)
        try:
            cvxopt.cholmod.numeric(self._lower, self._factor)
        except ArithmeticError:
            return False
        return True

    def solve(self, rhs: Vector, tolerance: float) -> Vector:
        solution = cvxopt.matrix(rhs)
        cvxopt.cholmod.solve(self._factor, solution)
        return np.array(solution).ravel()
