"""What a front door hands over, and how it is brought to a start: afresh or from a snapshot."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from ..arrays import Vector
from ..linalg.domain import Box
from ..methods.curvature import SaddleSearch
from ..methods.strategy import Strategy
from ..methods.trials import Judge
from ..models.base import Model
from ..objectives.scaling import Scaling
from ..preconditioners.chooser import Chooser
from ..state import Saved, Snapshot, Stage, State
from ..status import Status, Stop
from ..stopping.certificate import Accuracy, Certificate
from ..stopping.progress import Progress
from ..stopping.tolerances import Tolerances
from .recognition import is_same_problem

_OFF_BOUNDS = 0.01


class Fallback(NamedTuple):
    """Other parts, to try from the start if the run fails, or has not ended when that is due."""

    make: Callable[[], "Parts"]
    due: int  # iterations


class Parts:
    fallback: Fallback | None = None

    def __init__(
        self, model: Model, scaling: Scaling, solvers: Chooser, make_strategy: Callable[[float], Strategy],
        accuracy: Accuracy, options: Mapping[str, Any], identity: dict[str, Any],
    ) -> None:  # fmt: skip
        """`make_strategy` takes a cautious first radius, or NaN. A checkpoint must match `identity`."""
        self.oracle = oracle = model.oracle
        self.model, self.scaling, self.solvers, self.identity = model, scaling, solvers, identity
        self.accuracy = accuracy
        self.judge, self.tolerances = Judge(model), Tolerances(oracle, options)
        self.certificate, self.progress = Certificate(model, accuracy), Progress(accuracy.value, oracle.space)
        self.saddles = SaddleSearch(model, self.judge) if options["second_order"] else None
        self._make_strategy, self._edition = make_strategy, self._editions()
        self._strategy: Strategy | None = None
        self.method_name = "none"  # of the strategy that took the last step, or else of the first

    def strategy(self, state: State) -> Strategy:
        """The last one, unless it was dropped or was made for another model or linear solver."""
        if self._strategy is None or self._edition != self._editions():
            self._strategy = None  # never two bases at once
            self._strategy = self._make_strategy(
                math.nan if state.iteration else self.scaling.first_radius(state.x)
            )
            self._edition = self._editions()
        if self.method_name == "none":
            self.method_name = self._strategy.name
        return self._strategy

    def _editions(self) -> tuple[int, int]:
        return self.solvers.edition, self.model.edition

    def drop_strategy(self) -> None:
        self._strategy = None

    def next_stage(self, state: State, ending: Stop | None) -> Stage | None:
        """Asked before each iteration, and of each ending, which a further stage sets aside."""
        found = self.oracle.next_stage(state.iteration, ending is not None)
        return None if found is None else Stage(state.x, *found, False, state.start_value)

    def start(self, state: State) -> None:
        try:
            self._evaluate(state, x0 := state.x)
        except Stop as stop:  # f may be undefined on a bound itself
            box = self.oracle.domain
            if stop.status is not Status.NOT_FINITE or not isinstance(box, Box):
                raise
            self._evaluate(state, box.off_bounds(x0, box.touching(x0), _OFF_BOUNDS))
        state.start_value = state.lowest_value = state.value
        state.start_optimality, state.start_extent = state.optimality, self.oracle.space.max_norm(state.x)

    def _evaluate(self, state: State, x: Vector) -> None:
        """Make x the iterate without a step to it."""
        oracle = self.oracle
        if (value := oracle.value(x)) == math.inf:
            raise Stop(Status.NOT_FINITE, f"At the start, fun {oracle.failure or 'is not finite'}")
        state.x, state.value, state.gradient = x, value, oracle.gradient(x)
        if not math.isfinite(oracle.space.norm(state.gradient)):
            raise Stop(
                Status.NOT_FINITE, f"At the start, the gradient (jac) {oracle.failure or 'is not finite'}"
            )
        state.optimality = self.arrive(x, value, state.gradient)

    def arrive(self, x: Vector, value: float, gradient: Vector) -> float:
        """Make x the point of products, and return its optimality."""
        self.oracle.accept()
        self.model.move_to(x, value, gradient)
        return self.scaling.arrive(x, gradient)

    def _sections(self, state: State) -> dict[str, Saved]:
        return {
            "state": state,
            "counts": self.oracle,
            "model": self.model,
            "scaling": self.scaling,
            "judge": self.judge,
            "progress": self.progress,
            "tolerances": self.tolerances,
        }

    def snapshot(self, state: State) -> Snapshot:
        """The run between two iterations."""
        strategy = self._strategy if self._edition == self._editions() else None
        return {name: part.snapshot() for name, part in self._sections(state).items()} | {
            "strategy": strategy.snapshot() if strategy else {},
            "choice": self.solvers.snapshot(),
            "preconditioner": self.solvers.built(),
        }

    def resume(self, state: State, saved: Snapshot) -> bool:
        """Evaluate again, uncounted, so that a problem with state catches up. False if it is another one."""
        x0, box = state.x, self.oracle.domain
        if not box.contains(saved["state"]["x"]):
            return False

        def measure(x: Vector) -> tuple[float, float] | None:
            try:
                self._evaluate(state, box.clip(x))
            except Stop as stop:
                if stop.status is Status.NOT_FINITE:
                    return None
                raise
            return state.value, state.optimality

        self.solvers.restore(saved["choice"])
        self.model.recall(saved["model"])
        if "point" in (built := saved["preconditioner"]) and not measure(built["point"]):
            return False
        self.solvers.build_again(state.x, built)
        self.model.recall(saved["model"])  # which that evaluation has moved on
        if not is_same_problem(measure, saved["state"], x0, self.oracle.space):
            return False
        value, optimality = state.value, state.optimality
        for name, part in self._sections(state).items():
            part.restore(saved[name])
        state.optimality = optimality
        if value != state.value:  # f depends on more than x, so what its old values showed is void
            state.value = state.lowest_value = value
            self.progress.forget()
            self.tolerances.forget_step()
        if saved["strategy"]:
            self.strategy(state).restore(saved["strategy"])
        return True
