"""Graduated non-convexity (Yang, Antonante, Tzoumas and Carlone, 2020), with a step or two for each stage."""

import math
from typing import ClassVar

import numpy as np

from ..arrays import Vector
from ..linalg.space import VectorSpace
from ..state import Saved
from .losses import Derivatives
from .misfit import Cost, Misfit, RobustMisfit

_NARROWING = 2.0  # of the reach beyond one, in each stage
_SETTLED, _MOST_STEPS = 0.01, 20  # the share of the cost that the last step of a stage gains
# The stand-in then resembles a smooth loss, or the truncated one.
_LAST_REACH, _LAST_TRUNCATED_REACH = 9.0, 1.5


class Graduation(Saved):
    """The stand-in is a square up to z = 1 / reach, then nearly a norm, and level from z = reach on."""

    SAVED: ClassVar = {
        "reach": "reach",
        "stage_start": "_start",
        "stage_step": "_step",
        "stage_cost": "_cost",
    }

    def __init__(self, cost: Cost, space: VectorSpace) -> None:
        self._of, self._space = cost, space
        kinds = [loss.kind for loss in cost.losses if loss.graduated]
        self._last = _LAST_TRUNCATED_REACH if all(kind == "truncated" for kind in kinds) else _LAST_REACH
        self.reach = (
            0.0 if space.everywhere(not kinds) else math.inf
        )  # before the first stage; 0 after the last
        self._start = self._step = 0  # the iterations at which the stage began, and that was last seen
        self._cost = math.inf  # at the latter

    @property
    def is_under_way(self) -> bool:
        return 0 < self.reach < math.inf

    def misfit(self, residuals: Vector) -> Misfit:
        return self._of(residuals, self._stand_in if self.is_under_way else None)

    def _stand_in(self, z: Vector) -> Derivatives:
        reach = self.reach
        root = np.sqrt(np.clip(z, 1 / reach, reach) / reach)
        between, width = (z * reach > 1) & (z < reach), reach - 1
        rho = np.where(z * reach <= 1, z, (reach * root * (2 - root) - 1) / width)
        slope = np.where(z * reach <= 1, 1.0, (1 / root - 1) / width)
        return rho, slope, np.where(between, -0.5 / (root * z * width), 0.0)

    def advance(self, misfit: Misfit, iteration: int, ended: bool) -> bool:
        """Go on to the next stage, if this one has `ended` or has settled."""
        if not self.reach:
            return False
        if self.reach == math.inf:
            self.reach = min(2 * self._space.maximum(self._largest_square(misfit)), 1e100)
        else:
            settled = iteration > self._step and self._cost - misfit.cost <= _SETTLED * misfit.cost
            if not (ended or settled or iteration >= self._start + _MOST_STEPS):
                self._step, self._cost = iteration, misfit.cost
                return False
            self.reach = 1 + (self.reach - 1) / _NARROWING
        if self.reach <= self._space.maximum(self._last):
            self.reach = 0.0
        self._start = self._step = iteration
        return True

    def begin(self, cost: float) -> None:
        """The new stage has this cost."""
        self._cost = cost

    def _largest_square(self, misfit: Misfit) -> float:
        if not isinstance(misfit, RobustMisfit):
            return 0.0
        pairs = zip(self._of.losses, self._of.rows(misfit.squares.size), strict=True)
        return max(
            (misfit.squares[rows].max(initial=0.0) for loss, rows in pairs if loss.graduated), default=0.0
        )
