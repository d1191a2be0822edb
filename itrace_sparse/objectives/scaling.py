"""How steps and gradients are measured."""

import math
from typing import Any

import numpy as np

from ..arrays import Vector, real_array
from ..linalg.domain import Domain
from ..linalg.metric import InnerProduct, Weights, inner_product
from ..state import Saved, Section
from .residuals import ResidualProblem

# A column's scale is the largest that it has had, but no more than this times its present one, or the
# curvature that the last step met. A large fit keeps only the latter, or distant points would lag.
_LONGEST_MEMORY, _LARGE_FIT = 1e12, 300


class Scaling(Saved):
    """A fixed metric, in whose dual norm the gradient is tested."""

    entrywise = False

    def __init__(self, metric: InnerProduct, domain: Domain) -> None:
        self.metric, self._domain = metric, domain

    def arrive(self, x: Vector, gradient: Vector) -> float:
        """Follow the oracle to a new iterate, and return its optimality."""
        tested = self._domain.projected if self.metric.euclidean else self._domain.unblocked
        return self.metric.dual_norm(tested(x, gradient))

    def first_radius(self, x: Vector) -> float:
        """The longest that the first step should be, or NaN."""
        return math.nan


class FitScaling(Scaling):
    """`metric`, `x_scale` or the Jacobian's columns. The gradient's largest entry is tested, as in scipy."""

    entrywise = True

    def __init__(self, problem: ResidualProblem, metric: Any, x_scale: Any) -> None:
        self._problem, space = problem, problem.space
        self._last: tuple[Vector, Vector] | None = None  # iterate and gradient
        self._memory = _LONGEST_MEMORY if space.dimension <= _LARGE_FIT else 1.0
        self._peaks = space.zeros()
        self._columns: Weights | None = None
        if metric is None and (x_scale is None or (isinstance(x_scale, str) and x_scale == "jac")):
            self._columns = Weights(space, np.ones(space.size))
        elif metric is None:
            scales = real_array(x_scale, "x_scale")
            scales = np.full(space.size, scales) if scales.size == 1 else scales
            scales = space.from_user(scales, "x_scale")
            if not ((scales > 1e-150) & (scales < 1e150)).all():
                raise ValueError("x_scale must be 'jac', or positive and finite.")
            metric = 1 / np.square(scales)
        super().__init__(self._columns or inner_product(metric, space), problem.domain)

    @property
    def by_columns(self) -> bool:
        return self._columns is not None

    def arrive(self, x: Vector, gradient: Vector) -> float:
        point = self._problem.current
        if self._columns and (self._last is None or point.jacobian.has_cheap_columns):
            new = squares = np.minimum(point.column_squares, 1e280)
            old = self._columns.weights
            if self._last is not None:
                with np.errstate(all="ignore"):  # a column can vanish while the cost stays curved
                    secant = np.abs((gradient - self._last[1]) / (point.x - self._last[0]))
                    if point.estimate is not None:  # whose noise can hide that
                        secant = np.fmax(secant, point.estimate.curvatures)
                    new = np.clip(self._peaks, squares, np.fmax(self._memory * squares, secant))
            self._columns.reweight(new := np.where(squares > 1e-280, new, old))
            self._peaks = np.maximum(self._peaks, new) if self._memory == 1 else new
        self._last = (point.x, gradient)
        return self.metric.space.max_norm(self._domain.projected(x, gradient))

    def first_radius(self, x: Vector) -> float:
        """The first step should not change the parameters by more than their own size."""
        return max(self.metric.space.dot(x, self.metric.apply(x)), 0.0) ** 0.5

    def snapshot(self) -> Section:
        return {"weights": self._columns.weights, "peaks": self._peaks} if self._columns else {}

    def restore(self, saved: Section) -> None:
        if saved and self._columns:
            self._columns.reweight(saved["weights"])
            self._peaks = saved.get("peaks", self._columns.weights)
