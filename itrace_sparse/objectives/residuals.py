"""Residuals and their Jacobian, as a `Problem`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Domain
from ..linalg.space import VectorSpace
from ..state import Section
from .fit_point import Point
from .graduation import Graduation
from .jacobian_sources import jacobian_source
from .jacobians import Jacobian
from .misfit import Cost
from .residual_function import ResidualFunction
from .reweighting import best_share, next_caution


class ResidualProblem:
    """The cost and its gradient, with the points that they came from."""

    current: Point  # the iterate

    def __init__(
        self, fun: Callable[[Any], Any], jac: Any, cost: Cost, space: VectorSpace, domain: Domain
    ) -> None:
        self.space, self.domain, self.cost = space, domain, cost
        self.function = ResidualFunction(fun, space, domain)
        self.source = jacobian_source(jac, self.function)
        self.is_linear, self.is_robust = self.source.is_linear, not space.everywhere(not cost.losses)
        self.graduation, self._caution = Graduation(cost, space), 1.0
        self.njev = 0
        self.latest: Point | None = None

    def fun(self, x: Vector) -> float:
        """This rank's share of the cost."""
        self.latest = None
        residuals = self.function(x := x.ravel())
        self.latest = Point(x, residuals, self.graduation.misfit(residuals), self._caution)
        return self.latest.misfit.cost

    def jac(self, x: Vector) -> Vector:
        assert self.latest is not None
        return self._differentiate(self.latest).transposed_product(self.latest.misfit.slopes)

    def _differentiate(self, point: Point) -> Jacobian:
        self.njev += 1
        point.jacobian = self.space.jointly(self.source.jacobian_at, point)
        point.reported = point.jacobian.matrix
        return point.jacobian

    def agree_on_precisions(self) -> tuple[float, float]:
        """Of the residuals, and of the Jacobian."""
        self.function.precision = self.space.maximum(self.function.precision)
        self.source.precision = self.space.maximum(self.source.precision)
        return self.function.precision, self.source.precision

    def accept_latest(self) -> None:
        assert self.latest is not None
        old, new = getattr(self, "current", None), self.latest
        self.source.accept(new, old)
        if old and self.is_robust:
            change = new.residuals - old.residuals
            self._caution = next_caution(self._caution, old.misfit, new.misfit, change, self.space)
            self.latest = replace(new, caution=self._caution)
        self.current, self.function.has_moved = self.latest, False

    def best_share(self, step: Vector) -> tuple[float, float]:
        """Of a step, for the losses of the linearised residuals; and the decrease that they promise."""
        self.return_to_current()
        point = self.current
        change = point.jacobian.product(step)
        return best_share(self.graduation.misfit, point.misfit, point.residuals, change, self.space)

    def weigh_again(self, caution: float, reach: float) -> Point:
        """The iterate, under these weights and this stage of a graduated loss."""
        self._caution, self.graduation.reach = caution, reach
        misfit = self.graduation.misfit(self.current.residuals)
        misfit.cost = float(self.space.total(np.array([misfit.cost]))[0])
        self.current = self.latest = replace(self.current, misfit=misfit, caution=caution)
        return self.current

    def jacobian_nearby(self, x: Vector) -> Jacobian | None:
        if (residuals := self.function.nearby(x)) is None:
            return None
        return self._differentiate(replace(self.current, x=x, residuals=residuals))

    def return_to_current(self) -> None:
        """An operator cannot be copied, and may follow the state that fun last left behind."""
        if self.function.has_moved and not (self.current.jacobian.explicit or self.is_linear):
            self.space.jointly(self.function, self.current.x)
            self._differentiate(self.current)
            self.function.has_moved = False

    def snapshot(self) -> Section:
        return self.source.snapshot() | self.graduation.snapshot() | {"caution": self._caution}

    def restore(self, saved: Section) -> None:
        self._caution = saved.get("caution", 1.0)
        self.graduation.restore(saved)
        self.source.restore(saved)
