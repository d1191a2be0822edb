"""Levenberg and Marquardt's method, for a fit that is factored. It chooses λ, and the radius follows.

One factorisation at that multiplier then solves the subproblem.
"""

import math

from ..models.base import Model
from ..preconditioners.chooser import Chooser
from ..state import Section, State
from ..subspaces.base import Solution
from .base import Method
from .fds import MOST_TRIALS
from .rules import Rules
from .trials import NO_DECREASE, Judge, Stalled, Trial

_FASTEST_FALL, _FASTEST_RETURN, _REJECTION_GROWTH = 3.0, 100.0, 4.0  # of λ
_RESIDUAL, _MOST_STEPS = 0.01, 50  # for what the factors leave out
_GOOD_RATIO, _MOST_CORRECTIONS, _LONGEST_CORRECTION = 0.25, 4, 0.5  # the last, of the step


class LevenbergMarquardt(Method):
    name = "Levenberg-Marquardt"

    def __init__(self, rules: Rules, model: Model, solvers: Chooser, damping: float) -> None:
        super().__init__(rules, model, solvers)
        self._damping = damping  # λ of the next step
        self._fastest_fall = _FASTEST_FALL if damping else _FASTEST_RETURN  # to where it began

    def snapshot(self) -> Section:
        return super().snapshot() | {"damping": self._damping}

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        self._damping = saved.get("damping", self._damping)

    def _expected_multiplier(self) -> float:
        return self._damping

    def _calibrate(self, cauchy_length: float, first: bool) -> None:
        if first:  # for a model that λ does not make convex
            self.scales.radius, self.scales.sigma = cauchy_length, 0.0

    def _first_solution(self) -> Solution:
        return self._damped_step(self.scales.radius, math.inf)

    def _damped_step(self, radius: float, longest: float) -> Solution:
        """The step for λ, or where that is not shorter than `longest`, the one for this radius."""
        subspace = self.subspace
        while (solution := subspace.solve_regularized(self._damping)).norm < longest:
            accurate = subspace.residual(solution).norm <= _RESIDUAL * subspace.gradient_norm
            if accurate or subspace.exhausted or subspace.steps >= _MOST_STEPS:
                radius = solution.norm * (1 if self._damping else 2)
                break
            subspace.grow(solution)
        self.scales.radius = radius
        return self.solve()

    def _solve(self) -> Solution:
        return self.subspace.solve_trust_region(self.scales.radius)

    def _meets_residual_test(self, solution: Solution, residual: float) -> bool:
        return True

    def _search(self, state: State, solution: Solution, judge: Judge) -> Trial:
        self.events["search"] += 1
        for _ in range(MOST_TRIALS):
            trial = self._corrected(judge.evaluate(solution, self.subspace.lift(solution)), judge)
            if trial.ratio >= self.rules.least_ratio and judge.differentiate(trial):
                return trial
            self.events["contraction"] += 1
            radius = trial.best_cut * solution.norm
            needed = self.subspace.solve_trust_region(radius).multiplier
            self._damping = max(_REJECTION_GROWTH * solution.multiplier, needed)
            self.start_again(state, self._damping)
            solution = self._damped_step(radius, solution.norm)
        raise Stalled(NO_DECREASE)

    def _corrected(self, trial: Trial, judge: Judge) -> Trial:
        """Stiff residuals that curve spoil a straight step. The same factors bend it into their valley."""
        straight, factors = trial, self._solvers.current
        if factors is None or trial.judged_by_gradient or self.events["contraction"] >= _MOST_CORRECTIONS:
            return trial
        for _ in range(_MOST_CORRECTIONS):
            if (
                not -math.inf < trial.ratio < _GOOD_RATIO
                or (missed := self._model.remainder(trial.step)) is None
            ):
                break
            factors.apply(self._face.restrict(missed), correction := self.space.zeros())
            if not self.space.norm(correction) < _LONGEST_CORRECTION * straight.length:
                break
            better = judge.reroute(trial, straight.step - self._face.restrict(correction))
            if not better.decrease > trial.decrease:  # a gradient must follow its value
                return judge.reroute(trial, trial.step) if trial.decrease > 0 else trial
            trial = better
        return trial

    def _update(self, state: State, trial: Trial) -> None:
        """Nielsen's rule, which also lets a multiplier that no longer matters go."""
        fall = _FASTEST_FALL if trial.judged_by_gradient else self._fastest_fall
        change = max(1 - (2 * min(trial.ratio, 1.0) - 1) ** 3, 1 / fall)
        self._damping = change * trial.solution.multiplier
        self.scales.radius = self.rules.next_radius(state, trial)
