"""The default, which is free of units. docs/method.md says why each departure keeps the paper's bound."""

from ..state import State
from ..subspaces.base import Solution
from .rules import Rules
from .trials import Trial

# The units are taken afresh when that lowers σ's unit this much. The complexity bound needs an end to
# that, and the count allows a fall through the unit's whole range, as on the way down an exponential.
_UNIT_DROP, _MOST_CALIBRATIONS = 10.0, 500
_SHARE_OF_TOLERANCE, _WITHIN_REACH, _STAGNATION = 0.8, 30.0, 0.25
_SHORTEST_CUT, _LONGEST_CUT = 0.2, 0.5
_POOR_RATIO, _GOOD_RATIO, _VERY_GOOD_RATIO = 0.25, 0.75, 0.9
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 100.0
_FIRST_WEIGHT, _WEIGHT_CHANGE = 0.01, 10.0  # the first gives a step of about ten Cauchy lengths


class DefaultRules(Rules):
    least_ratio, grows_first = 1e-4, True

    def calibrate(self, state: State, stretch: float) -> float | None:
        state.length_unit *= stretch
        state.gradient_unit /= stretch
        gradient, step = self.subspace.gradient_norm, state.step_norm
        # Too high a unit forbids long steps, and too low a one only asks for accuracy. So it never
        # rises here, which also keeps it from swinging with the steps along a curved valley.
        fallen = _UNIT_DROP * gradient < state.sigma_unit * step * step
        if state.calibrations and not (fallen and state.calibrations < _MOST_CALIBRATIONS):
            return None
        state.length_unit = step if state.calibrations else self.natural_length(state)
        state.gradient_unit = gradient
        return state.length_unit

    def aim(self, state: State, tolerance: float, residual_tolerance: float) -> None:
        super().aim(state, tolerance, residual_tolerance)
        self._floor = _SHARE_OF_TOLERANCE * residual_tolerance
        if self.subspace.accuracy < self._forcing:
            self._forcing, self._far = self.subspace.accuracy, False
        if self._forcing * state.optimality < _WITHIN_REACH * tolerance:
            self._forcing, self._far = 0.0, False  # a few more products finish the run, and save an iteration

    def settles(self, solution: Solution, gain: float) -> bool | None:
        residual = self.subspace.residual(solution)
        if residual.tested <= self._floor:
            return True
        # Such a step ends no run, so it need only collect most of the model's decrease (Nash and Sofer).
        stagnant = (solution.damped or self._far) and gain * self.subspace.steps <= _STAGNATION
        return None if stagnant or residual.norm <= self._forcing * self.subspace.gradient_norm else False

    def shortcut(self, trial: Trial, low: float, high: float) -> tuple[Solution, float] | None:
        """To the lowest point of the parabola through f(x), its slope there and f(x + s)."""
        solution = trial.solution
        bend = -trial.decrease - solution.slope
        cut = -0.5 * solution.slope / bend if bend > 0 else _LONGEST_CUT
        radius = min(max(cut, _SHORTEST_CUT), _LONGEST_CUT) * solution.norm
        shorter = self.subspace.solve_trust_region(radius)
        parameters = self.parameters
        if shorter.sigma < low:  # aim between σ̲ and σ₀: the paper's shift would bring σ̄ into the bound
            middle = low * (parameters.initial_sigma**0.5 / parameters.sigma_low**0.5)
            shorter = self.subspace.solve_cubic(middle)
            radius = shorter.norm
        growth = parameters.multiplier_growth / parameters.radius_contraction
        obeys_lemma = shorter.sigma <= max(high, growth * solution.sigma)
        return (shorter, radius) if obeys_lemma else None

    def next_radius(self, state: State, trial: Trial) -> float:
        parameters, norm = self.parameters, trial.solution.norm
        if state.iteration == 0:  # a first step that had to be cut shows the unit to be too long
            state.length_unit = min(state.length_unit, norm)
            state.sigma = max(state.sigma, parameters.initial_sigma * state.sigma_unit)
        if trial.ratio < _POOR_RATIO:
            radius = parameters.radius_contraction * norm
            # As after any contraction, σ rises, or the next expansion would undo it.
            state.sigma = max(state.sigma, self.subspace.solve_trust_region(radius).sigma)
            return radius
        # The model's relative error grows at most with the square of the step: keep it below a quarter.
        growth = min(max((0.25 / max(abs(1 - trial.ratio), 1e-12)) ** 0.5, _LEAST_GROWTH), _MOST_GROWTH)
        growth = growth if trial.ratio > _GOOD_RATIO else 0.0
        if trial.ratio > 1 and self.subspace.accuracy < 1:  # beside a dear step, a wasted value costs little
            growth = _MOST_GROWTH
        return max(state.radius, parameters.radius_expansion * norm, growth * norm)

    def first_weight(self, state: State) -> float:
        radius = self.parameters.initial_radius
        return self.subspace.gradient_norm / radius / radius if radius else _FIRST_WEIGHT * state.sigma_unit

    cubic_residual = Rules.quadratic_residual  # TC.s in a unit of length would ask far more than is forced

    def stiffer_weight(self, state: State, rejected: Solution) -> float:
        """Doubling a negligible σ would only repeat the step."""
        return max(2 * state.sigma, self.subspace.solve_trust_region(0.5 * rejected.norm).sigma)

    def next_weight(self, state: State, trial: Trial, ratio: float) -> float:
        if ratio < _POOR_RATIO:
            return self.stiffer_weight(state, trial.solution)
        least = min(self.parameters.sigma_low * state.sigma_unit, state.sigma)
        return max(state.sigma / _WEIGHT_CHANGE, least) if ratio > _VERY_GOOD_RATIO else state.sigma
