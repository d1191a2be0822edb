"""Trial points: how much a step lowered f, even where rounding hides it."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ..arrays import EPS, Vector
from ..models.base import Model
from ..objectives.noise import measure_noise, rounding_in_f
from ..objectives.oracle import LAST_VALUES
from ..state import Saved, State
from ..subspaces.base import Solution

# Noise is looked for only behind a discrepancy below this share of |f|, or a cancellation in its fall.
_LOUDEST_NOISE = 1e-3
_SUMMED_ROUNDOFFS = 1e3  # that a long sum may well have
_SHORTEST_CUT, _LONGEST_CUT = 0.2, 0.5
_FORGETTING = 1e3  # times the noise, a decrease that leads far from where that was measured
_MOST_REFUSALS = 30
_LANDING_REFUSALS = 10  # an amplitude that rests on zero rightly takes the other variables of its term along
NO_DECREASE = "no step lowers f as the gradient predicts"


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
    lands: bool = False  # on a bound that it did not start on
    partial: bool = False  # whether it stops short of the best that the finest model offers
    promised: float = 0.0  # the decrease, if the model knows it better than the subproblem does

    @property
    def best_cut(self) -> float:
        """The share of a rejected step at the bottom of the parabola through f(x), its slope and f(x+s)."""
        bend = -self.decrease - self.solution.slope
        cut = -0.5 * self.solution.slope / bend if bend > 0 else _LONGEST_CUT
        return min(max(cut, _SHORTEST_CUT), _LONGEST_CUT)

    @property
    def ratio(self) -> float:
        """Actual over predicted decrease."""
        predicted = self.promised or self.solution.predicted_decrease
        return self.decrease / predicted if predicted > 0 else -math.inf


class Judge(Saved):
    """Evaluates trial steps, and keeps what they have shown of the noise in f."""

    SAVED: ClassVar = {"noise": "_noise", "refusals": "_refusals"}

    def __init__(self, model: Model) -> None:
        self._model, self._oracle, self._space = model, model.oracle, model.space
        self._noise = 0.0  # where it was measured to exceed the precision of f's type
        self._refusals = 0  # of steps to where the model had vanished

    def noise(self, state: State) -> float:
        """A change of f no larger than this means nothing."""
        return max(rounding_in_f(self._oracle, state), self._noise)

    def begin(self, state: State) -> None:
        """A search from this iterate."""
        self._state, self._first_length, self._measured = state, math.nan, False
        self._last: tuple[float, float] | None = None  # length of the last step, and the model's error

    def accept(self, trial: Trial) -> None:
        if trial.decrease > _FORGETTING * self._noise:
            self._noise = 0.0

    def evaluate(self, solution: Solution, step: Vector, lands: bool = False) -> Trial:
        state, space = self._state, self._space
        length = space.norm(step)
        if not lands:
            self._refuse_vanishing(solution, step, length)
        share, promised = self._model.along(step) or (1.0, 0.0)
        if share != 1:
            step, length, lands = share * step, share * length, False
        x = self._oracle.domain.advance(state.x, step)
        value = self._oracle.value(x)
        predicted = promised or solution.predicted_decrease
        if self._suspects_noise(solution, predicted, length, state.value - value):
            measured = measure_noise(self._oracle, state, 4 * abs(state.value - value - predicted), step)
            self._noise, self._measured = max(self._noise, measured), True
            value = self._oracle.value(x)  # a gradient must follow its value
        trial = Trial(
            solution,
            step,
            length,
            x,
            value,
            state.value - value,
            lands=lands,
            partial=share < 1,
            promised=promised,
        )
        noise = self.noise(state)
        if max(predicted, abs(trial.decrease)) <= noise and value <= state.lowest_value + noise:
            trial.judged_by_gradient = True
            if self.differentiate(trial) and trial.gradient is not None:
                step = np.where(x == state.x + step, step, x - state.x)  # as the box has left it
                _, before, after = space.dots(step, state.gradient, trial.gradient)
                trial.decrease = -0.5 * (before + after)  # the trapezoidal rule
        return trial

    def reroute(self, trial: Trial, step: Vector) -> Trial:
        """Another step, that is to keep the promise of this trial."""
        value = self._oracle.value(x := self._oracle.domain.advance(self._state.x, step))
        return replace(trial, step=step, x=x, value=value, decrease=self._state.value - value)

    def last_try(self, state: State, step: Vector) -> tuple[Vector, float, Vector] | None:
        """A lower point along a step that a budget has cut short, with its value and gradient."""
        oracle = self._oracle
        with oracle.overtime():
            for cuts in range(LAST_VALUES if self._space.norm(step) else 0):
                x = oracle.domain.clip(oracle.domain.advance(state.x, _SHORTEST_CUT**cuts * step))
                if (value := oracle.value(x)) < state.value:
                    gradient = oracle.gradient(x)
                    return (x, value, gradient) if math.isfinite(self._space.norm(gradient)) else None
        return None

    def differentiate(self, trial: Trial) -> bool:
        """Give the latest trial its gradient. If that is of no use, the trial has failed after all."""
        if trial.gradient is None:
            trial.gradient = self._oracle.gradient(trial.x)
            if not math.isfinite(self._space.norm(trial.gradient)):
                trial.decrease = -math.inf
            elif self._refusals < _MOST_REFUSALS and self._oracle.has_lost_a_variable():
                self._refusals += _LANDING_REFUSALS if trial.lands else 1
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
                raise Stalled(NO_DECREASE)

    def _suspects_noise(self, solution: Solution, predicted: float, length: float, decrease: float) -> bool:
        """Unlike noise, the model's error shrinks with the step, even for a wrong gradient."""
        state, error = self._state, abs(decrease - predicted)
        last, self._last = self._last, (length, error)
        if self._measured or error <= 0.5 * self.noise(state) or decrease > 0.25 * predicted:
            return False
        rounding = _SUMMED_ROUNDOFFS * self._oracle.value_precision * abs(state.value)
        if error <= rounding and not solution.damped:  # a short enough step errs so little on any f
            return True
        persists = last is not None and length < last[0] and error > 1.5 * last[1] * length / last[0]
        return (persists or decrease == 0) and error <= max(
            _LOUDEST_NOISE * abs(state.value), 1e3 * EPS * state.fall
        )
