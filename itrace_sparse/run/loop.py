"""The outer loop of Algorithm 3, which every model, strategy and front door runs.

It alone moves the iterate, and it alone acts on what the parts answer. An iteration begins again in one way:
`_iterate` returns without a step. That follows a finer model, another linear solver or a doubted solve, and
there are few of each.
"""

import math
from typing import Literal, Protocol, TypeAlias

from ..arrays import Vector
from ..methods.strategy import Goal, Proposal, Step, Strategy
from ..methods.trials import Stalled
from ..objectives.noise import measure_noise
from ..state import State
from ..status import BUDGETS, SUCCESSES, Status, Stop
from ..stopping.certificate import Answer, Certified
from ..stopping.directions import Lower
from ..stopping.horizon import unbounded
from ..stopping.progress import ALLOWANCE, Occasion
from .parts import Parts

_GRADIENT_MET = "the gradient meets the first-order tolerance"
AGAIN: Literal["again"] = "again"
Outcome: TypeAlias = Stop | Literal["again"] | None  # with None, the iteration goes on


class Record(Protocol):
    def __call__(self, step: dict[str, float], resumable: bool = True) -> None: ...


class Loop:
    def __init__(self, parts: Parts, most_iterations: int, record: Record) -> None:
        self._parts, self._most_iterations, self._record = parts, most_iterations, record
        self._oracle, self._model, self._solvers = parts.oracle, parts.model, parts.solvers
        self._certificate, self._progress = parts.certificate, parts.progress
        self._tolerances, self._judge = parts.tolerances, parts.judge

    def run(self, state: State) -> Stop:
        self._first_iteration = state.iteration
        while True:
            self._next_stage(state, None)
            if not isinstance(ending := self._iterate(state), Stop) or self._next_stage(state, ending):
                continue
            if not (ending.status in SUCCESSES and self._leave_saddle(state)):
                return ending

    def _next_stage(self, state: State, ending: Stop | None) -> bool:
        if (stage := self._parts.next_stage(state, ending)) is None:
            return False
        state.x, state.start_value = stage.x, stage.start_value
        self._restate(state, stage.value, stage.gradient)
        if stage.afresh:
            self._parts.drop_strategy()
        state.lowest_value = state.value
        self._model.forget()
        self._progress.forget_values()
        self._tolerances.forget_step()
        return True

    def _iterate(self, state: State) -> Outcome:
        if outcome := self._at_point(state) or self._refine(state, stuck=False):
            return outcome
        if state.optimality:
            self._require_iteration(state)
            self._solvers.prepare()
        strategy = self._parts.strategy(state)
        try:
            return self._step(state, strategy)
        except Stop as stop:
            if self._salvage(state, strategy, stop) and self._tolerances.gradient_is_met(state):
                return Stop(Status.SUCCESS, _GRADIENT_MET)
            raise

    def _salvage(self, state: State, strategy: Strategy, stop: Stop) -> bool:
        """Try the step so far, after a budget has ended."""
        if stop.status not in BUDGETS or state.iteration >= self._most_iterations:
            return False
        if (step := strategy.step_so_far()) is None or (found := self._judge.last_try(state, step)) is None:
            return False
        # A checkpoint keeps to the unbroken path, unless jobs of this length would never get along it.
        resumable = stop.status is Status.MAX_TIME and state.iteration == self._first_iteration
        self._jump(state, *found, {}, resumable)
        return True

    def _step(self, state: State, strategy: Strategy) -> Outcome:
        face = self._oracle.domain.face(state.x, state.gradient)
        if (proposal := strategy.propose(state, face, self._goal(state))) is None:
            return AGAIN
        if outcome := self._at_proposal(state, strategy, proposal):
            return outcome
        self._judge.begin(state)
        if (step := strategy.search(state, self._judge)) is None:
            return AGAIN
        if isinstance(step, Stalled):
            return (
                self._success() if self._progress.certified else self._when_stuck(state, strategy, str(step))
            )
        self._parts.method_name = strategy.name
        self._accept(state, step)
        return None

    def _bound(self, state: State) -> float:
        return self._certificate.bound(state, self._judge.noise(state))

    def _goal(self, state: State) -> Goal:
        aim = 0.0 if self._tolerances.given else self._progress.aim(state)
        return Goal(
            self._tolerances.on_gradient(state), self._parts.scaling.entrywise, self._bound(state), aim
        )

    def _at_point(self, state: State) -> Outcome:
        """The endings that need no model."""
        if self._tolerances.gradient_is_met(state):
            return Stop(Status.SUCCESS, _GRADIENT_MET)
        if self._progress.certified and not self._tolerances.given:
            return self._success()
        if small := self._tolerances.small_step(state):
            self._refine_for_verdict(state)
            if self._certificate.variables_offer_less(state, max(small.bound, self._judge.noise(state))):
                return Stop(Status.SUCCESS, small.reason)
            self._tolerances.forget_step()
            return self._refine(state, stuck=True)
        return unbounded(self._oracle, state, self._progress.early_extent)

    def _at_proposal(self, state: State, strategy: Strategy, proposal: Proposal) -> Outcome:
        """Ask the certificate, if the step ahead gives a reason to."""
        progress, bound = self._progress, self._bound(state)
        if progress.is_stuck:
            return self._when_stuck(state, strategy, "f no longer changes, and the gradient does not fall")
        occasion = progress.occasion(state, proposal, self._tolerances.given)
        if occasion in (Occasion.ROUNDING, Occasion.IDLE):
            if (gain := ALLOWANCE * proposal.decrease) > bound:
                bound = max(bound, measure_noise(self._oracle, state, enough=gain))
            return self._ask(state, strategy, occasion, bound, bound)
        if occasion is Occasion.AIM and self._certificate.is_settled(state, proposal.step):
            return self._ask(state, strategy, occasion, bound, min(bound, ALLOWANCE * progress.aim(state)))
        if not self._tolerances.given and progress.has_faded(state, proposal):
            return self._act(
                state, self._certificate.look_ahead(state, proposal.step, progress.drift(state), bound)
            )
        return None

    def _when_stuck(self, state: State, strategy: Strategy, reason: str) -> Outcome:
        bound = max(self._bound(state), measure_noise(self._oracle, state, enough=math.inf))
        return (
            self._ask(state, strategy, Occasion.IDLE, bound, bound)
            or self._refine(state, stuck=True)
            or unbounded(self._oracle, state, self._progress.early_extent, stuck=True)
            or Stop(Status.NO_PROGRESS, reason)
        )

    def _ask(
        self, state: State, strategy: Strategy, occasion: Occasion, bound: float, gain: float
    ) -> Outcome:
        """A verdict rests on the finest model, which may offer no more than `gain`."""
        if self._refine_for_verdict(state):
            return AGAIN
        outlook = strategy.outlook(state, gain, near=self._progress.is_receding)
        if outlook is None or (
            occasion is Occasion.AIM and not self._certificate.is_settled(state, outlook.step)
        ):
            return None
        if self._model.doubts_own_norm(outlook.softest is not None):
            return self._refine(state, stuck=True)
        if outlook.softest is not None and self._solvers.refine(state.iteration, stuck=True):
            self._progress.forget()
            return AGAIN
        answer = self._certificate.examine(
            state, outlook, self._progress.drift(state), bound, occasion is Occasion.IDLE
        )
        if not isinstance(answer, Stop):  # the model has missed something
            refined = self._refine(state, stuck=True)
            return self._act(state, answer) or refined
        if answer.status is not Status.SUCCESS:
            return answer
        return None if self._progress.note_certificate(state, occasion, outlook.step) else self._success()

    def _success(self) -> Stop:
        return Certified(Status.ROUNDING_LIMIT if self._tolerances.given else Status.SUCCESS)

    def _act(self, state: State, answer: Answer) -> Outcome:
        if not isinstance(answer, Lower):
            return answer
        self._require_iteration(state)
        if (found := self._oracle.value_and_gradient(answer.x)) is None:
            return None
        self._jump(state, answer.x, *found, {})
        return AGAIN

    def _refine(self, state: State, stuck: bool) -> Outcome:
        """Go on with a finer model or a better norm, if there is one."""
        if self._model.refine(self._progress.slow_steps, stuck):
            self._evaluate_again(state)
        elif self._model.has_own_norm or not self._solvers.refine(state.iteration, stuck):
            return None
        self._progress.forget()
        if stuck:
            self._parts.drop_strategy()
        return AGAIN

    def _refine_for_verdict(self, state: State) -> bool:
        if refined := self._model.refine_for_verdict():
            self._evaluate_again(state)
        return refined

    def _evaluate_again(self, state: State) -> None:
        if (found := self._oracle.value_and_gradient(state.x)) is None:
            raise Stop(Status.NO_PROGRESS, "f or its derivatives fail where they did not before")
        self._restate(state, *found)

    def _restate(self, state: State, value: float, gradient: Vector) -> None:
        state.value, state.gradient = value, gradient
        state.optimality = self._parts.arrive(state.x, value, gradient)
        self._progress.forget()

    def _leave_saddle(self, state: State) -> bool:
        if (saddles := self._parts.saddles) is None:
            return False
        self._refine_for_verdict(state)
        if (trial := saddles.way_out(state, self._parts.strategy(state).subspace)) is None:
            return False
        self._require_iteration(state)
        assert trial.gradient is not None
        row = {"step_norm": trial.solution.norm, "multiplier": trial.solution.multiplier}
        self._jump(state, trial.x, trial.value, trial.gradient, row)
        return True

    def _require_iteration(self, state: State) -> None:
        if state.iteration >= self._most_iterations:
            raise Stop(Status.MAX_ITERATIONS)

    def _accept(self, state: State, step: Step) -> None:
        trial = step.trial
        assert trial.gradient is not None
        self._move(state, trial.x, trial.value, trial.gradient)
        self._judge.accept(trial)
        self._progress.note(state, step)
        self._tolerances.note(step)
        self._record(step.row)

    def _jump(
        self,
        state: State,
        x: Vector,
        value: float,
        gradient: Vector,
        row: dict[str, float],
        resumable: bool = True,
    ) -> None:
        """To a lower point that no strategy has proposed."""
        decrease = state.value - value
        self._move(state, x, value, gradient)
        self._parts.drop_strategy()
        self._progress.forget()
        self._tolerances.forget_step()
        self._record(row | {"decrease": decrease}, resumable)

    def _move(self, state: State, x: Vector, value: float, gradient: Vector) -> None:
        state.advance(x, value, gradient, self._parts.arrive(x, value, gradient))
