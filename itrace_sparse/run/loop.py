"""The outer loop of Algorithm 3, which every method, subspace and front door runs."""

from collections.abc import Callable
from dataclasses import dataclass

from ..methods.base import Method
from ..methods.curvature import SaddleSearch
from ..methods.trials import Judge, Stalled, Trial
from ..objectives.oracle import Oracle
from ..objectives.scaling import Scaling
from ..state import State
from ..status import Status, Stop
from ..stopping.verdicts import Stopping


@dataclass
class Loop:
    oracle: Oracle
    scaling: Scaling
    method: Method
    stopping: Stopping
    saddles: SaddleSearch | None
    most_iterations: int
    record: Callable[[dict[str, float]], None]

    def run(self, state: State) -> Stop:
        """Returns a success. Failures are raised."""
        while True:  # every pass takes a step, and most_iterations bounds those
            if success := self._iterate(state):
                trial = self.saddles and self.saddles.way_out(state, self.method.subspace, self.oracle)
                if not (self.saddles and trial):
                    return success
                self._require_iteration(state)
                self._accept(state, trial, self.saddles.leave(state, trial))

    def _iterate(self, state: State) -> Stop | None:
        """Take one step, or return the success that makes it needless."""
        stopping, method, subspace = self.stopping, self.method, self.method.subspace
        if success := stopping.at_point(state) or stopping.when_idle(state):
            return success
        self._require_iteration(state)
        stretch = subspace.start(state.x, state.gradient, state.multiplier)
        method.begin(state, stretch, stopping.tolerance(state), stopping.residual_tolerance(state, subspace))
        solution, size = method.propose(state), subspace.steps  # Algorithm 1, TLTR
        if success := stopping.at_step(state, subspace, solution):
            return success
        if subspace.steps > size:
            solution = method.propose(state)
        try:  # Algorithm 2, FDS, on a subspace that grows until the step meets the residual test
            trial = method.search(state, solution, Judge(self.oracle, subspace, state))
        except Stalled as stall:
            return stopping.when_stalled(state, str(stall))
        step = method.describe(state, trial)
        method.update(state, trial)
        self._accept(state, trial, step)
        return None

    def _require_iteration(self, state: State) -> None:
        if state.iteration >= self.most_iterations:
            raise Stop(Status.MAX_ITERATIONS)

    def _accept(self, state: State, trial: Trial, step: dict[str, float]) -> None:
        assert trial.gradient is not None
        self.oracle.move_to(trial.x, trial.gradient)
        state.advance(trial.x, trial.value, trial.gradient, self.scaling.arrive(trial.gradient))
        state.multiplier, state.step_norm = trial.solution.multiplier, trial.solution.norm
        widening = trial.solution.damped and not step["contractions"] and trial.ratio > 0.75
        self.stopping.note_step(state, trial, widening)
        self.record(step)
