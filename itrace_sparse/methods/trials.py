"""Trial points: how much a step lowered f, even where rounding hides it."""

import math
from dataclasses import dataclass

import numpy as np

from ..arrays import EPS, Vector
from ..objectives.oracle import Oracle
from ..state import State
from ..subspaces.base import Solution, Subspace

# Rounding in f is taken to be this many roundoffs of its value.
_ROUNDOFFS = 10
# A discrepancy above this share of |f|, or over a longer step, is never put down to noise.
_LOUDEST_NOISE = 1e-7
_NOISY_STEP = 1e-3


class Stalled(Exception):
    """No step from this point is any good. The argument says how that showed."""


@dataclass(slots=True)
class Trial:
    solution: Solution
    length: float  # Euclidean
    x: Vector
    value: float
    decrease: float  # −inf where f or its gradient failed
    gradient: Vector | None = None
    judged_by_gradient: bool = False

    @property
    def ratio(self) -> float:
        """Actual over predicted decrease."""
        predicted = self.solution.predicted_decrease
        return self.decrease / predicted if predicted > 0 else -math.inf


class Judge:
    """Evaluates the trial steps of one iteration."""

    def __init__(self, oracle: Oracle, subspace: Subspace, state: State) -> None:
        self._oracle, self._subspace, self._state = oracle, subspace, state
        self._space = oracle.space
        self._first_length = math.nan
        self._last: tuple[float, float] | None = None  # length of the last step, and the model's error

    def evaluate(self, solution: Solution, step: Vector | None = None) -> Trial:
        state, space = self._state, self._space
        step = self._subspace.lift(solution) if step is None else step
        length = space.norm(step)
        self._refuse_vanishing(solution, step, length)
        x = state.x + step
        value = self._oracle.value(x)
        trial = Trial(solution, length, x, value, state.value - value)
        predicted = solution.predicted_decrease
        self._listen_for_noise(length, abs(trial.decrease - predicted))
        noise = self.noise()
        drowned = max(predicted, abs(trial.decrease)) <= noise and value <= state.lowest_value + noise
        # Cancellation leaves f a staircase, whose treads can be far wider than its precision suggests.
        level = trial.decrease == 0 and (predicted <= self._loudest_noise() or self._is_short(length))
        if drowned or level:
            trial.judged_by_gradient = True
            if self.differentiate(trial) and trial.gradient is not None:
                trial.decrease = -0.5 * (solution.slope + space.dot(trial.gradient, step))  # trapezoidal rule
        return trial

    def noise(self) -> float:
        """A change of f no larger than this means nothing."""
        rounding = _ROUNDOFFS * self._oracle.value_precision * abs(self._state.value)
        return max(rounding, min(self._state.noise, self._loudest_noise()))

    def differentiate(self, trial: Trial) -> bool:
        """Give the latest trial its gradient. If that is not finite, the trial has failed after all."""
        if trial.gradient is None:
            trial.gradient = self._oracle.gradient(trial.x)
            if not math.isfinite(self._space.norm(trial.gradient)):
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

    def _loudest_noise(self) -> float:
        state = self._state
        # The second term allows for cancellation in an f whose minimum is near zero.
        return max(_LOUDEST_NOISE * abs(state.value), 1e3 * EPS * abs(state.start_value))

    def _is_short(self, length: float) -> bool:
        return length <= _NOISY_STEP * self._space.norm(self._state.x)

    def _listen_for_noise(self, length: float, error: float) -> None:
        """The error of the model shrinks at least in step with the step, even for a wrong gradient.

        What does not is noise: cancellation in f, or the tolerance of a solver inside it.
        """
        last, self._last = self._last, (length, error)
        if last is None or length > 0.75 * last[0] or error > self._loudest_noise():
            return
        if error > 1.5 * last[1] * length / last[0] and self._is_short(length):
            self._state.noise = max(self._state.noise, 4 * error)
