"""scipy's ftol and xtol, beside the general stopping tests."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..methods.trials import Trial
from ..objectives.oracle import Oracle
from ..objectives.scaling import LARGE_FIT
from ..preconditioners.base import Choice
from ..state import State
from ..status import Status, Stop
from ..subspaces.base import Solution, Subspace
from ..subspaces.singular import SingularSubspace
from .certificate import variables_offer_less
from .horizon import VALLEY, Leap
from .verdicts import Stopping, Verdict

# Gauss-Newton converges only linearly where residuals stay large, and on a large problem every step is dear.
# So such a fit aims at fewer digits of the cost: these, if steps gain under a tenth of the last, and if not.
_AIM_WHEN_FAST, _AIM_WHEN_SLOW = 1e-10, 4e-7
_HEAVY_DAMPING, _LIGHT_DAMPING, _FEW_STEPS = 1e-3, 1e-6, 10
_STILL_OFFERED = 10.0  # times the decrease that ends a run, by any one variable
_MUCH, _FAR_MOVE = 1e-3, 10.0  # of the cost, and of the residuals' norm


class FitStopping(Stopping):
    def __init__(self, oracle: Oracle, tolerances: Mapping[str, Any]) -> None:
        super().__init__(oracle, Choice(None), tolerances)
        self._ftol, self._xtol = tolerances["ftol"] or 0.0, tolerances["xtol"] or 0.0
        self._by_default &= tolerances["ftol"] is None and tolerances["xtol"] is None
        if self._space.dimension > LARGE_FIT:
            self._converged = "first-order conditions hold, and no step changes the cost's fifth digit"

    def residual_tolerance(self, state: State, subspace: Subspace) -> float:
        # The subspace does not measure the largest entry, which is tested: assume that all fall alike.
        return 0.1 * self.tolerance(state) * subspace.gradient_norm / state.optimality

    def note_step(self, state: State, trial: Trial, contracted: bool) -> None:
        super().note_step(state, trial, contracted)
        if state.slow_since is None or trial.decrease >= _MUCH * state.value:
            state.slow_since = state.x
        # A step that is short only because the radius is still small says nothing about the solution.
        trusted = trial.ratio > 0.25 and (contracted or not trial.widens) and not trial.partial
        state.last_decrease, state.last_length = (
            (trial.decrease, trial.length) if trusted else (math.inf, math.inf)
        )

    def at_point(self, state: State) -> Verdict:
        if state.last_decrease < self._ftol * state.value:
            return self._after_small_step(state, "the last step changed the cost by less than ftol")
        if self._xtol and state.last_length < self._xtol * (self._xtol + self._space.norm(state.x)):
            return self._after_small_step(state, "the last step changed x by less than xtol")
        return super().at_point(state)

    def _after_small_step(self, state: State, reason: str) -> Verdict:
        """A poor model or scaling makes steps small too. Then single variables still have much to offer."""
        if state.value and self._oracle.sharpen_gradient():
            return self._start_over(state)
        bound = max(
            _STILL_OFFERED * max(state.last_decrease, self._ftol * state.value), self._negligible(state)
        )
        if variables_offer_less(bound, self._oracle, state):
            return Stop(Status.SUCCESS, reason)
        state.last_decrease = state.last_length = math.inf
        return self._sharpen(state)

    def _aim(self, state: State, scale: float) -> float:
        if self._space.dimension <= LARGE_FIT:
            return super()._aim(state, scale)
        return (_AIM_WHEN_SLOW if state.slow_steps > 1 else _AIM_WHEN_FAST) * min(scale, state.value)

    def _allowance(self, aim: float) -> float:
        return super()._allowance(aim) if self._space.dimension <= LARGE_FIT else 10 * aim

    def _negligible(self, state: State) -> float:
        return max(super()._negligible(state), self._allowance(self._aim(state, state.value)))

    def _wasted_steps(self, state: State) -> int:
        """In a large fit, only heavy damping shows that curvature is missing. Without it, few count."""
        lightly_damped = self._space.dimension > LARGE_FIT and state.multiplier < _HEAVY_DAMPING
        return min(state.slow_steps, _FEW_STEPS) if lightly_damped else state.slow_steps

    def _outlook(self, state: State, solution: Solution) -> float:
        """Gauss-Newton promises a receding point gains from beyond infinity, which no step reaches."""
        fading = state.slow_steps > 1 and state.decrease < 0.9 * state.earlier_decrease
        damped = self._space.dimension > LARGE_FIT and 0 < solution.multiplier < _LIGHT_DAMPING
        return 4 * solution.norm if fading and damped else math.inf

    def _look_beyond_model(self, state: State, subspace: Subspace, bound: float) -> Leap | None:
        """A valley to infinity grows too narrow to follow: x has gone far, and the model is in doubt."""
        if isinstance(subspace, SingularSubspace) and state.slow_since is not None:
            moved = self._space.norm(np.sqrt(self._oracle.least_curvatures()) * (state.x - state.slow_since))
            doubt = subspace.promise > max(10 * bound, 0.1 * _MUCH * state.value) or subspace.deficient
            if doubt and moved > _FAR_MOVE * math.sqrt(state.value):
                raise Stop(Status.NO_MINIMUM, VALLEY)
        return (
            super()._look_beyond_model(state, subspace, bound) if self._space.dimension <= LARGE_FIT else None
        )

    def _without_null_vector(self, state: State, subspace: Subspace, solution: Solution) -> Solution:
        if isinstance(subspace, SingularSubspace):  # which has none
            return solution
        return super()._without_null_vector(state, subspace, solution)
