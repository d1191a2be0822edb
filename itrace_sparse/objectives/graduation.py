"""Graduated non-convexity (Yang, Antonante, Tzoumas and Carlone, 2020), with a few steps for each stage."""

import math
from functools import partial
from typing import ClassVar

import numpy as np

from ..arrays import Vector
from ..linalg.space import VectorSpace
from ..state import Saved
from .losses import Derivatives
from .misfit import Cost, Misfit, RobustMisfit

_NARROWING = 2.0  # of the reach beyond one, in each stage
_SETTLED, _MOST_STEPS = 0.003, 20  # the share of the cost that the last step of a stage gains
_WIDEST = 1e10  # times the usual square
_LEAST_CORNER = 0.1  # a sharper one would lock the residuals that happen to be small
# The stand-in then resembles a smooth loss, or the truncated one.
_LAST_REACH, _LAST_TRUNCATED_REACH = 9.0, 1.5


def stand_in(z: Vector, reach: float) -> Derivatives:
    """A square near zero, then nearly a norm, and level from z = reach on."""
    corner, width = max(1 / reach, _LEAST_CORNER), reach - 1
    root = np.sqrt((clipped := np.clip(z, corner, reach)) / reach)
    slope = (1 / root - 1) / width
    rho = (reach * root * (2 - root) - math.sqrt(corner * reach)) / width + slope * (z - clipped)
    return rho, slope, np.where(z == clipped, -0.5 / (root * clipped * width), 0.0)


class Graduation(Saved):
    SAVED: ClassVar = {
        "reach": "reach",
        "stage_start": "_start",
        "stage_step": "_step",
        "stage_cost": "_cost",
        "stage_gain": "_gain",
    }

    def __init__(self, cost: Cost, space: VectorSpace) -> None:
        self._of, self._space = cost, space
        kinds = [loss.kind for loss in cost.losses if loss.graduated]
        self._last = _LAST_TRUNCATED_REACH if all(kind == "truncated" for kind in kinds) else _LAST_REACH
        # Infinite before the first stage, and zero after the last.
        self.reach = 0.0 if space.everywhere(not kinds) else math.inf
        self._start = self._step = 0  # the iterations at which the stage began, and that was last seen
        self._cost, self._gain = math.inf, 0.0  # at the latter, and by the step to it

    @property
    def is_under_way(self) -> bool:
        return 0 < self.reach < math.inf

    def misfit(self, residuals: Vector) -> Misfit:
        return self._of(residuals, partial(stand_in, reach=self.reach) if self.is_under_way else None)

    def advance(self, misfit: Misfit, iteration: int, ended: bool) -> bool:
        """Go on to the next stage, if this one has `ended` or has settled."""
        if not self.reach:
            return False
        if self.reach == math.inf:
            self.reach = self._space.maximum(self._first_reach(misfit))
        else:
            if iteration > self._step:  # gains grow while the radius holds the steps back
                gain, self._step = self._cost - misfit.cost, iteration
                ended |= (
                    gain <= min(_SETTLED * misfit.cost, self._gain) or iteration >= self._start + _MOST_STEPS
                )
                self._cost, self._gain = misfit.cost, gain
            if not ended:
                return False
            self._gain = math.inf
            self.reach = 1 + (self.reach - 1) / _NARROWING
        if self.reach <= self._space.maximum(self._last):
            self.reach = 0.0
        self._start = self._step = iteration
        return True

    def begin(self, cost: float) -> None:
        """The new stage has this cost."""
        self._cost = cost

    def _first_reach(self, misfit: Misfit) -> float:
        """Beyond all residuals, unless they are fill values."""
        if not isinstance(misfit, RobustMisfit):
            return 0.0
        pairs = zip(self._of.losses, self._of.rows(misfit.squares.size), strict=True)
        squares = np.concatenate([[0.0], *(misfit.squares[rows] for loss, rows in pairs if loss.graduated)])
        return min(2 * squares.max(), _WIDEST * max(float(np.median(squares)), 1.0), 1e100)
