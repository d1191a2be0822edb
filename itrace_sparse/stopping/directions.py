"""The directions in which derivatives cannot tell what there is to gain, and what a ray along each shows."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Vector
from ..objectives.noise import rounding_in_f
from ..objectives.oracle import Oracle
from ..state import State
from ..status import Status, Stop
from . import rays

_ASYMPTOTE = "f only approaches a limit as x moves on, as it does for separable data"
_LOST = "f has underflowed or saturated, and no longer depends on some variables"
_SHORT_RAY, _LONG_RAY = 3, 24  # points
_FEW_VARIABLES = 8  # are scaled one by one
_NEAR_FACTORS, _ALL_FACTORS = 6, 9  # which reach to 14 and to 7,000
_FADING_SLOPE = 1e3  # that of x log x falls so much over the range of a double
_PLAINLY = 10.0  # times the bound
_SHRINKING = 0.01  # of itself, the step of a variable that may be heading for zero
_CLOSER = 1 / 64  # of a move, where a slope would still show
_NEARBY = 0.1  # of x


class Lower(NamedTuple):
    x: Vector


class Drift(NamedTuple):
    way: Vector  # that x has come while f gained next to nothing
    fall: float  # of f along it
    travelled: float  # by x, in the whole run


class Directions:
    def __init__(self, oracle: Oracle, state: State, bound: float) -> None:
        self._oracle, self._space, self._state, self._bound = oracle, oracle.space, state, bound

    def _search(self, path: Iterator[Vector], over_hills: bool = False) -> rays.Ray:
        return rays.search(self._oracle, self._state, self._bound, path, over_hills)

    def _lower(self, first: Vector, points: int) -> Lower | None:
        lower = self._search(rays.line(self._state.x, first, points)).lower
        return None if lower is None else Lower(lower)

    def off_bounds(self, longest: float) -> Lower | None:
        """Beside a bound, curvature may not last: that of x log x does not."""
        domain, x, gradient = self._oracle.domain, self._state.x, self._state.gradient
        if not domain.bounded:
            return None
        with np.errstate(all="ignore"):
            moves = -self._bound / domain.unblocked(x, gradient)
        behind = np.abs(domain.projected(x, np.copysign(np.inf, -gradient)))
        steep = (behind < np.abs(moves)) & (np.abs(moves) < longest)
        return (
            self._lower(np.where(steep, _FADING_SLOPE * moves, 0.0), _LONG_RAY)
            if self._space.count(steep)
            else None
        )

    def along_drift(self, drift: Drift, is_far: bool) -> Stop | Lower | None:
        """Past a minimiser, f would rise as it has fallen: by many times the bound within these points."""
        state, bound = self._state, self._bound
        if drift.fall <= (rounding_in_f(self._oracle, state) if is_far else bound):
            return None
        first = max(math.sqrt(bound / drift.fall), 1.0) * drift.way
        ray = self._search(rays.line(state.x, first, _SHORT_RAY))
        if not (ray.endless and is_far and state.fall > _PLAINLY * bound):
            return None if ray.lower is None else Lower(ray.lower)
        if ray.lower is not None:  # any lower level but zero may lie beyond a minimiser
            further = self._search(rays.line(state.x, first, 2 * _SHORT_RAY))
            if not (further.endless and further.least == 0):
                return Lower(ray.lower)
        return Stop(Status.NO_MINIMUM, _ASYMPTOTE)

    def along_softest(self, softest: Vector | None) -> Lower | None:
        """Nearly collinear variables leave a direction whose curvature no model resolves."""
        if softest is None:
            return None
        return self._lower(
            -2 * self._bound / self._space.dot(self._state.gradient, softest) * softest, _LONG_RAY
        )

    def towards_zero(self, step: Vector) -> Lower | None:
        """Where f and some variables vanish together, rounding never ends the approach. Go to its end."""
        x = self._state.x
        vanishing = step * np.sign(x) < -_SHRINKING * np.abs(x)
        if not (self._state.value > 0 and self._space.count(vanishing)):
            return None
        if rays.value_at(self._oracle, np.where(vanishing, 0.0, x + step)) != 0:
            return None
        ray = self._search(rays.scaling(np.where(vanishing, x, x + step), vanishing, 0.1, 10, growth=2))
        return Lower(ray.lower) if ray.lower is not None and ray.least == 0 else None

    def by_factors(self, unseen: Any, dead: Any, singular: bool) -> Stop | Lower | None:
        """A peak that has left the data is unseen. One that fits one sample makes the model singular.

        A huge term of f leaves all variables unseen, so only those that are `dead` can be called lost.
        """
        space, x = self._space, self._state.x
        doubtful = x != 0 if singular and space.dimension <= _FEW_VARIABLES else unseen
        few = (count := space.count(doubtful)) <= _FEW_VARIABLES and not space.distributed
        groups = (
            [np.arange(x.size) == j for j in np.flatnonzero(doubtful)] if few else [doubtful] * bool(count)
        )
        way_back = None
        for group, factor in ((group, factor) for group in groups for factor in (2**0.5, 0.5**0.5)):
            seen = space.count(group & ~unseen)
            ray = self._search(rays.scaling(x, group, factor, _NEAR_FACTORS if seen else _ALL_FACTORS), True)
            if ray.lower is not None:
                return Lower(ray.lower)
            way_back = ray.higher if way_back is None and not space.count(group & ~dead) else way_back
        if way_back is None:
            lost = self._is_lost(dead)
        else:
            gauge = rays.ignores_length(self._oracle, self._state, self._bound)
            lost = not gauge and rays.rises_from_a_tail(self._oracle, self._state, way_back)
        return Stop(Status.NO_MINIMUM, _LOST) if lost else None

    def _is_lost(self, dead: Any) -> bool:
        """One idle variable may be unused. Several are lost if f underflows, and so are all of a fit."""
        state, dimension = self._state, self._space.dimension
        if (count := self._space.count(dead & (state.gradient == 0))) < min(2, dimension):
            return False
        if count == dimension and self._oracle.least_value == 0:
            return rays.value_at(self._oracle, 2 * state.x + 1) == state.value
        signals: list[str] = []
        with np.errstate(under="call", call=lambda kind, _: signals.append(kind)):
            self._oracle.value(state.x)
        return not self._space.everywhere("underflow" not in signals)

    def at_random(self, stiffness: float) -> Stop | Lower | None:
        """f falls on one side of the root of a wrong gradient. At a saddle, it falls on both."""
        state, bound = self._state, _PLAINLY * self._bound
        share = min(2 * math.sqrt(bound / (stiffness or bound or 1.0)), _NEARBY)  # to raise f so much
        move = self._oracle.domain.both_ways(state.x, share * np.abs(state.x) * self._space.jitter(2))
        if not (state.value and self._space.norm(move)):
            return None
        ahead, behind = (state.value - rays.value_at(self._oracle, state.x + sign * move) for sign in (1, -1))
        if (ahead > bound) == (behind > bound):
            return None
        move, fall = (move, ahead) if ahead > bound else (-move, behind)
        if state.value - rays.value_at(self._oracle, state.x + _CLOSER * move) < 0.5 * _CLOSER * fall:
            return Lower(state.x + move)  # beyond a kink, such as a truncated loss has
        return Stop(Status.NO_PROGRESS, "f falls where its derivatives say that it cannot")
