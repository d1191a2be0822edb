"""The paper to the letter: sections 2 and 4.1."""

import math

from ..state import State
from ..subspaces.base import Solution
from .rules import Rules
from .trials import Trial

_VERY_SUCCESSFUL, _LEAST_WEIGHT = 0.9, 1e-16


class PaperRules(Rules):
    least_ratio, grows_first = -math.inf, False

    def calibrate(self, state: State, stretch: float) -> float | None:
        """Only once, since the constants are plain numbers."""
        return None if self.scales.calibrations else self.natural_length(state)

    def settles(self, solution: Solution, gain: float) -> bool | None:
        forced = self.subspace.residual(solution).norm <= self._forcing * self.subspace.gradient_norm
        return None if forced else False

    def shortcut(self, trial: Trial, low: float, high: float) -> None:
        return None

    def next_radius(self, state: State, trial: Trial) -> float:
        return max(self.scales.radius, self.parameters.radius_expansion * trial.solution.norm)

    def first_weight(self) -> float:
        return self.parameters.initial_sigma

    def cubic_residual(self, solution: Solution) -> float:  # TC.s
        return self.parameters.relative_residual * min(1.0, solution.norm) * self.subspace.gradient_norm

    def stiffer_weight(self, rejected: Solution) -> float:
        return 2 * self.scales.sigma

    def next_weight(self, trial: Trial, ratio: float) -> float:
        relaxed = max(min(self.scales.sigma, self.subspace.gradient_norm), _LEAST_WEIGHT)
        return relaxed if ratio > _VERY_SUCCESSFUL else self.scales.sigma
