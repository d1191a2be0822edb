"""What the methods share: growing the subspace until a step is accurate enough."""

from abc import ABC, abstractmethod
from collections import Counter

from ..arrays import EPS
from ..state import State
from ..subspaces.base import Solution
from .rules import Rules
from .trials import Judge, Trial


class Method(ABC):
    """One iteration is `begin`, `propose`, `search` and `update`, on a subspace that has been started."""

    def __init__(self, rules: Rules) -> None:
        self.rules, self.parameters, self.subspace = rules, rules.parameters, rules.subspace
        self.events: Counter[str] = Counter()  # of the current iteration

    def begin(self, state: State, stretch: float, tolerance: float, residual_tolerance: float) -> None:
        """`stretch` converts old lengths to new ones."""
        self.events.clear()
        state.radius *= stretch
        state.cap *= stretch
        state.step_norm *= stretch
        state.sigma /= stretch * stretch * stretch
        if (length := self.rules.calibrate(state, stretch)) is not None:
            self._calibrate(state, length, first=state.calibrations == 0)
            state.calibrations += 1
        state.steepest = max(state.steepest / stretch, self.subspace.gradient_norm)
        self.rules.aim(state, tolerance, residual_tolerance)

    @abstractmethod
    def _calibrate(self, state: State, cauchy_length: float, first: bool) -> None:
        """Set the state that depends on the units, which have just been taken."""

    @abstractmethod
    def _solve(self, state: State) -> Solution:
        """Solve the method's subproblem on the subspace as it is."""

    @abstractmethod
    def _meets_residual_test(self, state: State, solution: Solution, residual: float) -> bool: ...

    @abstractmethod
    def search(self, state: State, solution: Solution, judge: Judge) -> Trial:
        """Find an acceptable step, beginning with `solution`. The trial returned has its gradient."""

    @abstractmethod
    def update(self, state: State, trial: Trial) -> None:
        """Prepare the next iteration's radius or weight."""

    def shorten(self, state: State, solution: Solution, share: float) -> Solution:
        """Take note that only this share of a step was any good."""
        shorter = self.subspace.solve_trust_region(share * solution.norm)
        state.radius, state.sigma = min(state.radius, shorter.norm), max(state.sigma, shorter.sigma)
        return shorter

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
        residual = 0.0 if subspace.exhausted else subspace.residual(solution).norm
        if residual <= EPS * subspace.gradient_norm:
            return True
        settled = self.rules.settles(solution, gain)
        return self._meets_residual_test(state, solution, residual) if settled is None else settled

    def describe(self, state: State, trial: Trial) -> dict[str, float]:
        """The step's row in the history."""
        return {
            "step_norm": trial.solution.norm,
            "multiplier": trial.solution.multiplier,
            "residual": self.subspace.residual(trial.on_face().solution).norm,
            "decrease": trial.decrease,
            "ratio": trial.ratio,
            "radius": state.radius,
            "sigma": state.sigma,
            "sigma_unit": state.sigma_unit,
            "subspace_size": self.subspace.steps,
            "searches": self.events["search"],
            "expansions": self.events["expansion"],
            "contractions": self.events["contraction"],
        }
