"""The oracle of least squares: its counts and its result."""

import math
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.stopwatch import Task, timed
from ..state import Section, State
from .misfit import RobustMisfit
from .oracle import Budget, Oracle
from .residuals import ResidualProblem

_LOST = 1e-12  # of a column's square, beside the cost, in one step


class ResidualOracle(Oracle):
    """`maxfev` and the counts include the calls for differences, which `max_nfev` leaves out."""

    least_value = 0.0
    _problem: ResidualProblem

    def __init__(self, problem: ResidualProblem, max_nfev: float | None) -> None:
        super().__init__(problem, problem.space, problem.domain)
        self._max_nfev = max_nfev or math.inf
        self.is_quadratic = problem.is_linear and not problem.is_robust

    def limit(self, budget: Budget) -> None:
        self._problem.function.most_calls = budget.values
        super().limit(budget._replace(values=self._max_nfev, values_option="max_nfev"))

    def value(self, x: Vector, remote: bool = False) -> float:
        value, point = super().value(x, remote), self._problem.latest
        if value == math.inf and point and (bad := np.flatnonzero(~np.isfinite(point.residuals))).size:
            self.failure = (
                f"gives residuals that are not finite: {bad.size} of them, the first at index {bad[0]}"
            )
        return value

    def _admit(self, x: Vector, gradient: Vector) -> Vector:
        return gradient  # an infinite Jacobian would spoil every product

    def _agree_on(self, value: float) -> float:
        cost = float(self.space.total(np.array([value]))[0])
        if (point := self._problem.latest) is not None:
            point.misfit.cost = cost
        return cost

    def accept(self) -> None:
        super().accept()
        self._problem.accept_latest()
        self.value_precision, self.gradient_precision = self._problem.agree_on_precisions()

    @property
    def is_provisional(self) -> bool:
        return bool(self._problem.graduation.reach)

    @timed(Task.JAC)
    def next_stage(self, iteration: int, ended: bool) -> tuple[float, Vector] | None:
        problem = self._problem
        if not problem.graduation.advance(problem.current.misfit, iteration, ended):
            return None
        problem.return_to_current()
        point = problem.weigh_again(problem.current.caution, problem.graduation.reach)
        problem.graduation.begin(point.misfit.cost)
        return point.misfit.cost, point.jacobian.transposed_product(point.misfit.slopes)

    def is_saturated(self) -> bool:
        misfit = self._problem.current.misfit
        return self.space.everywhere(isinstance(misfit, RobustMisfit) and not misfit.influence.any())

    @np.errstate(all="ignore")
    def has_lost_a_variable(self) -> bool:
        old, new = self._problem.current, self._problem.latest
        assert new is not None
        if not new.jacobian.has_cheap_columns:
            return False
        lost = new.column_squares / new.misfit.cost < _LOST * old.column_squares / old.misfit.cost
        if new.estimate is not None:  # the bottom of a valley is no plateau
            lost &= ~new.estimate.turning
        return not self.space.everywhere(not lost.any())

    def counts(self) -> dict[str, int]:
        return {"nfev": self._problem.function.calls, "njev": self._problem.njev, "nhev": self.nhev}

    def snapshot(self) -> Section:
        return self.counts() | {"values": self.nfev}

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        self._problem.function.calls, self._problem.njev = saved["nfev"], saved["njev"]
        self.nfev = saved["values"]

    def describe(self, state: State, final: bool) -> dict[str, Any]:
        problem = self._problem
        point = getattr(problem, "current", None)  # None if the start has failed
        entries: dict[str, Any] = {
            "cost": state.value,
            "weights": None,
            "grad": self.space.for_user(state.gradient),
            "fun": None,
            "jac": problem.source.reported(point) if point and final else None,
        }
        if final:
            entries["active_mask"] = np.zeros(self.space.shape, dtype=int)
            entries["_jac_error"] = problem.source.error(point) if point else math.nan
        if known := point or problem.latest:
            misfit = known.misfit
            if final and problem.graduation.is_under_way and not self.space.distributed:
                misfit = problem.cost(known.residuals)  # the user's loss, and not the stage's
                entries["cost"] = misfit.cost
            entries["fun"], entries["weights"] = known.residuals.copy(), np.ones(known.residuals.size)
            if isinstance(misfit, RobustMisfit):
                entries["weights"] = misfit.influence.copy()
                if final:
                    entries["_loss_curvature"] = misfit.total_curvature()
        return entries
