"""Trial points: how much a step lowered f, even where rounding hides it."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import EPS, Vector
from ..objectives.noise import measure_noise, noise_in_f
from ..objectives.oracle import Oracle
from ..state import State
from ..subspaces.base import Solution, Subspace

# Noise is looked for only behind a discrepancy below this share of |f|, or a cancellation in its fall.
_LOUDEST_NOISE = 1e-3
_SUMMED_ROUNDOFFS = 1e3  # that a long sum may well have
_MOST_REFUSALS = 30
_LANDING_REFUSALS = 10  # an amplitude that rests on zero rightly takes the other variables of its term along


class Stalled(Exception):
    """No step from this point is any good. The argument says how that showed."""


@dataclass(slots=True)
class Trial:
    solution: Solution
    step: Vector
    length: float  # Euclidean
    x: Vector
    value: float
    decrease: float  # −inf where f or its gradient failed
    gradient: Vector | None = None
    judged_by_gradient: bool = False
    # Of a step that bounds have bent: the step on the face that it stands for, whether it ends on a bound
    # that it did not start on, and whether it falls short of the model's best.
    unbent: Solution | None = None
    lands: bool = False
    partial: bool = False

    def on_face(self) -> "Trial":
        """The trial by which the radius is judged."""
        if self.unbent is None:
            return self
        return replace(self, solution=self.unbent, decrease=self.ratio * self.unbent.predicted_decrease)

    @property
    def ratio(self) -> float:
        """Actual over predicted decrease."""
        predicted = self.solution.predicted_decrease
        return self.decrease / predicted if predicted > 0 else -math.inf

    @property
    def widens(self) -> bool:
        """Whether the model held, and only the radius kept the step short."""
        return self.solution.damped and self.ratio > 0.75


class Judge:
    """Evaluates the trial steps of one iteration."""

    def __init__(self, oracle: Oracle, subspace: Subspace, state: State) -> None:
        self._oracle, self._subspace, self._state = oracle, subspace, state
        self._space = oracle.space
        self._first_length, self._measured = math.nan, False
        self._last: tuple[float, float] | None = None  # length of the last step, and the model's error

    def evaluate(self, solution: Solution, step: Vector | None = None, lands: bool = False) -> Trial:
        state, space = self._state, self._space
        given, step = step is not None, self._subspace.lift(solution) if step is None else step
        length = space.norm(step)
        if not lands:
            self._refuse_vanishing(solution, step, length)
        x = space.box.advance(state.x, step)
        value = self._oracle.value(x)
        predicted = solution.predicted_decrease
        if self._suspects_noise(solution, length, state.value - value):
            measured = measure_noise(self._oracle, state, 4 * abs(state.value - value - predicted), step)
            state.noise, self._measured = max(state.noise, measured), True
            value = self._oracle.value(x)  # a gradient must follow its value
        trial = Trial(solution, step, length, x, value, state.value - value, lands=lands)
        noise = noise_in_f(self._oracle, state)
        if max(predicted, abs(trial.decrease)) <= noise and value <= state.lowest_value + noise:
            trial.judged_by_gradient = True
            if self.differentiate(trial) and trial.gradient is not None:
                slope = solution.slope
                if space.box.bounded and (given or not space.box.contains(state.x + step)):
                    step = np.where(x == state.x + step, step, x - state.x)  # as the box has left it
                    slope = space.dot(state.gradient, step)
                trial.decrease = -0.5 * (slope + space.dot(trial.gradient, step))  # trapezoidal rule
        return trial

    def differentiate(self, trial: Trial) -> bool:
        """Give the latest trial its gradient. If that is of no use, the trial has failed after all."""
        if trial.gradient is None:
            trial.gradient = self._oracle.gradient(trial.x)
            if not math.isfinite(self._space.norm(trial.gradient)):
                trial.decrease = -math.inf
            elif self._state.refusals < _MOST_REFUSALS and self._oracle.has_lost_a_variable():
                self._state.refusals += _LANDING_REFUSALS if trial.lands else 1
                trial.decrease = -math.inf
        return trial.decrease > -math.inf

    def _refuse_vanishing(self, solution: Solution, step: Vector, length: float) -> None:
        if not 0 < length < math.inf or solution.predicted_decrease <= 0:
            raise Stalled("the model predicts no decrease")
        if self._last is None:
            self._first_length = length
        shortened = self._last is not None and length < self._last[0]
        x, size = self._state.x, self._space.norm(self._state.x)
        if (shortened or not solution.damped) and length <= EPS * (size + self._first_length):
            slack = EPS * self._first_length * (1e-4 if size else EPS)
            if self._space.everywhere(bool((np.abs(step) <= 0.5 * EPS * np.abs(x) + slack).all())):
                raise Stalled("no step lowers f as the gradient predicts")

    def _suspects_noise(self, solution: Solution, length: float, decrease: float) -> bool:
        """Unlike noise, the model's error shrinks with the step, even for a wrong gradient."""
        state, predicted = self._state, solution.predicted_decrease
        error = abs(decrease - predicted)
        last, self._last = self._last, (length, error)
        if self._measured or error <= 0.5 * noise_in_f(self._oracle, state) or decrease > 0.25 * predicted:
            return False
        rounding = _SUMMED_ROUNDOFFS * self._oracle.value_precision * abs(state.value)
        if error <= rounding and not solution.damped:  # a short enough step errs so little on any f
            return True
        persists = last is not None and length < last[0] and error > 1.5 * last[1] * length / last[0]
        return (persists or decrease == 0) and error <= max(
            _LOUDEST_NOISE * abs(state.value), 1e3 * EPS * state.gained
        )
