"""The oracle of least squares: its counts, its result, and when Gauss-Newton is not enough."""

import math
from typing import Any

import numpy as np

from ..arrays import Vector
from ..linalg.stopwatch import Task
from ..state import Snapshot, State
from .jacobians import SparseJacobian
from .oracle import Budget, Derivatives, Oracle
from .residuals import ResidualProblem

_LOST = 1e-12  # of a column's square, beside the cost, in one step
_LEAST_PATIENCE, _MOST_PATIENCE = 4, 60  # in slow steps
_COARSE = 1e-3
_SPELL = 12  # steps, in which Newton's method converges if it is going to
_RAPID = 0.9  # the share of the cost that a step leaves, below which Gauss-Newton is the better model


class ResidualOracle(Oracle):
    """`maxfev` and the counts include the calls for differences, which `max_nfev` leaves out."""

    least_value = 0.0

    def __init__(self, problem: ResidualProblem, max_nfev: float | None) -> None:
        super().__init__(problem, problem.space)
        self.symmetric = not isinstance(problem.curvature, str)
        self._spell = self._spells = 0  # steps left with curvature that we added, and how often we did
        self._max_nfev = max_nfev or math.inf

    def limit(self, budget: Budget) -> None:
        self._problem.limit(budget.values)
        super().limit(budget._replace(values=self._max_nfev, values_option="max_nfev"))

    def value(self, x: Vector) -> float:
        value, point = super().value(x), self._problem.latest
        if (
            value == math.inf
            and point is not None
            and (bad := np.flatnonzero(~np.isfinite(point.residuals))).size
        ):
            self.failure = (
                f"gives residuals that are not finite: {bad.size} of them, the first at index {bad[0]}"
            )
        return value

    def _admit(self, x: Vector, gradient: Vector) -> Vector:
        return gradient  # an infinite Jacobian would spoil every product

    def _agree_on(self, value: float) -> float:
        cost = float(self.space.total(np.array([value]))[0])
        if (point := self._problem.latest) is not None:
            point.misfit = point.misfit._replace(cost=cost)
        return cost

    def move_to(self, x: Vector, gradient: Vector, value: float = math.nan) -> None:
        super().move_to(x, gradient)
        problem = self._problem
        if self._spell:
            self._set_spell(self._spell - 1 if value > _RAPID * problem.current.misfit.cost else 0)
        estimate = problem.accept_latest().estimate
        self.value_precision, self.gradient_precision = problem.agree_on_precisions()
        self.is_sum_of_squares = problem.current.misfit.weights is None
        self.exact_gradient = estimate is None or not estimate.errors.any()

    def sharpen(self, patience: float = math.inf) -> bool:
        """First the differences, then the curvature that Gauss-Newton leaves out."""
        if (patience >= _LEAST_PATIENCE or self._is_coarse()) and self.sharpen_gradient():
            return True
        # The curvature costs a Jacobian for each variable, or for each product.
        price = min(max(self.space.dimension, _LEAST_PATIENCE), _MOST_PATIENCE) * 4.0 ** min(self._spells, 20)
        if self._problem.curvature is not None or patience < price:
            return False
        self._spells += 1
        self._set_spell(_SPELL)
        return True

    def _is_coarse(self) -> bool:
        """Whether a difference spans a turn, or a first one was large enough to span a feature."""
        point = self._problem.current
        if point.estimate is None:
            return False
        changes = point.estimate.steps * np.sqrt(point.column_squares)
        large = self.njev <= 1 and (changes > _COARSE * math.sqrt(point.misfit.cost)).any()
        return bool(large or point.estimate.turning.any())

    def sharpen_gradient(self) -> bool:
        return self._problem.measure_noise()

    def _set_spell(self, steps: int) -> None:
        if steps or self._spell:
            self._problem.use_curvature("2-point" if steps else None)
            self._spell, self.symmetric = steps, not steps

    @np.errstate(all="ignore")
    def has_lost_a_variable(self) -> bool:
        old, new = self._problem.current, self._problem.latest
        if not new.jacobian.has_cheap_columns:
            return False
        lost = new.column_squares / new.misfit.cost < _LOST * old.column_squares / old.misfit.cost
        if new.estimate is not None:  # the bottom of a valley is no plateau
            lost &= ~new.estimate.turning
        return not self.space.everywhere(not lost.any())

    def least_curvatures(self) -> Any:
        point = self._problem.current
        return point.column_squares if point.jacobian.has_cheap_columns else 0.0

    def derivatives(self) -> Derivatives:
        if (point := getattr(self._problem, "current", None)) is None:
            return super().derivatives()
        sparse = isinstance(point.jacobian, SparseJacobian)
        remedy = "jac" if sparse else "jac, or jac_sparsity if the Jacobian is sparse"
        differenced = {} if point.estimate is None else {Task.JAC: remedy}
        return Derivatives("jac", point.jacobian.explicit, sparse, differenced)

    def counts(self) -> dict[str, int]:
        return {"nfev": self._problem.nfev, "njev": self._problem.njev, "nhev": self.nhev}

    def snapshot(self) -> Snapshot:
        return super().snapshot() | {
            "fit": {"values": self.nfev, "spell": self._spell, "spells": self._spells},
            "derivatives": self._problem.snapshot(),
        }

    def recall(self, saved: Snapshot) -> None:
        self._problem.recall(saved.get("derivatives", {}))

    def restore(self, saved: Snapshot) -> None:
        self._problem.restore(saved["counts"])
        self._spells = saved["fit"].get("spells", 0)
        self._set_spell(saved["fit"].get("spell", 0))
        self.nfev, self.nhev = saved["fit"]["values"], saved["counts"]["nhev"]
        self.njev = saved["counts"]["njev"]

    def describe(self, state: State, final: bool) -> dict[str, Any]:
        point = getattr(self._problem, "current", None)
        return {
            "cost": state.value,
            "grad": self.space.for_user(state.gradient),
            "fun": (known := point or self._problem.latest) and known.residuals.copy(),
            "jac": point.jacobian.matrix if point and final else None,
        } | ({"active_mask": np.zeros(self.space.shape, dtype=int)} if final else {})
