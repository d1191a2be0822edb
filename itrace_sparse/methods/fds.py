"""Algorithm 2, Find Decrease Step: expand or contract the radius on a fixed subspace."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from ..subspaces.base import Solution
from .rules import Rules
from .trials import NO_DECREASE, Stalled, Trial

# S(δ) is solved to rounding, so λ/‖t‖ may exceed by a hair the σ that it equals in theory.
_SIGMA_SLACK = 1 + 1e-8
# Doubling λ crosses the whole floating-point range in fewer trials.
MOST_TRIALS = 2200


@dataclass(slots=True)
class Search:
    """Where a search stands. `trial` is set once `solution` has been accepted."""

    solution: Solution
    radius: float
    sigma: float
    trial: Trial | None = None


@dataclass(slots=True)
class FindDecreaseStep:
    rules: Rules
    unit: float  # of η and σ
    cap: float
    evaluate: Callable[[Solution], Trial]
    events: Counter[str]

    def run(self, search: Search, is_worth_evaluating: Callable[[Solution], bool]) -> Search:
        """Search until a step is accepted, or until one comes up that needs a larger subspace first."""
        for _ in range(MOST_TRIALS):
            solution = search.solution
            trial = self.evaluate(solution)
            if not self._decreases_enough(trial):
                solution, radius = self._contract(search, trial)
                search = Search(solution, radius, max(search.sigma, solution.sigma))
            elif solution.sigma <= _SIGMA_SLACK * search.sigma or search.radius >= self.cap:
                search.trial = trial
                return search
            else:
                self.events["expansion"] += 1
                radius = min(self.cap, solution.multiplier / search.sigma)
                search = Search(self.rules.subspace.solve_trust_region(radius), radius, search.sigma)
            if not is_worth_evaluating(search.solution):
                return search
        raise Stalled(NO_DECREASE)

    def _decreases_enough(self, trial: Trial) -> bool:
        norm = trial.solution.norm
        cubic = trial.decrease / norm / norm / norm >= self.rules.parameters.cubic_decrease * self.unit
        return cubic and trial.ratio >= self.rules.least_ratio

    def _contract(self, search: Search, trial: Trial) -> tuple[Solution, float]:
        """The next solution and its radius."""
        parameters, subspace, solution = self.rules.parameters, self.rules.subspace, search.solution
        low, high = parameters.sigma_low * self.unit, parameters.sigma_high * self.unit
        if shortcut := self.rules.shortcut(trial, low, high):
            return self._count("interpolated", *shortcut)

        if solution.sigma < low:
            shift = math.sqrt(low) * math.sqrt(subspace.gradient_norm)
            shorter = subspace.solve_regularized(solution.multiplier + shift)
            if low * 1e-6 < shorter.sigma <= high:  # rounding can leave T + λI singular, and σ zero
                return self._count("shifted", shorter, shorter.norm)
            shorter = subspace.solve_cubic(math.sqrt(low) * math.sqrt(high))
            return self._count("between", shorter, shorter.norm)

        shorter = subspace.solve_regularized(parameters.multiplier_growth * solution.multiplier)
        radius = parameters.radius_contraction * search.radius
        if radius <= shorter.norm < math.inf:
            return self._count("multiplied", shorter, shorter.norm)
        return self._count("shrunk", subspace.solve_trust_region(radius), radius)

    def _count(self, outcome: str, solution: Solution, radius: float) -> tuple[Solution, float]:
        self.events[outcome] += 1
        self.events["contraction"] += 1
        return solution, radius
