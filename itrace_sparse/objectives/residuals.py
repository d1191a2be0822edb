"""Residuals and their Jacobian, as a `Problem`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import EPS, Vector, as_vector, precision_of, real_array
from ..linalg.operators import Adapter, Product
from ..linalg.space import VectorSpace
from ..state import Snapshot, State
from ..status import EvaluationError, Status, Stop
from .differences import DifferenceJacobian
from .jacobians import Jacobian, as_jacobian
from .losses import Loss, Misfit
from .oracle import Budget, Oracle


@dataclass
class Point:
    x: Vector
    residuals: Vector
    misfit: Misfit
    jacobian: Any = None  # a Jacobian, once the gradient has been asked for
    gradient_noise: Any = 0.0

    @cached_property
    def column_squares(self) -> Vector:
        return self.jacobian.column_squares(self.misfit.weights)


class ResidualProblem:
    """The cost, its gradient, and the Gauss-Newton Hessian with or without the residuals' curvature."""

    current: Point  # the iterate

    def __init__(
        self, fun: Callable[[Any], Any], jac: Callable[[Vector], Any] | DifferenceJacobian, loss: Loss,
        curvature: Any, space: VectorSpace,
    ) -> None:  # fmt: skip
        self.space = space
        self._fun, self.jac_source, self._loss, self.curvature = fun, jac, loss, curvature
        self.nfev = self.njev = 0
        self._most_calls: float = math.inf
        self.precision = self.jacobian_precision = EPS
        self.latest: Point | None = None
        self._size: int | None = None
        self._previous: Jacobian | None = None
        self._moved = False  # whether fun has been called since the iterate's Jacobian was made

    def limit(self, most_calls: float) -> None:
        self._most_calls = most_calls

    def restore(self, counts: dict[str, int]) -> None:
        self.nfev, self.njev = counts["nfev"], counts["njev"]

    def _residuals(self, x: Any) -> Any:
        if self.nfev >= self._most_calls:
            raise Stop(Status.MAX_EVALUATIONS, "maxfev")
        self.nfev += 1
        self._moved = True
        output = self._fun(x.copy())
        if np.iscomplexobj(x):
            if not np.iscomplexobj(output):
                raise TypeError("jac='cs' needs a fun that keeps complex input complex. Use jac='3-point'.")
            return np.array(output).ravel()
        output = real_array(output, "The residual vector (fun)")
        self.precision = max(self.precision, precision_of(output))
        if self._size is None:
            self._size = max(output.shape, default=1)
        if not self._size:
            raise ValueError("The residual vector (fun) is empty, but must have at least one entry.")
        return as_vector(output, self._size, "The residual vector (fun)").copy()

    def _residuals_nearby(self, x: Any) -> Any:
        try:
            residuals = self._residuals(x)
        except EvaluationError:
            return None
        return residuals if np.isfinite(residuals).all() else None

    def fun(self, x: Vector) -> float:
        self.latest = None
        residuals = self._residuals(x)
        self.latest = Point(x, residuals, self._loss(residuals))
        return self.latest.misfit.cost

    def jac(self, x: Vector) -> Vector:
        assert self.latest is not None
        return self._differentiate(self.latest).transposed_product(self.latest.misfit.slopes)

    def _differentiate(self, point: Point) -> Jacobian:
        self.njev += 1
        if isinstance(self.jac_source, DifferenceJacobian):
            output, point.gradient_noise = self.jac_source(
                self._residuals_nearby, point.x, point.residuals, self.precision
            )
        else:
            output = self.jac_source(point.x.copy())
        self.jacobian_precision = max(self.jacobian_precision, self.precision, precision_of(output))
        shape = (point.residuals.size, point.x.size)
        point.jacobian = self._previous = as_jacobian(output, shape, self._previous, self.space.team)
        return point.jacobian

    def accept_latest(self) -> Point:
        assert self.latest is not None
        self.current, self._moved = self.latest, False
        return self.current

    def hess(self, x: Vector) -> "ResidualProblem":
        self._term: Product | None = None
        if callable(self.curvature):
            self._return_to_current()
            adapter = Adapter(self.space, "residual_hessian")
            term = adapter.normalise(self.curvature(x, self.current.misfit.slopes.copy()))
            self._term = adapter.product(term)
        return self

    def _return_to_current(self) -> None:
        """An operator cannot be copied, and may follow the state that fun last left behind."""
        if self._moved and not self.current.jacobian.explicit:
            self._residuals(self.current.x)
            self._differentiate(self.current)
            self._moved = False

    def matvec(self, v: Vector) -> Vector:
        self._return_to_current()
        point = self.current
        weights = point.misfit.weights if self.curvature is None else point.misfit.exact_weights
        product = point.jacobian.normal_product(weights, v)
        if self._term is not None:
            product += self._term(v)
        elif self.curvature is not None:
            product += self._curvature_by_differences(point, v)
        return product

    def _curvature_by_differences(self, point: Point, v: Vector) -> Vector:
        slopes = point.misfit.slopes
        here = point.jacobian.transposed_product(slopes)
        # A Jacobian that is itself a difference is known to half the digits only.
        power = 0.25 if isinstance(self.jac_source, DifferenceJacobian) else 0.5
        scales = np.where(point.x == 0, 1.0, np.maximum(np.abs(point.x), 1e-6 * np.abs(point.x).max()))
        length = self.jacobian_precision**power / np.abs(v / scales).max()
        for step in (length, -length):
            x = point.x + step * v
            if (residuals := self._residuals_nearby(x)) is not None:
                there = self._differentiate(Point(x, residuals, point.misfit)).transposed_product(slopes)
                return (there - here) / step
        return np.zeros(v.size)


class ResidualOracle(Oracle):
    """`maxfev` and the counts include the calls for differences, which `max_nfev` leaves out."""

    def __init__(self, problem: ResidualProblem, max_nfev: float | None) -> None:
        super().__init__(problem, problem.space)
        self.symmetric = not isinstance(problem.curvature, str)
        self._max_nfev = max_nfev or math.inf

    def limit(self, budget: Budget) -> None:
        self._problem.limit(budget.values)
        super().limit(budget._replace(values=self._max_nfev, values_option="max_nfev"))

    def move_to(self, x: Vector, gradient: Vector) -> None:
        super().move_to(x, gradient)
        point, problem = self._problem.accept_latest(), self._problem
        self.value_precision, self.gradient_precision = problem.precision, problem.jacobian_precision
        # Under a robust loss the residuals overstate the noise.
        self.gradient_noise = point.gradient_noise if point.misfit.weights is None else 0.0

    def counts(self) -> dict[str, int]:
        return {"nfev": self._problem.nfev, "njev": self._problem.njev, "nhev": self.nhev}

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {"fit": {"values": self.nfev}}

    def restore(self, saved: Snapshot) -> None:
        self._problem.restore(saved["counts"])
        self.nfev, self.nhev = saved["fit"]["values"], saved["counts"]["nhev"]

    def describe(self, state: State, final: bool) -> dict[str, Any]:
        point = getattr(self._problem, "current", None)
        return {
            "cost": state.value,
            "grad": state.gradient.copy(),
            "fun": (known := point or self._problem.latest) and known.residuals.copy(),
            "jac": point.jacobian.matrix if point and final else None,
        } | ({"active_mask": np.zeros(state.x.size, dtype=int)} if final else {})
