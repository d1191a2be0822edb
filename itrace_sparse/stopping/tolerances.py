"""The user's own tolerances: gtol and rtol, and in a fit scipy's ftol and xtol."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ..methods.strategy import Step
from ..objectives.oracle import Oracle
from ..state import Saved, State

_STILL_OFFERED = 10.0  # times the decrease that ends a run, by any one variable


class SmallStep(NamedTuple):
    reason: str
    bound: float  # on what a single variable may still offer


class Tolerances(Saved):
    SAVED: ClassVar = {"last_decrease": "_decrease", "last_length": "_length"}

    def __init__(self, oracle: Oracle, options: Mapping[str, Any]) -> None:
        self._oracle, self._space, self._domain = oracle, oracle.space, oracle.domain
        given = [options.get(name) for name in ("gtol", "rtol", "ftol", "xtol")]
        self.given = any(tolerance is not None for tolerance in given)
        self._gtol, self._rtol, self._ftol, self._xtol = (tolerance or 0.0 for tolerance in given)
        self.forget_step()

    def on_gradient(self, state: State) -> float:
        """The optimality that ends the run by itself."""
        return 0.0 if self._oracle.is_provisional else max(self._gtol, self._rtol * state.start_optimality)

    def gradient_is_met(self, state: State) -> bool:
        if not (self.given and state.optimality <= (tolerance := self.on_gradient(state))):
            return False
        if self._oracle.is_saturated():
            return False
        if not self._domain.bounded:
            return True
        # No entry may pass merely by being close to the bound that it is heading for.
        close = np.abs(self._domain.projected(state.x, state.gradient)) <= tolerance
        return not self._space.count(
            close & (np.abs(self._domain.unblocked(state.x, state.gradient)) > tolerance)
        )

    def small_step(self, state: State) -> SmallStep | None:
        """A poor model or scaling makes steps small too, so this alone proves nothing."""
        bound = _STILL_OFFERED * max(self._decrease, self._ftol * state.value)
        if self._ftol and self._decrease < self._ftol * state.value:
            return SmallStep("the last step changed the cost by less than ftol", bound)
        if self._xtol and self._length < self._xtol * (self._xtol + self._space.norm(state.x)):
            return SmallStep("the last step changed x by less than xtol", bound)
        return None

    def note(self, step: Step) -> None:
        """A step that is short only because the radius is still small says nothing about the solution."""
        self.forget_step()
        if step.trial.ratio > 0.25 and not (
            step.is_cautious or step.trial.partial or self._oracle.is_provisional
        ):
            self._decrease, self._length = step.trial.decrease, step.trial.length

    def forget_step(self) -> None:
        self._decrease = self._length = math.inf
