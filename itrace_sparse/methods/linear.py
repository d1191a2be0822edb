"""A quadratic f, as that of linear residuals is: one Krylov run, and one step."""

import bisect
import math

from ..arrays import EPS
from ..linalg.domain import Face
from ..models.base import Model
from ..preconditioners.chooser import Chooser
from ..state import Section, State
from ..subspaces.base import Solution
from .itrace import ITrace
from .rules import Rules
from .strategy import Goal, Proposal, Step
from .trials import Judge, Stalled, Trial

# The tail of a run is the part that gained nothing of note. It stands in for the certificate's own solve if
# its residual fell so far, over so many vectors, and it lengthened the run by so much.
_TAILS = ((0.1, 25, 1.5), (math.inf, 50, 2.0))
_DEAR_RUN = 100_000  # vectors times unknowns, below which the certificate has its own solve after all
_SOLVED = 1e-8  # of the gradient. Beyond that, a singular problem would follow rounding error.
_ROUNDING = 100 * EPS  # of f, in a predicted decrease


class LinearSolve(ITrace):
    name = "linear solve"

    def __init__(self, rules: Rules, model: Model, solvers: Chooser) -> None:
        super().__init__(rules, model, solvers)
        self._has_tail = False  # the run
        self._arrived = False  # whether it had, and f has confirmed its decrease

    @property
    def _is_run(self) -> bool:
        """Only the first solve is. What it has missed is left to I-TRACE's own steps."""
        return not self.scales.step_norm

    def snapshot(self) -> Section:
        return super().snapshot() | {"arrived": self._arrived}

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        self._arrived = saved.get("arrived", False)

    def propose(self, state: State, face: Face, goal: Goal) -> Proposal | None:
        if self._arrived:
            self.solution = None
            return Proposal(self.space.zeros(), 0.0)
        self._value, self._goal, self._has_tail = state.value, goal, False
        return super().propose(state, face, goal)

    def _expected_multiplier(self) -> float:
        return 0.0

    def _first_solution(self) -> Solution | None:
        if not self._is_run:
            return super()._first_solution()
        subspace = self.subspace
        gains, residuals = [0.0], [1.0]
        while True:  # the subspace is exhausted after a bounded number of steps
            self.scales.radius = subspace.reach(self._value, self._model.precision)
            self._latest = solution = self._solve()
            if subspace.exhausted:
                return solution
            residual = subspace.residual(solution)
            gains.append(max(solution.predicted_decrease, gains[-1]))
            residuals.append(residual.norm / subspace.gradient_norm)
            done = residual.tested <= self.rules.floor if self.rules.floor else self._ends(gains, residuals)
            if done or residuals[-1] <= (EPS if self.rules.floor else _SOLVED):
                return solution
            if self._solvers.review(subspace.steps, residuals[-1]):
                return None
            subspace.grow(solution)

    def _ends(self, gains: list[float], residuals: list[float]) -> bool:
        self._slight = self._goal.negligible * (1 - gains[-1] / self._value)  # at the step's end
        start = bisect.bisect_left(gains, gains[-1] - max(self._slight, _ROUNDING * self._value))
        steps = len(gains) - 1
        self._has_tail = any(
            residuals[-1] <= fall * residuals[start] and steps >= max(start + vectors, growth * start)
            for fall, vectors, growth in _TAILS
        )
        return self._has_tail

    def is_accurate(self, solution: Solution, gain: float = 1.0) -> bool:
        return self._is_run or super().is_accurate(solution, gain)

    def _update(self, state: State, trial: Trial) -> None:
        if self._is_run:  # which had no radius to speak of
            self.scales.radius = min(self.scales.radius, trial.solution.norm)
        super()._update(state, trial)

    def search(self, state: State, judge: Judge) -> Step | Stalled | None:
        if self._arrived:  # but the certificate has doubts
            self._arrived = False
            return None
        trusted = self._has_tail and self._goal.aim and self.subspace.steps * self.space.dimension > _DEAR_RUN
        if isinstance(step := super().search(state, judge), Step) and trusted:
            error = abs(step.trial.decrease - step.trial.solution.predicted_decrease)
            self._arrived = (
                not step.trial.solution.multiplier and error + _ROUNDING * state.value <= self._slight
            )
        return step
