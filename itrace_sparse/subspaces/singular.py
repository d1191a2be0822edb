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
        scales = 1 / np.sqrt(self._metric.weights)
        norms = self._metric.space.box.on_face(np.sqrt(point.column_squares) * scales)
        # Unused variables stay exactly where they are. Large columns first keep the small singular values.
        self._used = used = np.argsort(-norms, kind="stable")[: np.count_nonzero(norms > 0)]
        matrix = (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)[:, used] * scales[used]
        weights = point.misfit.weights
        if weights is not None:
            matrix, residuals = matrix * np.sqrt(weights)[:, np.newaxis], residuals / np.sqrt(weights)
        try:
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:
            left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        errors = 10 * self._problem.jacobian_precision * norms
        if point.estimate:
            errors += point.estimate.errors * scales * (1.0 if weights is None else np.sqrt(weights.mean()))
        kept = values > np.hypot.reduce(right * errors[used], axis=1, initial=0.0)
        # What Gauss-Newton promises, also in the directions that are left out.
        self.promise = 0.5 * float(
            np.square(residuals @ left[:, values > EPS * values.max(initial=0.0)]).sum()
        )
        self.deficient = kept.sum() < min(
            len(residuals), self._metric.space.box.on_face(np.ones(x.size)).sum()
        )
        self._directions = right[kept] * scales[used]
        squares, slopes = np.square(values[kept]), values[kept] * (residuals @ left[:, kept])
        if self._problem.curvature is not None and squares.size:
            squares, rotation = np.linalg.eigh(np.diag(squares) + self._curvature(matrix @ right[kept].T))
            self._directions, slopes = rotation.T @ self._directions, slopes @ rotation
        # A last coordinate without slope keeps the problem well formed when the rank is zero.
        self.diagonal = np.append(squares, np.abs(squares).max(initial=0.0) or 1.0)
        self.gradient, self.off_diagonal = np.append(slopes, 0.0), np.zeros(squares.size + 1)
        self.gradient_norm = self._metric.dual_norm(gradient)
        return 1.0

    def _curvature(self, images: Vector) -> Vector:
        """What Gauss-Newton leaves out, on the directions. Entries no larger than its asymmetry are error."""
        directions = np.zeros((len(self._directions), self._metric.space.size))
        directions[:, self._used] = self._directions
        term = np.array([directions @ self._problem.curvature_by_differences(v) for v in directions])
        term = np.where(np.abs(term + term.T) > 4 * np.abs(term - term.T), 0.5 * (term + term.T), 0.0)
        misfit = self._problem.current.misfit
        if misfit.weights is None or misfit.exact_weights is None:
            return term
        return term + images.T @ ((misfit.exact_weights / misfit.weights - 1)[:, np.newaxis] * images)

    def doubtful_curvature(self, precision: float) -> float:
        return EPS * EPS * self.hessian_norm()  # directions that are lost in error have been left out

    def _lift(self, solution: Solution) -> Vector:
        step = np.zeros(self._metric.space.size)
        step[self._used] = solution.coefficients[:-1] @ self._directions
        return step
