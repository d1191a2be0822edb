"""What the methods share: their units, and growing the subspace until a step is accurate enough."""

import math
from abc import ABC, abstractmethod
from collections import Counter

from ..arrays import EPS
from ..linalg.space import VectorSpace
from ..parameters import Parameters
from ..state import State
from ..subspaces.base import Solution, Subspace
from .trials import Judge, Trial

# The units are taken afresh after the gradient has fallen or the steps have grown this much, but only
# so many times, so that in the end the constants are fixed, as the complexity bound requires.
_GRADIENT_DROP, _STEP_GROWTH = 1e-10, 1e5
_MOST_CALIBRATIONS = 64
_LONGEST_UNIT = 1e20

_LOOSEST_FORCING = 0.2
_SHARE_OF_TOLERANCE = 0.8
_WITHIN_REACH = 30.0
_RATE_SHARE = 0.5
_STAGNATION = 0.25


class Method(ABC):
    """One iteration is `begin`, `propose`, `search` and `update`, on a subspace that has been started."""

    def __init__(self, parameters: Parameters, subspace: Subspace, space: VectorSpace) -> None:
        self._space = space
        self.parameters = parameters
        self.subspace = subspace
        self.events: Counter[str] = Counter()  # of the current iteration

    def begin(self, state: State, stretch: float, tolerance: float, residual_tolerance: float) -> None:
        """`stretch` converts old lengths to new ones."""
        self.events.clear()
        self._residual_floor = _SHARE_OF_TOLERANCE * residual_tolerance
        gradient_norm = self.subspace.gradient_norm
        if stretch != 1:
            state.radius *= stretch
            state.cap *= stretch
            state.step_norm *= stretch
            state.sigma /= stretch * stretch * stretch
            if self.parameters.scale_free:
                state.length_unit *= stretch
                state.gradient_unit /= stretch
        first = state.calibrations == 0
        fallen = gradient_norm < _GRADIENT_DROP * state.gradient_unit
        outgrown = state.step_norm > _STEP_GROWTH * state.length_unit
        if first or (
            self.parameters.scale_free and (fallen or outgrown) and state.calibrations < _MOST_CALIBRATIONS
        ):
            length = state.step_norm if outgrown and not first else self._natural_length(state)
            if self.parameters.scale_free:
                state.length_unit, state.gradient_unit = length, gradient_norm
            state.calibrations += 1
            self._calibrate(state, length, first)
        state.steepest = max(state.steepest / stretch, gradient_norm)
        self._choose_forcing(state, tolerance)

    def _natural_length(self, state: State) -> float:
        """The Cauchy length, or where there is no curvature to speak of, the length of x."""
        length = self.subspace.cauchy_length()
        sample = self.subspace.solve_trust_region(length if 0 < length < math.inf else 1.0)
        euclidean = self._space.norm(self.subspace.lift(sample))
        usual = max(self._space.norm(state.x), 1.0) * (sample.norm / euclidean if euclidean > 0 else 1.0)
        return length if 0 < length <= _LONGEST_UNIT * usual else usual

    def _choose_forcing(self, state: State, tolerance: float) -> None:
        self._forcing, self._far = math.inf, False
        if (power := self.parameters.forcing_power) is None:
            return
        by_fall = (self.subspace.gradient_norm / state.steepest) ** power
        # While convergence is only linear, as at a singular Hessian, more accuracy would be wasted.
        by_rate = _RATE_SHARE * (state.optimality / max(state.optimality, state.previous_optimality)) ** (
            1 + power
        )
        self._forcing = min(_LOOSEST_FORCING, max(by_fall, by_rate))
        self._far = by_fall > _LOOSEST_FORCING
        if self.parameters.scale_free and self._forcing * state.optimality < _WITHIN_REACH * tolerance:
            self._forcing, self._far = 0.0, False  # a few more products finish the run, and save an iteration

    @abstractmethod
    def _calibrate(self, state: State, cauchy_length: float, first: bool) -> None:
        """Set the state that depends on the units, which have just been taken."""

    @abstractmethod
    def _solve(self, state: State) -> Solution:
        """Solve the method's subproblem on the subspace as it is."""

    @abstractmethod
    def _meets_paper_test(self, state: State, solution: Solution, residual: float) -> bool: ...

    @abstractmethod
    def search(self, state: State, solution: Solution, judge: Judge) -> Trial:
        """Find an acceptable step, beginning with `solution`. The trial returned has its gradient."""

    @abstractmethod
    def update(self, state: State, trial: Trial) -> None:
        """Prepare the next iteration's radius or weight."""

    def _meets_quadratic_test(self, state: State, solution: Solution, residual: float) -> bool:
        return (
            residual <= self.parameters.quadratic_residual * sigma_unit(state) * solution.norm * solution.norm
        )

    def propose(self, state: State) -> Solution:
        """Algorithm 1 (TLTR): grow the subspace until the solution on it is accurate enough."""
        solution, gain = self._solve(state), 1.0
        while not self.is_accurate(state, solution, gain):
            before = solution.predicted_decrease
            self.subspace.grow(solution)
            solution = self._solve(state)
            after = solution.predicted_decrease
            gain = 1 - before / after if after > 0 else 0.0
        return solution

    def is_accurate(self, state: State, solution: Solution, gain: float = 1.0) -> bool:
        """`gain` is the share of the predicted decrease that the last vector brought."""
        subspace = self.subspace
        if subspace.exhausted:
            return True
        residual = subspace.residual(solution)
        if residual.norm <= EPS * subspace.gradient_norm:
            return True
        if self.parameters.scale_free and residual.tested <= self._residual_floor:
            return True
        forced = residual.norm <= self._forcing * subspace.gradient_norm
        if self.parameters.scale_free and (solution.damped or self._far):
            # Such a step ends no run, so it need only collect most of the model's decrease (Nash and Sofer).
            forced = forced or gain * subspace.steps <= _STAGNATION
        return forced and self._meets_paper_test(state, solution, residual.norm)


def sigma_unit(state: State) -> float:
    """The unit of f / length³, in which η, σ and ξ₁ are all measured."""
    return min(max(state.gradient_unit / state.length_unit / state.length_unit, 1e-250), 1e250)
