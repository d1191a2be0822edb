"""The model of the augmented Lagrangian: the objective's own, plus Σ vᵢ∇²cᵢ + JᵀρJ over the active rows."""

from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ..linalg.stopwatch import Task, timed
from ..models.base import Derivatives, Model
from ..state import Section
from .curvature import Curvature
from .kinks import past_kinks
from .lagrangian import Lagrangian, Point
from .riding import Riders

_SAME = 1e-3  # the relative distance of multipliers that give the same curvature


class Augmented(Model):
    """v is not y + ρr, in which ρ magnifies all that the last step has missed of the rows' curvature. It is
    what the linearised rows predicted, so steps are those of SQP however stiff the penalty. Verdicts take
    the true one.
    """

    oracle: Lagrangian
    is_dense = False  # whether steps are taken on the whole matrix

    def __init__(self, oracle: Lagrangian, objective: Model, problem: Any) -> None:
        super().__init__(oracle)
        self.objective, self._riders = objective, Riders(oracle, problem)
        self.version = 0  # counts the points and the terms
        self.multipliers: Any = None  # v
        self.was_newton = False  # whether the last step went all the way to the model's minimiser
        self.expected: tuple[Point, Vector] | None = None  # a trial, and its rows' values if they were linear
        self._point: Point | None = None
        self._terms = oracle.terms
        self._curvature: Curvature | None = None
        self._linear: tuple[Vector, Vector] | None = None
        self._dense: Vector | None = None

    @property
    def symmetric(self) -> bool:  # type: ignore[override]
        return self.objective.symmetric and not (self._curvature and self._curvature.precision)

    @property
    def precision(self) -> float:
        return max(self.objective.precision, self._curvature.precision if self._curvature else 0.0)

    @property
    def exact_gradient(self) -> bool:
        return self.oracle.is_restoring or self.objective.exact_gradient

    def move_to(self, x: Vector, value: float, gradient: Vector) -> None:
        super().move_to(x, value, gradient)
        self.was_newton = False
        oracle, point, terms = self.oracle, self.oracle.point, self.oracle.terms
        if point is not self._point:
            self.objective.move_to(x, point.objective, point.gradient)
        if terms is not None:
            self.stiffness = np.where(oracle.pull.active, terms.penalties, 0.0)
            if self.expected is not None and self.expected[0] is point:
                self.bend(terms.pull(oracle.rows, self.expected[1]).multipliers)
            else:
                self.bend(oracle.pull.multipliers if terms is self._terms else terms.multipliers)
        self._point, self._terms, self.expected, self._linear = point, terms, None, None

    def bend(self, multipliers: Vector) -> None:
        self.multipliers, self._curvature, self._dense = multipliers, None, None
        self.version += 1

    def hold(self, rows: Any) -> None:
        """Only these rows are stiff."""
        assert self.oracle.terms is not None
        self.stiffness, self._dense = np.where(rows, self.oracle.terms.penalties, 0.0), None
        self.version += 1

    def change_objective(self) -> None:
        self._point = None
        self.objective.forget()

    @property
    def curvature(self) -> Curvature:
        self._curvature = self._curvature or Curvature(self.oracle, self._riders.without(self.multipliers))
        return self._curvature

    def product(self, u: Vector) -> Vector:
        return self.product_with(self.stiffness, u)

    _product = product

    @timed(Task.PRODUCTS)
    def product_with(self, stiffness: Vector, u: Vector) -> Vector:
        oracle, curvature = self.oracle, self.curvature
        if oracle.is_restoring:
            with self.space.together():
                self.space.team.check_clock()
            image = self.space.zeros()
        else:
            with self._riders.aboard(stiffness, self.multipliers):
                image = self.objective.product(u).copy()
        with np.errstate(all="ignore"):  # the caller reports what is not finite
            oracle.jacobian().add_normal(image, self._riders.without(stiffness), u)
            curvature.add_product(image, u)
        if curvature.moves:
            oracle.objective.forget_hessian()
        return self._finite_on_bounds(image)

    def is_explicit(self) -> bool:
        return self.oracle.point.jacobian.is_explicit and self.objective.matrix() is not None

    @property
    def has_dense(self) -> bool:
        return self._dense is not None

    def dense(self) -> Vector:
        """From matrices where there are any, and otherwise column by column."""
        if self._dense is None:
            dense = self._assembled()
            self._dense = dense if dense is not None and np.isfinite(dense).all() else self._by_columns()
        return self._dense

    @np.errstate(all="ignore")
    def _assembled(self) -> Vector | None:
        jacobian = self.oracle.point.jacobian
        if not (self.curvature.is_explicit and jacobian.is_explicit):
            return None
        parts = self.curvature.matrices + ([] if self.oracle.is_restoring else [self.objective.matrix()])
        if any(part is None for part in parts):
            return None
        slopes = np.vstack([_full(slopes.matrix) for slopes in jacobian.slopes])
        return sum(map(_full, parts), (slopes.T * self.stiffness) @ slopes)

    def _by_columns(self) -> Vector:
        size = self.space.size
        dense, free = np.zeros((size, size)), np.flatnonzero(~self.oracle.domain.fixed & np.ones(size, bool))
        dense[np.ix_(free, free)] = self.products(np.eye(size)[free])[:, free]
        return dense if self.symmetric else 0.5 * dense + 0.5 * dense.T

    def matrix(self) -> Any:
        return self.dense() if self.is_dense else None

    def linearised(self, step: Vector) -> Vector:
        """The rows' values after a step."""
        if self._linear is None or self._linear[0] is not step:
            self._linear = step, self.oracle.point.values + self.oracle.jacobian().product(step)
        return self._linear[1]

    def along(self, step: Vector) -> tuple[float, float] | None:
        """The quadratic knows nothing of the rows that the step brings to a limit, or takes off one."""
        oracle, rows = self.oracle, self.oracle.rows
        assert oracle.terms is not None
        if rows.are_equalities:
            return None

        def smooth() -> tuple[float, float]:
            image = self.product(step) if self._dense is None else self._dense @ step
            return self.space.dot(step, self._gradient), self.space.dot(step, image)

        return past_kinks(rows, oracle.terms, oracle.pull, oracle.point.values, self.linearised(step), smooth)

    def refine(self, slow_steps: int, stuck: bool) -> bool:
        refined = not self.oracle.is_restoring and self.objective.refine(slow_steps, stuck)
        return refined or (stuck and self._take_true_multipliers())

    def refine_for_verdict(self) -> bool:
        if self.oracle.is_provisional:
            return False
        return self._take_true_multipliers() | self.objective.refine_for_verdict()

    def _take_true_multipliers(self) -> bool:
        oracle, rows = self.oracle, self.oracle.rows
        assert oracle.terms is not None
        curved = rows.curved * oracle.terms.scales
        true = oracle.pull.multipliers
        if differs := rows.norm(curved * (true - self.multipliers)) > _SAME * rows.norm(curved * true):
            self.bend(true)
        return differs

    def snapshot(self) -> Section:
        return self.objective.snapshot()

    def restore(self, saved: Section) -> None:
        self.objective.restore(saved)

    def recall(self, saved: Section) -> None:
        self.objective.recall(saved)

    def derivatives(self) -> Derivatives:
        return self.objective.derivatives()


def _full(matrix: Any) -> Vector:
    return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix
