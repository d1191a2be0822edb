"""Whether a point is a solution: no probe finds a decrease above one bound. docs/options.md has the account.

The certificate answers that question, and changes nothing else.
"""

import math
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..arrays import EPS, Vector
from ..methods.strategy import Outlook
from ..models.base import Model
from ..objectives.noise import rounding_in_f
from ..state import State
from ..status import Status, Stop
from .directions import Directions, Drift, Lower
from .rays import ignores_length
from .variables import Variables

_VALLEY = "x keeps moving along a valley in which f levels off, or its entries are nearly collinear"
_SATURATED = "the loss counts every residual as an outlier. Raise its scale, or use Loss(..., graduated=True)"
_FAR = 0.1  # of all the way that x has come, and of x itself
_NEAR_BOUND = (0.1, 100.0)  # times the bound, the fall along a drift that shows f to level off
_GROWN, _TAINTED = 1e3, 1e-2  # times the first x, and the whole fall of f
_TAINTED_IF_SINGULAR = 1e-6  # a factor's least shift stops a falling body long before rounding does
_DEAD = EPS**4  # of |f|, an effect that no huge term can explain
_STEPS_PER_LOOK = 4
_SIZELESS = math.sqrt(EPS)  # a move from zero that rounding, or the error of differences, may explain


class Accuracy(NamedTuple):
    value: float  # the share of |f| that a success may leave
    stragglers: float = 0.0  # the share of the variables that may still be on the move


class Certified(Stop):
    """A success that the certificate vouches for, unlike one by a tolerance of the user's."""

    def __init__(self, status: Status = Status.SUCCESS) -> None:
        super().__init__(
            status, "first-order conditions hold, and no step lowers f by more than is negligible"
        )


# A success, a failure, a better point, or a doubt that only further steps can settle.
Answer: TypeAlias = Stop | Lower | None


class Certificate:
    def __init__(self, model: Model, accuracy: Accuracy) -> None:
        self._model, self._oracle, self._space, self._accuracy = model, model.oracle, model.space, accuracy

    def bound(self, state: State, noise: float = 0.0) -> float:
        return max(self._accuracy.value * abs(state.value), noise)

    def is_settled(self, state: State, step: Vector) -> bool:
        """A share of |f| hides all but the largest of its terms, so x must have settled too."""
        if self._is_sizeless(state) and not self._model.exact_gradient:
            return self._space.max_norm(step) < _SIZELESS
        return self._are_stragglers(np.abs(step) > self._move(state))

    def variables_offer_less(self, state: State, gain: float) -> bool:
        return Variables(self._model, state).offer_less(gain, math.inf)

    def examine(
        self, state: State, outlook: Outlook, drift: Drift | None, bound: float, stuck: bool
    ) -> Answer:
        """Where the model offers no more than the bound. Unless `stuck`, noise excuses no variable."""
        if state.value == self._oracle.least_value:
            return Certified()
        if self._oracle.is_saturated():
            return Stop(Status.NO_MINIMUM, _SATURATED)
        directions, variables = Directions(self._oracle, state, bound), Variables(self._model, state)
        if lower := directions.off_bounds(self._move(state)):
            return lower
        sizeless = self._is_sizeless(state)
        gain = bound if stuck else self.bound(state)
        if not variables.offer_less(gain, math.inf if sizeless else self._move(state)):
            return None
        unseen_way = drift and drift.travelled > self._move(state) and state.fall <= bound
        if unseen_way and not (sizeless or self.is_settled(state, outlook.step)):  # f cannot vouch for x
            return None
        if not sizeless and self._is_beyond_precision(state, variables, drift, outlook.singular):
            return Stop(Status.NO_PROGRESS, "f has fallen little further than rounding explains")
        if self._oracle.is_quadratic:  # which has no tails, plateaus or curved valleys
            return directions.along_softest(outlook.softest) or Certified()
        far = drift is not None and self._is_far(state, drift)
        if drift and (answer := directions.along_drift(drift, far)):
            return answer
        if drift and far and self._is_escaping(state, drift, outlook, bound):
            return Stop(Status.NO_PROGRESS, _VALLEY) if stuck or outlook.singular else None
        size = max(self._space.max_norm(state.x), state.start_extent)
        if outlook.collapsed and 0 < _GROWN * state.start_extent < size:  # a gauge is singular everywhere
            return Stop(Status.NO_PROGRESS, _VALLEY)
        unseen, dead = (variables.unseen(gain, size) for gain in (bound, _DEAD * abs(state.value)))
        return (
            directions.along_softest(outlook.softest)
            # This comes first, or a slope that the gradient lacks would pass for the edge of a plateau.
            or directions.at_random(variables.stiffness())
            or directions.by_factors(unseen, dead, outlook.singular)
            or Certified()
        )

    def look_ahead(self, state: State, step: Vector, drift: Drift | None, bound: float) -> Answer:
        """For steps that gain next to nothing and yet are long. Rounding would never end them."""
        directions = Directions(self._oracle, state, bound)
        if drift and state.iteration % _STEPS_PER_LOOK == 0 and self._is_far(state, drift):
            answer = directions.along_drift(drift, is_far=True)
            if isinstance(answer, Stop):  # a lower point so far ahead may lie on a plateau
                return answer
        return directions.towards_zero(step)

    def _is_sizeless(self, state: State) -> bool:
        """Whether x may be mere rounding error about a start at zero."""
        unmoved = not state.start_extent and self._space.max_norm(state.x) < _SIZELESS
        return unmoved and state.fall <= self.bound(state)

    def _move(self, state: State) -> float:
        """x has half the digits of f. If it is heading for zero, its start gives it a size."""
        digits = math.sqrt(self._accuracy.value)
        return digits * max(self._space.max_norm(state.x), digits * state.start_extent)

    def _are_stragglers(self, entries: Any) -> bool:
        return self._space.count(entries) <= self._accuracy.stragglers * self._space.dimension

    def _is_far(self, state: State, drift: Drift) -> bool:
        if not self._space.norm(moves := np.abs(drift.way)) > _FAR * drift.travelled:
            return False
        if self._are_stragglers(moves > _FAR * self._space.max_norm(moves)):
            return False
        return not ignores_length(self._oracle, state, self.bound(state))

    def _is_escaping(self, state: State, drift: Drift, outlook: Outlook, bound: float) -> bool:
        """No ray can follow a curved valley. After a long way in one, only a sharp model can show its end."""
        if not outlook.singular and outlook.decrease <= rounding_in_f(self._oracle, state):
            return False
        levelled = _NEAR_BOUND[0] * bound < drift.fall <= _NEAR_BOUND[1] * bound
        return levelled and self._space.norm(drift.way) > _FAR * self._space.norm(state.x)

    def _is_beyond_precision(
        self, state: State, variables: Variables, drift: Drift | None, singular: bool
    ) -> bool:
        """Whether the fall of f may be rounding error.

        Differences see no more than f does. And a body that nothing holds falls until rounding stops it.
        """
        if not self._model.exact_gradient and drift and drift.travelled > self._move(state):
            return rounding_in_f(self._oracle, state) > _TAINTED * state.fall
        grown = self._space.max_norm(state.x) > _GROWN * state.start_extent
        share = _TAINTED_IF_SINGULAR if singular else _TAINTED
        return grown and state.value < 0 < state.fall and EPS * variables.stiffness() > share * state.fall
