"""The default for a fit that is factored: it chooses the multiplier, and the radius follows.

One factorisation at that multiplier then solves the subproblem, as in Levenberg and Marquardt's method.
I-TRACE allows any radius at the start of an iteration.
"""

import math

from ..linalg.space import VectorSpace
from ..state import State
from ..subspaces.base import Solution, Subspace
from .default_rules import DefaultRules
from .parameters import Parameters
from .trials import Trial

_FASTEST_FALL, _REJECTION_GROWTH = 3.0, 4.0
_RESIDUAL, _MOST_STEPS = 0.01, 50


class DampedRules(DefaultRules):
    def __init__(self, parameters: Parameters, subspace: Subspace, space: VectorSpace, first: float) -> None:
        super().__init__(parameters, subspace, space)
        self._first = first

    def expected_multiplier(self, state: State) -> float:
        return self._first if math.isnan(state.damping) else state.damping

    def aim(self, state: State, tolerance: float, residual_tolerance: float) -> None:
        super().aim(state, tolerance, residual_tolerance)
        self._state, state.damping = state, self.expected_multiplier(state)
        if (solution := self._damped_step(state.damping)).norm < math.inf:
            state.radius = min(solution.norm * (1 if state.damping else 2), state.cap)

    def _damped_step(self, multiplier: float) -> Solution:
        subspace = self.subspace
        while (solution := subspace.solve_regularized(multiplier)).norm < math.inf:
            accurate = subspace.residual(solution).norm <= _RESIDUAL * subspace.gradient_norm
            if accurate or subspace.exhausted or subspace.steps >= _MOST_STEPS:
                break
            subspace.grow(solution)
        return solution

    def shortcut(self, trial: Trial, low: float, high: float) -> tuple[Solution, float] | None:
        state, rejected = self._state, trial.solution
        if (cut := super().shortcut(trial, low, high)) is None:
            return None
        state.damping = max(_REJECTION_GROWTH * rejected.multiplier, cut[0].multiplier)
        self.subspace.start(state.x, self.space.box.on_face(state.gradient), state.damping)
        shorter = self._damped_step(state.damping)
        if not shorter.norm < rejected.norm:
            shorter = self.subspace.solve_trust_region(cut[1])
        return shorter, shorter.norm

    def next_radius(self, state: State, trial: Trial) -> float:
        """Nielsen's rule, which also lets a multiplier that no longer matters go."""
        change = max(1 - (2 * min(trial.ratio, 1.0) - 1) ** 3, 1 / _FASTEST_FALL)
        state.damping = change * trial.solution.multiplier
        return super().next_radius(state, trial)
