"""The outer loop of Algorithm 3, which every method, subspace and front door runs."""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Vector
from ..methods.base import Method
from ..methods.curvature import SaddleSearch
from ..methods.trials import Judge, Stalled, Trial
from ..objectives.oracle import Oracle
from ..state import State
from ..status import Status, Stop
from ..stopping.horizon import Leap
from ..stopping.verdicts import Stopping, Verdict


@dataclass
class Loop:
    oracle: Oracle
    arrive: Callable[[Vector, float, Vector], float]
    method: Method
    stopping: Stopping
    saddles: SaddleSearch | None
    most_iterations: int
    record: Callable[[dict[str, float]], None]

    def run(self, state: State) -> Stop:
        """Returns a success. Failures are raised."""
        while True:  # a pass takes a step, of which there are few enough, or one of a few better models
            verdict = self._iterate(state)
            if isinstance(verdict, Leap):
                self._leap(state, verdict)
            elif verdict:
                trial = self.saddles and self.saddles.way_out(state, self.method.subspace, self.oracle)
                if not (self.saddles and trial):
                    return verdict
                self._require_iteration(state)
                self._accept(state, trial, self.saddles.leave(state, trial))

    def _iterate(self, state: State) -> Verdict:
        """Take one step, or return the verdict that makes it needless."""
        stopping, method, subspace = self.stopping, self.method, self.method.subspace
        if verdict := stopping.at_point(state):
            return verdict
        self._require_iteration(state)
        stretch = subspace.start(state.x, state.gradient, method.rules.expected_multiplier(state))
        method.begin(state, stretch, stopping.tolerance(state), stopping.residual_tolerance(state, subspace))
        solution, size = method.propose(state), subspace.steps  # Algorithm 1, TLTR
        if verdict := stopping.at_step(state, subspace, solution):
            return verdict
        solution = (
            method.propose(state) if subspace.steps > size or solution.norm > 2 * state.radius else solution
        )
        try:  # Algorithm 2, FDS, on a subspace that grows until the step meets the residual test
            trial = method.search(state, solution, Judge(self.oracle, subspace, state))
        except Stalled as stall:
            return stopping.when_stalled(state, subspace, str(stall))
        step = method.describe(state, trial)
        method.update(state, trial)
        self._accept(state, trial, step)
        return None

    def _require_iteration(self, state: State) -> None:
        if state.iteration >= self.most_iterations:
            raise Stop(Status.MAX_ITERATIONS)

    def _accept(self, state: State, trial: Trial, step: dict[str, float]) -> None:
        assert trial.gradient is not None
        state.advance(trial.x, trial.value, trial.gradient, self.arrive(trial.x, trial.value, trial.gradient))
        state.multiplier, state.step_norm = trial.solution.multiplier, trial.solution.norm
        self.stopping.note_step(state, trial, contracted=bool(step["contractions"]))
        self.record(step)

    def _leap(self, state: State, leap: Leap) -> None:
        if leap.x is state.x:
            return state.revise(leap.value, leap.gradient, self.arrive(*leap))
        self._require_iteration(state)
        self.record({"decrease": state.leap(*leap, self.arrive(*leap))})
