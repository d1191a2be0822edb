"""The default, which is free of units. docs/method.md says why each departure keeps the paper's bound."""

import math

from ..state import State
from ..subspaces.base import Solution
from .rules import Rules
from .strategy import Goal
from .trials import Trial

# The units are taken afresh when that lowers σ's unit this much. The complexity bound needs an end to
# that, and the count allows a fall through the unit's whole range, as on the way down an exponential.
_UNIT_DROP, _MOST_CALIBRATIONS = 10.0, 500
_SHARE_OF_TOLERANCE, _WITHIN_REACH, _STAGNATION = 0.8, 30.0, 0.25
_POOR_RATIO, _GOOD_RATIO, _VERY_GOOD_RATIO = 0.25, 0.75, 0.9
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 100.0
_FIRST_WEIGHT, _WEIGHT_CHANGE = 0.01, 10.0  # the first gives a step of about ten Cauchy lengths


class DefaultRules(Rules):
    least_ratio, grows_first = 1e-4, True

    def calibrate(self, state: State, stretch: float) -> float | None:
        self.scales.length_unit *= stretch
        self.scales.gradient_unit /= stretch
        gradient, step = self.subspace.gradient_norm, self.scales.step_norm
        # Too high a unit forbids long steps, and too low a one only asks for accuracy. So it never
        # rises here, which also keeps it from swinging with the steps along a curved valley.
        fallen = _UNIT_DROP * gradient < self.scales.sigma_unit * step * step
        if self.scales.calibrations and not (fallen and self.scales.calibrations < _MOST_CALIBRATIONS):
            return None
        self.scales.length_unit = step if self.scales.calibrations else self.natural_length(state)
        self.scales.gradient_unit = gradient
        return self.scales.length_unit

    def aim(self, state: State, goal: Goal) -> None:
        super().aim(state, goal)
        self.floor, self._aim = _SHARE_OF_TOLERANCE * goal.tolerance, goal.aim
        if goal.entrywise:  # assume that all entries fall alike, give or take a digit
            self.floor *= 0.1 * self.subspace.gradient_norm / state.optimality
        if self.subspace.accuracy < self._forcing:
            self._forcing, self._far = self.subspace.accuracy, False
        if self._forcing * state.optimality < _WITHIN_REACH * goal.tolerance:
            self._forcing, self._far = 0.0, False  # a few more products finish the run, and save an iteration

    def settles(self, solution: Solution, gain: float) -> bool | None:
        residual = self.subspace.residual(solution)
        if residual.tested <= self.floor:
            return True
        # Such a step ends no run, so it need only collect most of the model's decrease (Nash and Sofer).
        rough = solution.damped or self._far or solution.predicted_decrease <= self._aim
        stagnant = rough and gain * self.subspace.steps <= _STAGNATION
        return None if stagnant or residual.norm <= self._forcing * self.subspace.gradient_norm else False

    def shortcut(self, trial: Trial, low: float, high: float) -> tuple[Solution, float] | None:
        solution = trial.solution
        radius = trial.best_cut * solution.norm
        shorter = self.subspace.solve_trust_region(radius)
        parameters = self.parameters
        if shorter.sigma < low:  # aim between σ̲ and σ₀: the paper's shift would bring σ̄ into the bound
            middle = low * (parameters.initial_sigma**0.5 / parameters.sigma_low**0.5)
            shorter = self.subspace.solve_cubic(middle)
            radius = shorter.norm
        growth = parameters.multiplier_growth / parameters.radius_contraction
        obeys_lemma = shorter.sigma <= max(high, growth * solution.sigma)
        # Where f fails it has no Lipschitz constant, and there is no bound to keep.
        return (shorter, radius) if obeys_lemma or trial.decrease == -math.inf else None

    def next_radius(self, state: State, trial: Trial) -> float:
        parameters, norm = self.parameters, trial.solution.norm
        if state.iteration == 0:  # a first step that had to be cut shows the unit to be too long
            self.scales.length_unit = min(self.scales.length_unit, norm)
            self.scales.sigma = max(self.scales.sigma, parameters.initial_sigma * self.scales.sigma_unit)
        if trial.ratio < _POOR_RATIO:
            radius = parameters.radius_contraction * norm
            # As after any contraction, σ rises, or the next expansion would undo it.
            self.scales.sigma = max(self.scales.sigma, self.subspace.solve_trust_region(radius).sigma)
            return radius
        # The model's relative error grows at most with the square of the step: keep it below a quarter.
        growth = min(max((0.25 / max(abs(1 - trial.ratio), 1e-12)) ** 0.5, _LEAST_GROWTH), _MOST_GROWTH)
        growth = growth if trial.ratio > _GOOD_RATIO else 0.0
        if trial.ratio > 1 and self.subspace.accuracy < 1:  # beside a dear step, a wasted value costs little
            growth = _MOST_GROWTH
        return max(self.scales.radius, parameters.radius_expansion * norm, growth * norm)

    def first_weight(self) -> float:
        radius = self.parameters.initial_radius
        return (
            self.subspace.gradient_norm / radius / radius
            if radius
            else _FIRST_WEIGHT * self.scales.sigma_unit
        )

    cubic_residual = Rules.quadratic_residual  # TC.s in a unit of length would ask far more than is forced

    def stiffer_weight(self, rejected: Solution) -> float:
        """Doubling a negligible σ would only repeat the step."""
        return max(2 * self.scales.sigma, self.subspace.solve_trust_region(0.5 * rejected.norm).sigma)

    def next_weight(self, trial: Trial, ratio: float) -> float:
        if ratio < _POOR_RATIO:
            return self.stiffer_weight(trial.solution)
        least = min(self.parameters.sigma_low * self.scales.sigma_unit, self.scales.sigma)
        return (
            max(self.scales.sigma / _WEIGHT_CHANGE, least) if ratio > _VERY_GOOD_RATIO else self.scales.sigma
        )
