"""Exact Gauss-Newton subproblems from the singular values of a small Jacobian.

JᵀJ is never formed, so the condition number is not squared.
"""

import numpy as np
import scipy.linalg
import scipy.sparse

from ..arrays import EPS, Vector
from ..linalg.metric import Weights
from ..models.gauss_newton import GaussNewton
from .base import Solution
from .exact import WholeSpace

_MARGIN = 3.0  # in a verdict, over the estimated error, which a gauge freedom's may exceed by chance
_ROUNDING = 100 * EPS  # of a curvature, relative to what it was computed from


class SingularSubspace(WholeSpace):
    def __init__(self, model: GaussNewton, metric: Weights) -> None:
        super().__init__()
        self._model, self._metric = model, metric

    def _start(self, x: Vector, gradient: Vector, multiplier: float) -> float:
        point = self._model.point
        matrix, residuals = point.jacobian.matrix, point.misfit.slopes
        scales = 1 / np.sqrt(self._metric.weights)
        norms = self._face.restrict(np.sqrt(point.column_squares) * scales)
        # Unused variables stay exactly where they are. Large columns first keep the small singular values.
        self._used = used = np.argsort(-norms, kind="stable")[: np.count_nonzero(norms > 0)]
        matrix = (matrix.toarray() if scipy.sparse.issparse(matrix) else matrix)[:, used] * scales[used]
        weights, plain, pull = point.row_weights, matrix, np.zeros(used.size)
        if weights is not None:
            faint = weights < EPS**0.5 * weights.max()  # whose scaled residuals would swamp the others
            pull, roots = (residuals * faint) @ plain, np.sqrt(weights)
            matrix, residuals = matrix * roots[:, np.newaxis], np.where(faint, 0.0, residuals / roots)
        try:
            left, values, right = np.linalg.svd(matrix, full_matrices=False)
        except np.linalg.LinAlgError:
            left, values, right = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
        errors = 10 * self._model.oracle.gradient_precision * norms
        if point.estimate:
            errors += point.estimate.errors * scales * (1.0 if weights is None else np.sqrt(weights.mean()))
        doubts = np.hypot.reduce(right * errors[used], axis=1, initial=0.0)
        kept = values > (_MARGIN if self._model.is_judged else 1.0) * doubts
        self._left_out = right[~kept] * scales[used]
        self._directions = right[kept] * scales[used]
        squares = np.square(values[kept])
        slopes = values[kept] * (residuals @ left[:, kept]) + right[kept] @ pull
        own = self._model.weights
        if squares.size and (
            self._model.curvature is not None or (own and (own.bends or own is not point.weights))
        ):
            bent, rotation = np.linalg.eigh(np.diag(squares) + self._curvature(right[kept] @ plain.T))
            # An outlier's true weight takes its positive one away again, up to rounding.
            lost = 0.0 if own is point.weights else _ROUNDING * (squares @ np.square(rotation))
            # Negative curvature at the rounding of the largest would pass for a null space, and hide a slope.
            negative = bent < -np.maximum(_ROUNDING * np.abs(bent).max(), lost)
            squares = np.where(negative, bent, np.maximum(np.abs(bent), lost))
            self._directions, slopes = rotation.T @ self._directions, slopes @ rotation
        # A last coordinate without slope keeps the problem well formed when the rank is zero.
        self.diagonal = np.append(squares, np.abs(squares).max(initial=0.0) or 1.0)
        self.gradient, self.off_diagonal = np.append(slopes, 0.0), np.zeros(squares.size + 1)
        self.gradient_norm = self._metric.dual_norm(gradient)
        return 1.0

    def _curvature(self, images: Vector) -> Vector:
        """What the singular values leave out, on the directions."""
        model, term = self._model, np.zeros((len(self._directions),) * 2)
        if model.curvature is not None:
            directions = np.array([self._spread(entries) for entries in self._directions])
            term = np.array([directions @ model.curvature_by_differences(v) for v in directions])
            # Entries no larger than its asymmetry are error.
            term = np.where(np.abs(term + term.T) > 4 * np.abs(term - term.T), 0.5 * (term + term.T), 0.0)
        if (weights := model.weights) is None or (used := model.point.row_weights) is None:
            return term
        missing = np.array([weights.times(image) for image in images]) - used * images
        return term + images @ missing.T

    def doubtful_curvature(self, precision: float) -> float:
        """Zero: each direction is judged by its own error, so that no scaling of x can hide one."""
        return 0.0

    def unresolved(self, precision: float) -> Vector | None:
        return self._spread(self._left_out[0]) if len(self._left_out) else None

    def _lift(self, solution: Solution) -> Vector:
        return self._spread(solution.coefficients[:-1] @ self._directions)

    def _spread(self, entries: Vector) -> Vector:
        step = np.zeros(self._metric.space.size)
        step[self._used] = entries
        return step
