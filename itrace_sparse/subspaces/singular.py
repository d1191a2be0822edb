"""Exact Gauss-Newton subproblems from the singular values of a small Jacobian.

JᵀJ is never formed, so the condition number is not squared.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from ..arrays import EPS, Vector
from ..linalg.metric import Weights
from ..objectives.residuals import ResidualProblem
from .base import Solution
from .exact import WholeSpace


class SingularSubspace(WholeSpace):
    def __init__(self, problem: ResidualProblem, metric: Weights) -> None:
        super().__init__()
        self._problem, self._metric = problem, metric

    def _start(self, x: Vector, gradient: Vector, multiplier: float) -> float:
        point = self._problem.current
        matrix, residuals = point.jacobian.matrix, point.misfit.slopes
        self._used = point.column_squares > 0  # the others stay exactly where they are
        self._scales = 1 / np.sqrt(self._metric.weights[self._used])
        matrix = (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)[:, self._used] * self._scales
        if point.misfit.weights is not None:
            roots = np.sqrt(point.misfit.weights)
            matrix, residuals = matrix * roots[:, np.newaxis], residuals / roots
        try:
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:
            left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        rank = int(np.count_nonzero(values > 10 * EPS * values.max(initial=0.0)))
        self._directions = right[:rank]
        # A last coordinate without slope keeps the problem well formed when the rank is zero.
        self.diagonal = np.append(np.square(values[:rank]), np.square(values.max(initial=0.0)) or 1.0)
        self.gradient = np.append(values[:rank] * (residuals @ left[:, :rank]), 0.0)
        self.off_diagonal = np.zeros(rank + 1)
        self.gradient_norm = self._metric.dual_norm(gradient)
        return 1.0

    def _lift(self, solution: Solution) -> Vector:
        step = np.zeros(self._used.size)
        step[self._used] = self._scales * (solution.coefficients[:-1] @ self._directions)
        return step
