"""The oracle of the augmented Lagrangian. It leaves f, its counts and its budgets to the objective's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.stopwatch import Task, timed
from ..objectives.oracle import Budget, Oracle
from ..state import Section, State
from ..status import EvaluationError, Status, Stop
from .feasibility import Feasibility
from .multipliers import fitted
from .rows import Jacobian, Rows
from .terms import Terms

_OUTWARDS = 0.5  # the share of a probe's length that leads out of the feasible set


@dataclass(eq=False)
class Point:
    x: Vector
    objective: float
    values: Vector  # of the rows
    gradient: Any = None  # of f, once it has been asked for
    jacobian: Any = None


class Lagrangian(Oracle):
    """Until it has its first `terms` it is f itself, so that rtol refers to the gradient of f."""

    def __init__(self, objective: Oracle, rows: Rows, reports_bounds: bool) -> None:
        self.objective, self.rows, self._reports_bounds = objective, rows, reports_bounds
        self.space, self.domain = objective.space, objective.domain
        self.feasibility = Feasibility(rows)
        self.terms: Terms | None = None
        self.latest: Any = None  # the Point of the last value
        self.point: Any = None  # that of the iterate
        self.pull: Any = None  # of the terms there
        self.sums: Any = None  # |J| |x| there
        self._polished: tuple[Vector, Vector] | None = None  # better multipliers, and their gradient
        self.is_feasible = False  # the iterate, with no multiplier on a row that is off its limit
        self.rounding = 0.0  # that the terms add to the value there
        self._calls = self._current_calls = 0
        self.visits = 0  # the times that user code has been brought back to an iterate

    def __getattr__(self, name: str) -> Any:
        """Counts, precisions and budgets are the objective's."""
        return getattr(vars(self)["objective"], name)

    @property
    def is_provisional(self) -> bool:
        return self.objective.is_provisional or not (self.is_feasible or self.is_restoring)

    @property
    def is_restoring(self) -> bool:
        return self.terms is not None and not self.terms.weight

    def limit(self, budget: Budget) -> None:
        self.objective.limit(budget)

    def overtime(self) -> Any:
        return self.objective.overtime()

    def watch_products(self, listener: Callable[[int], None]) -> None:
        self.objective.watch_products(listener)

    def counts(self) -> dict[str, int]:
        return self.objective.counts()

    def snapshot(self) -> Section:
        return self.objective.snapshot()

    def restore(self, saved: Section) -> None:
        self.objective.restore(saved)

    def is_saturated(self) -> bool:
        return not self.is_restoring and self.objective.is_saturated()

    def has_lost_a_variable(self) -> bool:
        return not self.is_restoring and self.objective.has_lost_a_variable()

    def value(self, x: Vector, remote: bool = False) -> float:
        self.latest = None
        if (objective := self.objective.value(x, remote)) == math.inf:
            return objective
        try:
            self.latest = Point(x := self.domain.clip(x), objective, self._values(x))
        except ArithmeticError:
            if remote and not self.space.distributed:
                return math.inf
            raise
        except EvaluationError as error:
            self.objective.failure = f"is finite, but {error}"
            return math.inf
        value = self._value_at(self.latest)
        if not math.isfinite(value) or (remote and self._has_broken_out(value)):
            return math.inf
        return value

    def _has_broken_out(self, value: float) -> bool:
        """Far outside the rows, a steep f beats any penalty. That is no doubt on a feasible iterate."""
        rows, terms, there = self.rows, self.terms, self.latest
        if terms is None or not self.is_feasible or value >= self._value_at(self.point):
            return False
        outside = rows.distance(there.values, terms.scales)
        return outside > _OUTWARDS * self.space.norm(there.x - self.point.x)

    @timed(Task.CONSTRAINTS)
    def _values(self, x: Vector) -> Vector:
        return self.rows.values(x)

    def _value_at(self, point: Point) -> float:
        if self.terms is None:
            return point.objective
        return self.terms.weight * point.objective + self.terms.pull(self.rows, point.values).value

    def gradient(self, x: Vector) -> Vector:
        point, calls = self.latest, self.objective.counts()["nfev"]
        point.gradient = self.objective.gradient(x)
        try:
            if calls != self.objective.counts()["nfev"]:  # differences have moved a problem with state
                self._values(point.x)
            point.jacobian = self._jacobian_at(point)
            self._calls = self._count_calls()
            return self._gradient_at(point, point.jacobian)
        except EvaluationError as error:
            self.objective.failure = f"may be finite, but {error}"
            return np.full(self.space.size, math.nan)

    @timed(Task.CONSTRAINTS)
    def _jacobian_at(self, point: Point) -> Jacobian:
        return self.rows.jacobian(point.x, point.values)

    @np.errstate(all="ignore")  # the solver reports a gradient that is not finite
    def _gradient_at(self, point: Point, jacobian: Jacobian) -> Vector:
        if self.terms is None:
            return point.gradient
        multipliers = self.terms.pull(self.rows, point.values).multipliers
        return jacobian.add_transposed(self.terms.weight * point.gradient, multipliers)

    def _count_calls(self) -> int:
        return self.objective.counts()["nfev"] + sum(block.calls for block in self.rows.blocks)

    @property
    def has_moved(self) -> bool:
        """Whether user code has been called elsewhere since it was last brought to the iterate."""
        return not self.space.everywhere(self._current_calls == self._count_calls())

    def come_back(self) -> None:
        """An operator cannot be copied, and may follow the state that the last call left behind."""
        if self.has_moved:
            try:
                self._values(self.point.x)
                if not self.point.jacobian.is_explicit:
                    self.point.jacobian = self._jacobian_at(self.point)
            except EvaluationError as error:
                raise Stop(Status.NO_PROGRESS, f"{error}, where it did not before") from None
            self._current_calls, self.visits = self._count_calls(), self.visits + 1

    def jacobian(self) -> Jacobian:
        """At the iterate."""
        if not self.point.jacobian.is_explicit:
            self.come_back()
        return self.point.jacobian

    def accept(self) -> None:
        if self.latest is not self.point:
            self.objective.accept()
            self.point, self._current_calls = self.latest, self._calls
        self.review()

    def review(self) -> None:
        self._polished = None
        self.feasibility.look(self.point.values)
        if self.terms is not None:
            self.pull = self.terms.pull(self.rows, self.point.values)
            self.sums = sums = self.point.jacobian.terms(self.point.x, self.terms.scales)
            self.is_feasible, self.rounding = self.feasibility.judge(
                self.point.x, sums, self.point.jacobian.widths(self.terms.scales), self.terms, self.pull
            )

    def restate(
        self, terms: Terms | None, objective: tuple[float, Vector] | None = None
    ) -> tuple[float, Vector]:
        """The value and the gradient at the iterate, under other terms or for another stage of f."""
        if objective is not None:
            self.point.objective, self.point.gradient = objective
        self.terms, self.latest = terms, self.point
        return self._value_at(self.point), self._gradient_at(self.point, self.jacobian())

    def measures(self, state: State) -> dict[str, float]:
        return {"fun": self.point.objective, "constr_violation": self.feasibility.violation}

    def polish(self, state: State) -> tuple[Vector, Vector]:
        """The result's multipliers and their gradient. Those of y + ρr have the rounding of r, magnified."""
        assert self.terms is not None
        rough, free = self.pull.multipliers, self.domain.unblocked(state.x, state.gradient) == state.gradient
        self._polished = fitted(
            self.rows, self.jacobian(), self.terms.scales, np.sign(rough), rough, state.gradient, free
        )
        return self._polished

    def describe(self, state: State, final: bool) -> dict[str, Any]:
        if (point := self.point) is None:  # the start has failed
            return self.objective.describe(state, final) | {
                "v": [],
                "constr": [],
                "constr_violation": math.nan,
                "violated": [],
                "grad": self.space.for_user(np.full(self.space.size, math.nan)),
                "lagrangian_grad": self.space.for_user(np.full(self.space.size, math.nan)),
            }
        space, rows = self.space, self.rows
        entries = self.objective.describe(
            replace(state, value=point.objective, gradient=point.gradient), final
        )
        multipliers = np.zeros(point.values.size) if self.pull is None else self.pull.multipliers
        multipliers, gradient = self._polished or (multipliers, state.gradient)
        free = self.domain.unblocked(state.x, gradient)
        if self._polished and (length := space.norm(self.domain.unblocked(state.x, state.gradient))):
            entries["optimality"] = state.optimality * (space.norm(free) / length)
        if self.is_restoring:  # with f set aside, there is no Lagrangian
            multipliers, free = np.full(multipliers.size, math.nan), np.full(free.size, math.nan)
        return entries | {
            "grad": space.for_user(point.gradient),
            "constr": [point.values[part].copy() for part in rows.parts],
            "constr_violation": self.feasibility.violation,
            "v": [multipliers[part].copy() for part in rows.parts]
            + [space.for_user(free - gradient)] * self._reports_bounds,
            "lagrangian_grad": space.for_user(free),
            "violated": [np.flatnonzero(self.feasibility.violated[part]) for part in rows.parts],
        }
