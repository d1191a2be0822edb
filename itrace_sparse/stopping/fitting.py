"""scipy's ftol and xtol, beside the general stopping tests."""

import math
from collections.abc import Mapping
from typing import Any

from ..methods.trials import Trial
from ..objectives.oracle import Oracle
from ..state import State
from ..status import Status, Stop
from ..subspaces.base import Subspace
from .verdicts import Stopping, Verdict

# Gauss-Newton converges only linearly where residuals stay large. On a large problem, where every
# iteration is dear, the default test does not wait for such a crawl to reach rounding.
_SETTLED_COST = 1e-10


class FitStopping(Stopping):
    def __init__(self, oracle: Oracle, tolerances: Mapping[str, Any]) -> None:
        super().__init__(oracle, None, tolerances)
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
        crawling = self._oracle.nhev > state.iteration and state.slow_steps > 2
        return _SETTLED_COST * scale if crawling else super()._aim(state, scale)
