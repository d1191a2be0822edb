"""Adaptive cubic regularisation (Cartis, Gould and Toint, 2011), as section 4.1 of the paper runs it.

Its step minimises the model plus σ‖s‖³/3, and σ takes the place of the radius.
"""

from ..state import State
from ..subspaces.base import Solution
from .base import Method
from .fds import MOST_TRIALS
from .trials import NO_DECREASE, Judge, Stalled, Trial


class CubicRegularization(Method):
    name = "ARC"

    def _calibrate(self, cauchy_length: float, first: bool) -> None:
        if first:
            self.scales.sigma = self.rules.first_weight()

    def _solve(self) -> Solution:
        return self.subspace.solve_cubic(self.scales.sigma)

    def _meets_residual_test(self, solution: Solution, residual: float) -> bool:
        return residual <= self.rules.cubic_residual(solution)

    def _search(self, state: State, solution: Solution, judge: Judge) -> Trial:
        least = max(self.parameters.cubic_decrease, self.rules.least_ratio)
        self.events["search"] += 1
        for _ in range(MOST_TRIALS):
            trial = judge.evaluate(solution, self.subspace.lift(solution))
            if _cubic_ratio(trial) >= least and judge.differentiate(trial):
                return trial
            self.events["contraction"] += 1
            self.scales.sigma = self.rules.stiffer_weight(solution)
            solution = self.solve()
        raise Stalled(NO_DECREASE)

    def _update(self, state: State, trial: Trial) -> None:
        self.scales.sigma = self.rules.next_weight(trial, _cubic_ratio(trial))


def _cubic_ratio(trial: Trial) -> float:
    step = trial.solution
    return trial.decrease / (step.predicted_decrease - step.multiplier * step.norm * step.norm / 3)
