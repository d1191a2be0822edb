"""scipy's ftol and xtol, beside the general stopping tests."""

import math
from collections.abc import Mapping
from typing import Any

from ..methods.trials import Trial
from ..objectives.oracle import Oracle
from ..preconditioners.base import Choice
from ..state import State
from ..status import Status, Stop
from ..subspaces.base import Subspace
from .verdicts import Stopping, Verdict

# Gauss-Newton converges only linearly where residuals stay large, and on a large problem every step is dear.
# So such a fit aims at fewer digits of the cost: these, if steps gain under a tenth of the last, and if not.
_LARGE_FIT, _AIM_WHEN_FAST, _AIM_WHEN_SLOW = 300, 1e-10, 1e-6


class FitStopping(Stopping):
    def __init__(self, oracle: Oracle, tolerances: Mapping[str, Any]) -> None:
        super().__init__(oracle, Choice(None), tolerances)
        self._ftol, self._xtol = tolerances["ftol"] or 0.0, tolerances["xtol"] or 0.0
        self._by_default &= tolerances["ftol"] is None and tolerances["xtol"] is None

    def residual_tolerance(self, state: State, subspace: Subspace) -> float:
        # The subspace does not measure the largest entry, which is tested: assume that all fall alike.
        return 0.1 * self.tolerance(state) * subspace.gradient_norm / state.optimality

    def note_step(self, state: State, trial: Trial, contracted: bool) -> None:
        super().note_step(state, trial, contracted)
        # A step that is short only because the radius is still small says nothing about the solution.
        trusted = trial.ratio > 0.25 and (contracted or not trial.widens)
        state.last_decrease, state.last_length = (
            (trial.decrease, trial.length) if trusted else (math.inf, math.inf)
        )

    def at_point(self, state: State) -> Verdict:
        if state.last_decrease < self._ftol * state.value:
            return Stop(Status.SUCCESS, "the last step changed the cost by less than ftol")
        if self._xtol and state.last_length < self._xtol * (self._xtol + self._space.norm(state.x)):
            return Stop(Status.SUCCESS, "the last step changed x by less than xtol")
        return super().at_point(state)

    def _aim(self, state: State, scale: float) -> float:
        if self._space.dimension <= _LARGE_FIT:
            return super()._aim(state, scale)
        return (_AIM_WHEN_SLOW if state.slow_steps > 1 else _AIM_WHEN_FAST) * min(scale, state.value)

    def _allowance(self, aim: float) -> float:
        return super()._allowance(aim) if self._space.dimension <= _LARGE_FIT else 10 * aim

    def _negligible(self, state: State) -> float:
        return max(super()._negligible(state), self._allowance(self._aim(state, state.value)))
