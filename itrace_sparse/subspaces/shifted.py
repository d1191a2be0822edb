"""A subspace grown by preconditioned residuals, for a metric and a preconditioner together.

The preconditioner approximates (H + λM)⁻¹ and may change at any step, so there is no short recurrence.
The basis is kept M-orthonormal, with its Hessian products, and restarted when it is full. The small
projected Hessian is diagonalised, which makes it tridiagonal.
"""

import math

import numpy as np

from ..arrays import EPS, Vector
from ..linalg.metric import InnerProduct, on_face
from ..models.base import Model
from ..preconditioners.base import Preconditioner
from ..status import Status, Stop
from .base import ASYMMETRY, Residual, Solution, Subspace, most_steps
from .basis import Basis

_LARGEST_BASIS, _SMALLEST_BASIS = 24, 4
_DEPENDENT = 1e-12  # a vector that orthogonalisation shrinks this much is rounding error
_MOST_FUTILE_STEPS = 5
_IGNORED = 1e-11


class ShiftedSubspace(Subspace):
    def __init__(
        self, model: Model, metric: InnerProduct, preconditioner: Preconditioner, *, max_memory: int
    ) -> None:
        super().__init__()
        self._model, self._whole_metric, self._preconditioner = model, metric, preconditioner
        self._space = space = model.space
        affordable = max_memory // (16 * space.largest_slice)
        self._capacity = min(max(affordable, _SMALLEST_BASIS), _LARGEST_BASIS)
        self._vectors, self._images = Basis(space.size, self._capacity), Basis(space.size, self._capacity)
        self._hessian = np.zeros((self._capacity, self._capacity))
        self._slopes = np.zeros(self._capacity)
        self._residual = np.empty(space.size)
        self._response = math.nan  # the preconditioner's Rayleigh quotient on the gradient

    def _start(self, x: Vector, gradient: Vector, multiplier: float) -> float:
        self._x, self._full_gradient = x, self._space.zeros() if self._seeking_mode else gradient
        self._metric = on_face(self._whole_metric, self._face)
        self._preconditioner.hold(self._face)
        self.gradient_norm = self._metric.dual_norm(gradient)
        self._extent = math.sqrt(max(self._space.dot(x, self._metric.apply(x)), 0.0))
        self.steps = self._size = self._futile_steps = 0
        self.exhausted = False
        self._previous = np.zeros(0)  # the step before, in the basis
        self._best = (math.inf, 0.0)  # residual and predicted decrease
        self._measured: tuple[Solution, Residual] | None = None
        self._extend(gradient, multiplier)
        self.accuracy = self._preconditioner.accuracy
        return 1.0

    def grow(self, solution: Solution) -> None:
        self._note_progress(solution)
        step = self._rotation @ solution.coefficients
        if self._size == self._capacity:
            self.lift(solution)  # which is remembered, in case a budget ends before the next product
            step = self._restart(step)
        self._previous = step
        self._extend(self._residual, max(solution.multiplier, 0.0))

    def _note_progress(self, solution: Solution) -> None:
        """Rounding, or slight asymmetry, puts a floor under the residual that no vector can lower."""
        residual, decrease = self.residual(solution).norm, solution.predicted_decrease
        level = abs(decrease - self._best[1]) <= 10 * self._model.precision * abs(decrease)
        rounded = residual <= EPS * self.hessian_norm() * self._extent  # as the gradient itself is
        futile = (level or rounded) and residual > 0.5 * self._best[0]
        self._futile_steps = self._futile_steps + 1 if futile else 0
        self._best = (self._best[0] if futile else residual, decrease)

    def _extend(self, residual: Vector, multiplier: float) -> None:
        space, preconditioner, k = self._space, self._preconditioner, self._size
        wants = preconditioner.wants_rebuild if self.steps else preconditioner.wants_fresh_start
        if wants(self._x, multiplier):
            preconditioner.rebuild(self._x, multiplier)
        if not 1e-100 < self.gradient_norm < 1e100:  # its square would overflow
            residual = residual / self.gradient_norm
        vector = self._vectors.vector(k)
        preconditioner.apply(residual, vector)
        length, energy, _ = space.dots(residual, vector, vector)
        if not 0 < energy < math.inf and length > 1e-150:
            raise Stop(Status.BAD_PRECONDITIONER, preconditioner.role)
        response = energy / length / length if length > 1e-150 else math.nan
        self._response = self._response if k else response
        # What a preconditioner all but ignores is a null vector, on which the slope is rounding error.
        ignored = response < _IGNORED * self._response
        independent = not ignored and self._orthonormalise(vector)
        if not (independent or ignored):  # the preconditioner has magnified rounding error along the basis
            space.copy(vector, self._metric.solve(residual))
            independent = self._orthonormalise(vector)
        if independent:
            self._append(vector)
        self.steps += 1
        self.exhausted = (
            not independent
            or self._size == space.dimension
            or self._futile_steps >= _MOST_FUTILE_STEPS
            or self.steps >= most_steps(space.dimension)
        )
        self.diagonal, self._rotation = np.linalg.eigh(self._hessian[: self._size, : self._size])
        self.off_diagonal = np.zeros(self._size)
        self.gradient = self._slopes[: self._size] @ self._rotation
        self._measured = None

    def _orthonormalise(self, vector: Vector) -> bool:
        space, basis = self._space, self._vectors.first(self._size)
        length = space.norm(vector)
        if not 1e-300 < length < math.inf:
            return False
        space.scale(vector, 1 / length, vector)
        weighted = self._metric.apply(vector)
        original = square = space.dot(vector, weighted)
        if not 0 < square < math.inf:
            raise Stop(Status.BAD_PRECONDITIONER, "metric")
        for _ in range(3 if basis else 0):
            space.accumulate(vector, -space.project(basis, weighted), basis)
            weighted = self._metric.apply(vector)
            before, square = square, space.dot(vector, weighted)
            if square > 0.01 * before:  # little cancelled, so once was enough
                break
        if not square > _DEPENDENT**2 * original:
            return False
        space.scale(vector, 1 / math.sqrt(square), vector)
        return True

    def _append(self, vector: Vector) -> None:
        space, k = self._space, self._size
        image = self._images.vector(k)
        space.copy(image, self._face.restrict(self._model.product(vector)))
        column = space.project(self._vectors.first(k + 1), image)
        if not np.isfinite(column).all():
            raise Stop(Status.BAD_HESSIAN, "product is not finite")
        self._hessian[k, : k + 1] = self._hessian[: k + 1, k] = column
        earlier = self._images.vector(max(k - 1, 0))
        _, self._slopes[k], mirrored = space.dots(vector, self._full_gradient, earlier)
        allowed = ASYMMETRY * np.abs(self._hessian[: k + 1, : k + 1]).max()
        if k > 0 and self._model.symmetric and abs(mirrored - column[k - 1]) > allowed:
            raise Stop(Status.BAD_HESSIAN, "is not symmetric")
        self._size += 1

    def _restart(self, step: Vector) -> Vector:
        """Shrink the basis, and return the step in the new one.

        The step and the one before carry on the recurrence of conjugate gradients. The first vector keeps
        the model's slope, and the lowest Ritz vectors what is known of small and negative curvature.
        """
        size = self._size
        previous = np.pad(self._previous, (0, size - len(self._previous)))
        lowest = self._rotation[:, : (size - _SMALLEST_BASIS) // 5]
        change = np.linalg.qr(np.column_stack([np.eye(size)[0], step, previous, lowest]))[0]
        self._size = count = change.shape[1]
        for basis in (self._vectors, self._images):
            combined = [self._combination(basis, column.copy()) for column in change.T]
            for index, vector in enumerate(combined):
                self._space.copy(basis.vector(index), vector)
        self._hessian[:count, :count] = change.T @ self._hessian[:size, :size] @ change
        self._slopes[:count] = self._slopes[:size] @ change
        return step @ change

    def _combination(self, basis: Basis, weights: Vector) -> Vector:
        out = self._space.zeros()
        self._space.accumulate(out, weights, basis.first(len(weights)))
        return out

    def residual(self, solution: Solution) -> Residual:
        if self._measured is None or self._measured[0] is not solution:
            space, residual, gradient = self._space, self._residual, self._full_gradient
            if solution.multiplier == 0:
                space.copy(residual, gradient)
            else:
                weighted = self._metric.apply(self.lift(solution))
                space.three_term(residual, 1.0, gradient, solution.multiplier, weighted, 0.0, weighted)
            space.accumulate(residual, self._rotation @ solution.coefficients, self._images.first(self._size))
            norm = self._metric.dual_norm(residual)
            self._measured = (solution, Residual(norm, norm))
        return self._measured[1]

    def _lift(self, solution: Solution) -> Vector:
        return self._combination(self._vectors, self._rotation @ solution.coefficients)
