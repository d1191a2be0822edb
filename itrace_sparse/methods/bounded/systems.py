"""Linear systems with the Hessian plus a diagonal, in which an infinite entry holds its unknown."""

import math
from functools import cached_property

import numpy as np
import scipy.linalg
import scipy.sparse

from ...arrays import Vector, positive
from ...linalg.domain import Mask
from ...linalg.metric import InnerProduct, Weights
from ...models.base import Model
from ...preconditioners.base import Preconditioner
from ...preconditioners.chooser import Chooser
from ...preconditioners.given import MetricInverse
from ...status import Status, Stop
from ...subspaces.base import most_steps

# Unknowns for which the Hessian is formed at once, and once the products have cost as much.
_FEW_UNKNOWNS, MOST_DENSE = 50, 1000
_STEPS_WITH_FACTORS = 30  # More would only follow rounding error along the null vectors.
_RIDGE = 1e-15  # of the diagonal, for each unknown, which lets a singular matrix be factored


class Indefinite(Exception):
    def __init__(self, shift: float) -> None:
        self.shift = shift  # times the weights, that would have made the direction met flat


def has_only_products(model: Model, solvers: Chooser) -> bool:
    """Whether there is neither a dense matrix nor a preconditioner that follows the held entries."""
    few = model.space.size <= _FEW_UNKNOWNS and not model.space.distributed
    return not (few or ((current := solvers.current) and current.active and current.stiffest))


class Systems:
    """By conjugate gradients with the run's own preconditioner, or by dense factors."""

    weights: Vector  # a diagonal stand-in for the norm of steps

    def __init__(
        self,
        model: Model,
        pinned: Mask,
        x: Vector,
        metric: InnerProduct | None,
        solvers: Chooser,
        dense: bool,
    ) -> None:
        self._model, self._pinned, self._x, self._solvers = model, pinned, x, solvers
        self.space = space = model.space
        self._first_product = model.oracle.nhev
        self._matrix: Vector | None = None
        coupled = not (metric is None or metric.euclidean or isinstance(metric, Weights))
        self._metric_inverse = MetricInverse(metric) if metric and coupled else None
        self._own = own = self._preconditioner.diagonal() if self._preconditioner else None
        weights = own if metric is None else metric.diagonal()
        self.weights = np.ones(space.size) if weights is None else positive(weights)
        if dense or self._is_at_most(_FEW_UNKNOWNS):
            self._matrix = self._form()

    @cached_property
    def diagonal(self) -> Vector:
        """Of the Hessian, roughly, and positive."""
        known = self._model.diagonal() if self._matrix is None else self._matrix.diagonal()
        if known is not None:
            return positive(known)
        space, shape = self.space, self.weights if self._own is None else self._own
        probe = np.where(self._pinned, 0.0, np.sign(space.random(0)) / np.sqrt(shape))
        mean = abs(space.dot(probe, self.product(probe))) / space.dot(probe, shape * probe)
        return shape * (mean or 1.0)

    @property
    def _preconditioner(self) -> Preconditioner | None:
        current = self._solvers.current
        return current if current and current.active else self._metric_inverse

    @property
    def exact(self) -> bool:
        return self._matrix is not None

    def _is_at_most(self, size: int) -> bool:
        return self.space.size <= size and not self.space.distributed

    def product(self, u: Vector) -> Vector:
        if self._matrix is not None and not self._model.squares_condition:
            return self._matrix @ u
        image = self._model.product(u).copy()
        if not math.isfinite(self.space.norm(image)):
            raise Stop(Status.BAD_HESSIAN, "product is not finite")
        return image

    def _form(self) -> Vector:
        matrix, size = self._model.matrix(), self.space.size
        matrix = matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
        if matrix is None or not np.isfinite(matrix).all():
            matrix = np.zeros((size, size))
            for j in np.flatnonzero(~self._pinned):
                matrix[j] = self.product(np.eye(1, size, int(j))[0])
        return 0.5 * matrix + 0.5 * matrix.T

    def solve(self, added: Vector, rhs: Vector, accuracy: float) -> Vector:
        """To this relative residual. Raises `Indefinite`."""
        spent = self._model.oracle.nhev - self._first_product
        if self._matrix is None and self._is_at_most(min(spent, MOST_DENSE)):
            self._matrix = self._form()
        while self._matrix is None:  # the linear solver changes a bounded number of times
            if (step := self._iterate(added, rhs, accuracy)) is not None:
                return step
        free, step = np.flatnonzero(added < math.inf), self.space.zeros()
        if not free.size:
            return step
        matrix = self._matrix[np.ix_(free, free)] + np.diag(added[free])
        matrix[np.diag_indices(free.size)] *= 1 + _RIDGE * free.size
        try:
            root = scipy.linalg.cho_factor(matrix, check_finite=False)
        except np.linalg.LinAlgError:
            roots = np.sqrt(self.weights[free])
            raise Indefinite(-np.linalg.eigvalsh(matrix / roots / roots[:, np.newaxis])[0]) from None
        step[free] = scipy.linalg.cho_solve(root, rhs[free], check_finite=False)
        return step

    def _iterate(self, added: Vector, rhs: Vector, accuracy: float) -> Vector | None:
        """None if the linear solver has been given up on the way."""
        space, preconditioner, held = self.space, self._preconditioner, added == math.inf
        finite, free = np.where(held, 0.0, added), (~held).astype(float)
        step, residual, direction, image = space.zeros(), free * rhs, space.zeros(), space.zeros()
        if not (length := space.norm(residual)):
            return step
        residual /= length
        if preconditioner is None:
            inverse = 1 / (self.diagonal + added)
        else:
            preconditioner.stiffen(added, self.diagonal)
            if preconditioner.wants_rebuild(self._x, 0.0):
                self._solvers.expect_contact()
                if preconditioner is not self._preconditioner:
                    return None
                preconditioner.rebuild(self._x, 0.0)
        first = before = math.inf
        factored = preconditioner is not None and preconditioner.expected_applications == 1
        for steps in range(_STEPS_WITH_FACTORS if factored else most_steps(space.dimension)):
            if preconditioner is None:
                space.multiply(image, inverse, residual)
            else:
                preconditioner.apply(residual, image)
            square = space.dot(residual, image)
            first = first if steps else square
            if not accuracy * accuracy * first < square < math.inf:
                break
            if steps and self._solvers.review(steps, math.sqrt(square / first)):
                return None
            space.three_term(direction, 1.0, image, square / before, direction, 0.0, image)
            bent = self.product(direction)
            bent *= free
            bent += finite * direction
            if not (curvature := space.dot(direction, bent)) > 0:
                raise Indefinite(-curvature / space.dot(direction, self.weights * direction))
            space.three_term(step, 1.0, step, square / curvature, direction, 0.0, direction)
            space.three_term(residual, 1.0, residual, -square / curvature, bent, 0.0, bent)
            before = square
        return length * step
