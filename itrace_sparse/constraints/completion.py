"""Whether new multipliers would do more than further steps of the round."""

import math
from typing import ClassVar

from ..state import Saved, State
from .model import Augmented

_SOLVED = 0.1  # the error that may stay, beside the change of the multipliers
_STEADY = 0.01  # a relative change of ‖r‖ that shows it to have settled
_LINEAR = 0.3  # the share of the multipliers' change that the linearised rows may have missed


class Completion(Saved):
    SAVED: ClassVar = {name: f"_{name}" for name in ("iteration", "value", "slope", "left", "gap")}

    def __init__(self, model: Augmented) -> None:
        self._model, self._oracle = model, model.oracle
        self.begin(0, math.inf)

    def begin(self, iteration: int, value: float) -> None:
        self._iteration, self._value = iteration, value
        self._slope = self._left = self._gap = math.inf  # ‖g‖, the decrease still to be had, and ‖r‖

    def is_reached(self, state: State) -> bool:
        """By Rockafellar's test on the value, or by a relative one on the gradient."""
        oracle, rows, space, terms = self._oracle, self._oracle.rows, self._model.space, self._oracle.terms
        assert terms is not None
        slope = space.norm(unblocked := oracle.domain.unblocked(state.x, state.gradient))
        gap, before = rows.norm(oracle.pull.residuals / terms.scales), self._gap
        if state.iteration > self._iteration:  # what is left falls with the square of the gradient
            fell = slope < _SOLVED * self._slope < math.inf
            self._left = abs(self._value - state.value) * (slope / self._slope) ** 2 if fell else math.inf
        self._iteration, self._value, self._slope, self._gap = state.iteration, state.value, slope, gap
        if not self._model.was_newton:
            return False
        change = oracle.pull.multipliers - terms.multipliers
        missed = oracle.pull.multipliers - self._model.multipliers
        if rows.norm(missed * terms.scales) > _LINEAR * rows.norm(change * terms.scales):
            return False
        if abs(gap - before) <= _STEADY * gap:  # rounding may hide all else
            return True
        if self._left <= _SOLVED**2 * 0.5 * rows.sum(change * oracle.pull.residuals):
            return True
        return slope <= _SOLVED * space.norm(
            oracle.jacobian().transposed(change) * (unblocked == state.gradient)
        )
