"""Curvature that is learned from the steps' own gradients, with difference products behind it."""

from typing import ClassVar

import numpy as np

from ..arrays import Vector
from ..linalg.domain import WALL
from ..linalg.secants import Secants
from ..objectives.noise import measure_gradient_precision, notice_single_precision, rounding_of_value
from ..objectives.oracle import Oracle
from ..state import Section
from .differences import Differences

_DAMPING = 0.2  # of the slope, the curvature that stands in for none
_TRUSTED = 2.0  # times the gradients' curvature, or its share, that values may correct it to
_VISIBLE = 1e5  # roundoffs of f, below which its values say nothing of curvature
_STEPS_PER_UNKNOWN, _LEAST_STEPS = 10, 30  # that pay for some Newton steps, however hard their solves are
_TELLING_ENTRIES = 3  # of a gradient. Cancellation may leave fewer with the digits of single precision.
_FEW_UNKNOWNS = 100  # for which a second verdict costs little
_SLOW_NEWTON_STEPS = 8  # which show that the pairs no longer make a good norm


class LimitedMemory(Differences):
    """L-BFGS takes the steps until it gives way to differences.

    Products are always differences, so no verdict rests on the pairs. They may precondition one.
    """

    SAVED: ClassVar = {"takes_steps": "takes_steps", "for_matrix": "_for_matrix"}

    def __init__(self, oracle: Oracle, max_memory: int, most_steps: int | None) -> None:
        """With `most_steps`, it gives way by then, or to a matrix. Without, only when it has to."""
        super().__init__(oracle, "2-point")
        paid = _LEAST_STEPS + _STEPS_PER_UNKNOWN * self.space.dimension
        self.most_steps = None if most_steps is None else min(most_steps, paid)
        self.secants, self.takes_steps = Secants(self.space, max_memory), True
        self._arrived = self._may_be_noisy = self._for_matrix = False

    @property
    def edition(self) -> int:
        return 0 if self.takes_steps else 1 if len(self.secants) else 2

    @property
    def has_own_norm(self) -> bool:
        return self.takes_steps or bool(len(self.secants))

    def doubts_own_norm(self, unresolved: bool) -> bool:
        return self.has_own_norm and (unresolved or self.space.dimension <= _FEW_UNKNOWNS)

    def _product(self, u: Vector) -> Vector:
        """The pairs bear noise that would swamp a difference, so that is measured once they give way."""
        if self._may_be_noisy and not self.takes_steps:
            self.oracle.gradient_precision = measure_gradient_precision(self.oracle, self.x, self._gradient)
            self._may_be_noisy = False
        return super()._product(u)

    def move_to(self, x: Vector, value: float, gradient: Vector) -> None:
        if self.takes_steps and self._arrived and x is not self.x:
            self._learn(x - self.x, value, gradient)
        super().move_to(x, value, gradient)
        self._arrived = True

    @np.errstate(all="ignore")
    def _learn(self, step: Vector, value: float, gradient: Vector) -> None:
        change, domain = gradient - self._gradient, self.oracle.domain
        if domain.bounded:
            change[domain.fixed | (np.abs(gradient) == WALL) | (np.abs(self._gradient) == WALL)] = 0.0
        _, slope, curvature = self.space.dots(step, self._gradient, change)
        if len(self.secants) == 1 and self.space.count(change) >= _TELLING_ENTRIES:
            notice_single_precision(self.oracle, value, gradient)
        if curvature > 0:
            # With f's values, the curvature is that nearer to the step's end (Wei, Li and Qi, 2006).
            defect = 2 * (self._value - value + slope) + curvature
            if abs(defect) > _VISIBLE * rounding_of_value(self.oracle, value):
                change *= min(max(1 + defect / curvature, 1 / _TRUSTED), _TRUSTED)
        elif slope < 0:  # as in Powell's damping, which lets the next step be longer
            change += np.where(step != 0, (-_DAMPING * slope - curvature) / slope * self._gradient, 0.0)
        self.secants.add(step, change)
        self._may_be_noisy = True

    def give_way(self, for_matrix: bool = False) -> None:
        """To Newton's steps, in their own norm."""
        self.takes_steps, self._for_matrix = False, for_matrix
        self.secants.reset()

    def follow(self, has_matrix: bool) -> None:
        """If the matrix that it gave way for has been given up, it takes the steps again."""
        if self._for_matrix and not has_matrix:
            self.takes_steps, self._for_matrix = True, False

    def refine(self, slow_steps: int, stuck: bool) -> bool:
        if refined := self.has_own_norm and (
            stuck or (slow_steps >= _SLOW_NEWTON_STEPS and not self.takes_steps)
        ):
            self.give_way()
        return refined

    def refine_for_verdict(self) -> bool:
        refined, self.takes_steps, self._for_matrix = self.takes_steps, False, False
        return refined

    def snapshot(self) -> Section:
        precision = {
            "precision": self.oracle.gradient_precision,
            "value_precision": self.oracle.value_precision,
        }
        return super().snapshot() | self.secants.snapshot() | precision

    def restore(self, saved: Section) -> None:
        # Unless told otherwise, a run that began with Newton's steps goes on so.
        self.takes_steps = self.most_steps is None
        super().restore(saved)
        self.oracle.gradient_precision = max(self.oracle.gradient_precision, saved.get("precision", 0.0))
        self.oracle.value_precision = max(self.oracle.value_precision, saved.get("value_precision", 0.0))
        self.secants.restore(saved)
        self._may_be_noisy = self.takes_steps and bool(len(self.secants))
