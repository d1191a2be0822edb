"""What the steps so far have shown. It says when to ask the certificate, and never gives a verdict."""

import math
from enum import Enum, auto
from typing import ClassVar

from ..arrays import EPS, Vector
from ..linalg.space import VectorSpace
from ..methods.strategy import Proposal, Step
from ..state import Saved, State
from .directions import Drift

_FULL_PRECISION = 1e-15  # of f, at which x has the half of its digits that f can show
_LOST_IN_ROUNDING, _POLISHED = 30 * EPS, 1e-8  # steps beside x. The second changes no digit that f shows.
ALLOWANCE = 100.0  # an accurate Newton step gains more than the loose one that was proposed
# Where steps are dear, a run asks at these shares of the bound: if they converge fast, and at most if not.
_AIM_WHEN_FAST, _AIM_WHEN_SLOW = 1e-4, 0.4
_CHEAP_RUN = 10_000  # steps times unknowns, up to which it goes on to full precision
_SLOW_GAIN, _SLOW_RATE = 1e-3, 0.1  # of |f|, and of the gain before
_PROGRESS = 0.9  # of the lowest gradient or gain so far
_IDLE_STEPS_PER_QUESTION, _MOST_IDLE_STEPS = 3, 30
_REAL_GAIN = 10.0  # times the certificate's bound
_FADING_STEPS, _MEMORY = 8, 0.25


class Occasion(Enum):
    """Why the certificate is asked."""

    AIM = auto()  # the step ahead gains too little to be worth taking
    ROUNDING = auto()  # it is lost in the rounding of x
    IDLE = auto()  # steps no longer get anywhere


class Progress(Saved):
    SAVED: ClassVar = {
        "gain": "_gain",
        "slow_steps": "slow_steps",
        "idle_steps": "_idle_steps",
        "least_optimality": "_least_optimality",
        "anchor": "_anchor",
        "anchor_value": "_anchor_value",
        "next_anchor": "_next_anchor",
        "next_anchor_value": "_next_anchor_value",
        "fading_steps": "_fading_steps",
        "rate": "_rate",
        "length": "_length",
        "travelled": "_travelled",
        "early_extent": "early_extent",
        "certified": "certified",
        "was_partial": "_was_partial",
    }

    def __init__(self, accuracy: float, space: VectorSpace) -> None:
        self._space, self._accuracy = space, accuracy
        self._gain = self._length = math.inf  # of the last step
        # An iterate since which f has gained next to nothing, and the one that will take its place.
        self._anchor: Vector | None = None
        self._next_anchor: Vector | None = None
        self._anchor_value = self._next_anchor_value = math.inf
        self._rate = 0.0  # the logarithm of the ratio of one gain to the last, on average
        self._travelled = self.early_extent = 0.0  # the largest entry of x after one step
        self._was_partial = False  # the last step, which then has not doubled the digits of x
        self.forget()

    def forget(self) -> None:
        """What an earlier model showed is void."""
        self.slow_steps = 0  # since the last large gain, those that gained little less than the last
        self._fading_steps = 0  # in a row, that gained less than the one before and were no shorter
        self._idle_steps = 0  # that f could not confirm, and that did not lower the gradient
        self._least_optimality = math.inf
        self.certified = False  # whether the last step only polished a certified point

    def forget_values(self) -> None:
        """f has become another function."""
        self._anchor = self._next_anchor = None
        self._gain = math.inf

    def note(self, state: State, step: Step) -> None:
        trial, gain, self._was_partial = step.trial, step.trial.decrease, step.trial.partial
        if not trial.judged_by_gradient or state.optimality < _PROGRESS * self._least_optimality:
            self._least_optimality, self._idle_steps = state.optimality, 0
        elif not (step.is_cautious or step.is_exploring):
            self._idle_steps += 1
        much = gain >= _SLOW_GAIN * abs(state.value)
        self.slow_steps = 0 if much else self.slow_steps + (gain > _SLOW_RATE * self._gain)
        if gain > 0 and 0 < self._gain < math.inf:
            self._rate += _MEMORY * (math.log(gain) - math.log(self._gain) - self._rate)
        fades = gain < _PROGRESS * self._gain and trial.length > _PROGRESS * self._length
        self._fading_steps = self._fading_steps + 1 if fades else 0
        self.certified &= gain <= self._accuracy * abs(state.value)  # more would refute the certificate
        self._gain, self._length, self._travelled = gain, trial.length, self._travelled + trial.length
        if state.iteration == 1:
            self.early_extent = self._space.max_norm(state.x)
        real = max(_REAL_GAIN * self._accuracy * abs(state.value), 1e-10 * state.fall)
        if self._next_anchor is None or gain > real:
            self._anchor, self._anchor_value = state.x, state.value
            self._next_anchor, self._next_anchor_value = state.x, state.value
        elif self._next_anchor_value - state.value > real:
            self._anchor, self._anchor_value = self._next_anchor, self._next_anchor_value
            self._next_anchor, self._next_anchor_value = state.x, state.value

    def occasion(self, state: State, proposal: Proposal, has_tolerance: bool) -> Occasion | None:
        if self._idle_steps > 0 and self._idle_steps % _IDLE_STEPS_PER_QUESTION == 0:
            return Occasion.IDLE
        if has_tolerance:
            return None
        if self._space.norm(proposal.step) <= _LOST_IN_ROUNDING * self._space.norm(state.x):
            return Occasion.ROUNDING
        return Occasion.AIM if proposal.decrease <= self.aim(state) else None

    def note_certificate(self, state: State, occasion: Occasion, step: Vector) -> bool:
        """True if the model's best step would still give x more digits, and so is to be the last."""
        least = (_LOST_IN_ROUNDING if self._was_partial else _POLISHED) * self._space.norm(state.x)
        self.certified = occasion is Occasion.AIM and self._space.norm(step) > least
        return self.certified

    def has_faded(self, state: State, proposal: Proposal) -> bool:
        """Whether the step ahead gains nothing beside f, or beside its fall so far."""
        return proposal.decrease <= _FULL_PRECISION * max(abs(state.value), state.fall)

    @property
    def is_stuck(self) -> bool:
        return self._idle_steps >= _MOST_IDLE_STEPS

    @property
    def is_receding(self) -> bool:
        """Whether f is nearing a limit that some variables reach only at infinity, as distant points do."""
        return self._fading_steps >= _FADING_STEPS

    def aim(self, state: State) -> float:
        """A predicted decrease that is not worth another step."""
        if state.iteration * self._space.dimension <= _CHEAP_RUN:
            return _FULL_PRECISION * abs(state.value)
        # Gains that fall by a steady factor add up to the next one over one less that factor.
        share = min(-self._rate, _AIM_WHEN_SLOW) if self.slow_steps > 1 else 0.0
        return max(share, _AIM_WHEN_FAST) * self._accuracy * abs(state.value)

    def drift(self, state: State) -> Drift | None:
        """The way that x has come since f last gained anything real."""
        if self._anchor is None:
            return None
        return Drift(state.x - self._anchor, self._anchor_value - state.value, self._travelled)
