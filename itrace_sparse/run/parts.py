"""What a front door hands over, and how it is brought to a start: afresh or from a snapshot."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from ..arrays import Vector
from ..linalg.box import Box
from ..methods.base import Method
from ..methods.bounded import BentSteps
from ..objectives.oracle import Oracle
from ..objectives.scaling import Scaling
from ..preconditioners.base import Choice
from ..state import Snapshot, State
from ..status import Status, Stop
from ..stopping.verdicts import Stopping
from .recognition import is_same_problem

_OFF_BOUNDS = 0.01


@dataclass
class Parts:
    kind: str
    has_metric: bool
    oracle: Oracle
    scaling: Scaling
    preconditioner: Choice
    stopping: Stopping
    # Called after the first evaluation, on whose outputs it may depend, and when the preconditioner changes.
    make_method: Callable[[], Method]
    make_bent_steps: Callable[[Method, Box], BentSteps]

    def start(self, state: State) -> None:
        try:
            self._evaluate(state, x0 := state.x)
        except Stop as stop:  # f may be undefined on a bound itself
            box = self.oracle.space.box
            if stop.status is not Status.NOT_FINITE or not isinstance(box, Box):
                raise
            self._evaluate(state, box.off_bounds(x0, box.touching(x0), _OFF_BOUNDS))
        state.start_value = state.lowest_value = state.value
        state.start_optimality, state.start_extent = state.optimality, self.oracle.space.max_norm(state.x)
        state.radius = self.scaling.first_radius(state.x)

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
        self.oracle.move_to(x, gradient, value)
        return self.scaling.arrive(x, gradient)

    def snapshot(self, state: State) -> Snapshot:
        """The run between two iterations. It shares its vectors, which are never changed in place."""
        built = self.preconditioner.snapshot()
        return (
            {"state": state.snapshot(), "preconditioner": built}
            | self.oracle.snapshot()
            | self.scaling.snapshot()
        )

    def resume(self, state: State, saved: Snapshot) -> bool:
        """Evaluate again, uncounted, so that a problem with state catches up. False if it is another one."""
        x0, box = state.x, self.oracle.space.box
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

        if built := saved["preconditioner"]:
            if "point" in built and not measure(built["point"]):
                return False
            self.preconditioner.restore(state.x, built)
        self.oracle.recall(saved)
        if not is_same_problem(measure, saved["state"], x0, self.oracle.space):
            return False
        self.oracle.restore(saved)
        self.scaling.restore(saved)
        state.restore(saved["state"])
        return True
