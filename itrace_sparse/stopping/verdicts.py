"""When a point counts as a solution, and when a run cannot reach one."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import EPS, Vector
from ..methods.trials import Trial
from ..objectives.oracle import Oracle
from ..state import State
from ..status import Status, Stop
from ..subspaces.base import Solution, Subspace
from .stationarity import is_stationary

# The test that is free of units: docs/options.md explains how these work together.
_SMALL_GRADIENT = 1e-6
_SMALL_STEP = 1e-7
_SMALL_DECREASE = 1e-10
_SETTLED_STEP = 1e-8
_SETTLED_ENTRIES = 1e-12
_BACKWARD_ERROR = 1e-8
# A loosely solved Newton step can miss the directions of low curvature, so one that looks negligible
# is solved again to this relative residual: almost exactly, where the problem is small.
_CONFIRMING_RESIDUAL = 1e-4
_SMALL_PROBLEM, _SMALL_PROBLEM_RESIDUAL = 100, 1e-12

_IDLE_STEPS_PER_PROBE = 3
_MOST_IDLE_STEPS = 30
_FAR, _DEEP = 1e20, 1e50
_RUN_AWAY, _NEVER_FELL = 1e8, 1e-3


class Stopping:
    def __init__(self, oracle: Oracle, tolerances: Mapping[str, Any]) -> None:
        self._oracle, self._space = oracle, oracle.space
        gtol, rtol = tolerances["gtol"], tolerances["rtol"]
        self._gtol, self._rtol = gtol or 0.0, rtol or 0.0
        self._free_of_units = gtol is None and rtol is None

    def tolerance(self, state: State) -> float:
        """The optimality that ends the run by itself."""
        return max(self._gtol, self._rtol * state.start_optimality)

    def residual_tolerance(self, state: State, subspace: Subspace) -> float:
        """The tested norm of a subproblem's residual at which the next gradient should pass."""
        return self.tolerance(state)

    def at_point(self, state: State) -> Stop | None:
        """The success that the gradient, or the step that led here, shows."""
        if state.optimality <= self.tolerance(state):
            return Stop(Status.SUCCESS, "the gradient meets the first-order tolerance")
        if self._free_of_units and state.last_step and self._gradient_is_small(state):
            state.last_step = False  # one check is enough
            return self._confirmed(state)
        return None

    def _confirmed(self, state: State) -> Stop | None:
        """A step can look negligible through a wrong Hessian, or one too badly scaled for Lanczos."""
        if self._is_stationary(state, max(_BACKWARD_ERROR, self._rounding())):
            return Stop(Status.SUCCESS, "first-order conditions hold, and the Newton step is negligible")
        return None

    def _is_stationary(self, state: State, relative: float) -> bool:
        if not is_stationary(self._oracle, state, relative):
            return False
        # Far enough out, rounding in x scrambles any gradient. If this one never fell, x has run away.
        if state.optimality > _NEVER_FELL * state.peak_optimality:
            self._refuse_growth(state, _RUN_AWAY)
        return True

    def _refuse_growth(self, state: State, factor: float) -> None:
        if (size := self._space.norm(state.x)) > factor * max(1.0, state.start_extent, state.first_extent):
            raise Stop(Status.UNBOUNDED, f"f is still falling at |x| = {size:.3g}")

    def _rounding(self) -> float:
        return 1000 * self._oracle.gradient_precision

    def _gradient_is_small(self, state: State) -> bool:
        return state.optimality <= _SMALL_GRADIENT * state.start_optimality

    def at_step(self, state: State, subspace: Subspace, solution: Solution) -> Stop | None:
        """Look at the step ahead. It may show success now, or mark the next step as the last.

        This may grow the subspace.
        """
        state.last_step = False
        if not self._free_of_units:
            return None
        space = self._space
        length, size = space.norm(subspace.lift(solution)), space.norm(state.x)
        floor = 4 * EPS * max(size, state.start_extent)
        negligible = _SMALL_STEP * size + floor * math.sqrt(space.dimension)
        if not 0 < length <= negligible:
            return None
        newton = self._newton_step(subspace, 100 * negligible * (solution.norm / length))
        if newton is None:
            return None
        step = subspace.lift(newton)
        length, decrease, magnitude = space.norm(step), newton.predicted_decrease, abs(state.value)
        settled = self._entries_within(step, state.x, _SETTLED_ENTRIES, 0.0) or (
            length <= _SETTLED_STEP * size and decrease <= self._oracle.value_precision * magnitude
        )
        if settled and (success := self._confirmed(state)):
            return success
        state.last_step = self._entries_within(step, state.x, _SMALL_STEP, floor) or (
            length <= _SMALL_STEP * size and decrease <= _SMALL_DECREASE * magnitude
        )
        return None

    def _entries_within(self, step: Vector, x: Vector, relative: float, floor: float) -> bool:
        return self._space.everywhere(bool((np.abs(step) <= relative * np.abs(x) + floor).all()))

    def _newton_step(self, subspace: Subspace, radius: float) -> Solution | None:
        """The accurate Newton step, unless it is longer than `radius`."""
        small = self._space.dimension <= _SMALL_PROBLEM
        target = (_SMALL_PROBLEM_RESIDUAL if small else _CONFIRMING_RESIDUAL) * subspace.gradient_norm
        while (solution := subspace.solve_trust_region(radius)).multiplier == 0:
            residual = subspace.residual(solution).norm
            if residual <= target or subspace.exhausted:
                return solution if residual <= _CONFIRMING_RESIDUAL * subspace.gradient_norm else None
            subspace.grow(solution)
        return None

    def note_step(self, state: State, trial: Trial, widening: bool) -> None:
        """Keep count of the steps that f could not confirm and that did not lower the gradient."""
        if not trial.judged_by_gradient or state.optimality < 0.9 * state.progress_mark:
            state.progress_mark, state.idle_steps = state.optimality, 0
        elif not widening:
            state.idle_steps += 1
        if self._free_of_units and not state.start_optimality:  # the run began at a saddle point
            state.start_optimality = state.optimality
        state.peak_optimality = max(state.peak_optimality, state.previous_optimality)
        if state.iteration == 1:
            state.first_extent = self._space.max_norm(state.x)

    def when_idle(self, state: State) -> Stop | None:
        """Raise if the run is diverging or getting nowhere. Return a success if rounding is the reason."""
        if state.value < -_DEEP * max(1.0, abs(state.start_value), state.start_optimality):
            raise Stop(Status.UNBOUNDED, f"f fell to {state.value:.3g}")
        self._refuse_growth(state, _FAR)
        if state.idle_steps >= _MOST_IDLE_STEPS:
            return self.when_stalled(state, "f no longer changes, and the gradient does not fall")
        if state.idle_steps and state.idle_steps % _IDLE_STEPS_PER_PROBE == 0:
            return self._rounding_limit(state)
        return None

    def when_stalled(self, state: State, reason: str) -> Stop:
        """Return a success if no step can help, and raise otherwise."""
        success = self.at_point(state) or self._rounding_limit(state)
        if success is None:
            raise Stop(Status.NO_PROGRESS, reason)
        return success

    def _rounding_limit(self, state: State) -> Stop | None:
        if self._is_stationary(state, self._rounding()):
            return Stop(
                Status.ROUNDING_LIMIT, "first-order conditions hold as closely as rounding in x allows"
            )
        return None
