"""The outer loop of Algorithm 3, which every method, subspace and front door runs."""

from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Vector
from ..methods.base import Method
from ..methods.bounded import Again, BentSteps
from ..methods.curvature import SaddleSearch
from ..methods.trials import Judge, Stalled, Trial
from ..objectives.oracle import Oracle
from ..state import State
from ..status import Status, Stop
from ..stopping.horizon import Leap, leap_to
from ..stopping.verdicts import Stopping, Verdict


@dataclass
class Loop:
    oracle: Oracle
    arrive: Callable[[Vector, float, Vector], float]
    method: Method
    bent_steps: BentSteps | None  # under bounds
    stopping: Stopping
    saddles: SaddleSearch | None
    most_iterations: int
    record: Callable[[dict[str, float]], None]

    def run(self, state: State) -> Stop:
        """Returns a success. Failures are raised."""
        while True:  # a pass takes a step, of which there are few enough, or one of a few better models
            bent_steps = self.bent_steps
            verdict = self._iterate_in_box(state, bent_steps) if bent_steps else self._iterate(state)
            if isinstance(verdict, Leap):
                self._leap(state, verdict)
            elif verdict:
                subspace, take_face = self.method.subspace, bent_steps.take_face if bent_steps else None
                trial = self.saddles and self.saddles.way_out(state, subspace, self.oracle, take_face)
                if not (self.saddles and trial):
                    return verdict
                self._require_iteration(state)
                self._accept(state, trial, self.saddles.leave(state, trial))

    def _iterate_in_box(self, state: State, bent_steps: BentSteps) -> Verdict:
        try:
            if bent_steps.take_face(state):
                return self._iterate(state)
            return self.stopping.at_point(state) or self.stopping.at_corner(state)
        except Again:
            return None
        except Stop as stop:
            if stop.status is not Status.BAD_HESSIAN:
                raise
            # Curvature may be infinite on a bound: leave those that do not hold, and keep to those that do.
            if (inside := bent_steps.off_idle_bounds(state)) is not None:
                if leap := leap_to(self.oracle, inside):
                    return leap
            elif bent_steps.keep_to_bounds(state):
                return None
            raise

    def _iterate(self, state: State) -> Verdict:
        """Take one step, or return the verdict that makes it needless."""
        stopping, method, subspace = self.stopping, self.method, self.method.subspace
        if verdict := stopping.at_point(state):
            return verdict
        self._require_iteration(state)
        gradient = self.oracle.space.box.on_face(state.gradient)
        stretch = subspace.start(state.x, gradient, method.rules.expected_multiplier(state))
        method.begin(state, stretch, stopping.tolerance(state), stopping.residual_tolerance(state, subspace))
        solution, size = method.propose(state), subspace.steps  # Algorithm 1, TLTR
        if verdict := stopping.at_step(state, subspace, solution):
            return verdict
        solution = (
            method.propose(state) if subspace.steps > size or solution.norm > 2 * state.radius else solution
        )
        judge = Judge(self.oracle, subspace, state)
        try:  # Algorithm 2, FDS, on a subspace that grows until the step meets the residual test
            bent = self.bent_steps and self.bent_steps.search(state, solution, judge)
            trial = bent or method.search(state, solution, judge)
        except Stalled as stall:
            return stopping.when_stalled(state, subspace, str(stall))
        step = method.describe(state, trial)
        method.update(state, trial.on_face())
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
