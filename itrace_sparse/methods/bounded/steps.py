"""The step where bounds interfere with I-TRACE's step on the face, and the search along it."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Vector
from ...linalg.box import Box
from ...linalg.metric import InnerProduct
from ...objectives.noise import noise_in_f
from ...objectives.oracle import Oracle
from ...preconditioners.base import Choice
from ...state import State
from ...subspaces.base import Solution
from ...subspaces.exact import WholeSpace
from ..base import Method
from ..fds import MOST_TRIALS
from ..trials import Judge, Stalled, Trial
from .model import Model, Point
from .subproblem import Subproblem
from .systems import Systems

_ACCURACY, _ROUGH_ACCURACY, _EXACT_ACCURACY = 0.1, 0.3, 1e-8  # shares of the gradient that may stay
_LONGEST = 2.0  # times a step that the radius has limited
_LEAST_RATIO, _SHORTEST_CUT, _LONGEST_CUT = 1e-4, 0.1, 0.5
_FURTHEST = 1e3  # times a Newton step, where the radius is larger still
_SHORT_OF_BOUND = 0.99
_BARRIER = 2.0  # times the change of slope that an entry's own curvature explains
_POOR = 0.1  # of the decrease that the face promises
_NUDGE = 1e-8  # of an entry's size
_FIRST_ORDER, _RETREAT = 0.5, 0.25  # of the decrease, that the slope must explain; and of the radius
_MOST_NARROWINGS, _MOST_RETREATS = 8, 200


class Again(Exception):
    """The face or the radius has shrunk, and the iteration begins again."""


class BentSteps:
    def __init__(
        self, oracle: Oracle, box: Box, method: Method, choice: Choice, metric: InnerProduct | None
    ) -> None:
        self._oracle, self._space, self._box = oracle, oracle.space, box
        self._method, self._choice, self._metric = method, choice, metric
        self._x: Vector | None = None
        self._narrowings = self._retreats = 0  # at that iterate

    def take_face(self, state: State) -> bool:
        """Prepare for a step on the face. False if the gradient has no part in it."""
        held = self._box.held
        if state.x is not self._x:
            self._x, self._narrowings, self._retreats = state.x, 0, 0
        if self._choice.current:
            self._choice.current.stiffen(None if held is None else np.where(held, math.inf, 0.0))
        return self._space.norm(self._box.on_face(state.gradient)) > 0

    def off_idle_bounds(self, state: State) -> Vector | None:
        """x, just inside the bounds that it touches and does not press against. None if there are none."""
        box = self._box
        leaving = box.touching(state.x) & ~box.pinned & ~box.blocked(state.x, state.gradient)
        return box.off_bounds(state.x, leaving, _NUDGE) if self._space.count(leaving) else None

    def keep_to_bounds(self, state: State) -> bool:
        """Let no entry leave its bound in this step. False if none could."""
        return self._box.pin(self._box.touching(state.x))

    def search(self, state: State, solution: Solution, judge: Judge) -> Trial | None:
        """An acceptable step with its gradient, or None where the step on the face needs no bending."""
        unbent = self._method.subspace.lift(solution)
        if not solution.predicted_decrease > 0 or not 0 < self._space.norm(unbent) < math.inf:
            return None
        if self._box.contains(state.x + unbent) and not self._releases(state, unbent):
            return None
        dense = isinstance(self._method.subspace, WholeSpace)
        systems = Systems(self._oracle, self._box, state.x, self._metric, self._choice, dense)
        model = Model(systems, self._box, state.x, state.gradient)
        square = model.square(unbent)
        if not 0 < square < math.inf:
            return None
        model.shift = solution.multiplier * solution.norm * solution.norm / square
        model.least_shift = 1e-4 * abs(solution.slope) / square
        accuracy = _ROUGH_ACCURACY if solution.damped else _ACCURACY
        exact = model.systems.exact
        subproblem = Subproblem(model, _EXACT_ACCURACY if exact else accuracy, solution.damped and not exact)
        reach = math.sqrt(square) * (1.0 if solution.damped else min(_FURTHEST, state.radius / solution.norm))
        point = subproblem.solve(unbent, reach)
        if too_long := solution.damped and point.square > _LONGEST**2 * square:
            point = model.scaled(point, _LONGEST * math.sqrt(square / point.square))
        length = min(max(math.sqrt(point.square / square), 1e-50), 1.0)
        try:
            if exact and not subproblem.solved:
                self._hold_outward(state, solution, unbent, point)
            self._narrow(state, solution, point)
            trial = self._backtrack(state, solution, model, point, length, judge)
        except Stalled:  # the verdict needs the face's subspace, whose preconditioner has been changed
            self.take_face(state)
            self._method.subspace.start(state.x, self._box.on_face(state.gradient), 0.0)
            raise
        trial.partial = not subproblem.solved or too_long
        return trial

    def _releases(self, state: State, step: Vector) -> bool:
        """Whether, after the step, the model pulls held entries off their bounds."""
        box, space = self._box, self._space
        if box.held is None or space.everywhere(np.array_equal(box.held, box.pinned)):
            return False
        with np.errstate(invalid="ignore"):
            slopes = state.gradient + self._oracle.whole_product(step)
            pulls = np.where(box.held & ~box.pinned & (np.sign(state.gradient) * slopes < 0), slopes, 0.0)
        return space.norm(pulls) > _ACCURACY * space.norm(box.on_face(state.gradient))

    def _hold_outward(self, state: State, solution: Solution, unbent: Vector, point: Point) -> None:
        """Where exact solves have failed by rounding, go from face to face, as Lawson and Hanson do."""
        poor = point.decrease() < _POOR * solution.predicted_decrease
        if poor and self._retreats < _MOST_RETREATS and self._box.pin(self._box.blocked(state.x, -unbent)):
            self._retreats += 1
            raise Again

    def _narrow(self, state: State, solution: Solution, point: Point) -> None:
        """Where all that the face promises lies beyond bounds with no multiplier, hold those as well."""
        box, decrease = self._box, point.decrease()
        if decrease <= min(noise_in_f(self._oracle, state), _POOR * solution.predicted_decrease):
            self._narrowings += 1
            end = box.advance(state.x, point.step)
            resting = (end == state.x) | (decrease <= 0)
            if self._narrowings > 1:  # also those that would hardly leave
                resting |= ~box.touching(end)
            if self._narrowings <= _MOST_NARROWINGS and box.pin(resting & box.touching(state.x)):
                raise Again

    def _backtrack(
        self, state: State, solution: Solution, model: Model, point: Point, length: float, judge: Judge
    ) -> Trial:
        """`length` is the step's, as a share of that on the face."""
        box, share, events = self._box, 1.0, self._method.events
        events["search"] += 1
        lands = self._space.count(box.touching(box.advance(state.x, point.step)) & (point.step != 0)) > 0
        for _ in range(MOST_TRIALS):
            if not (decrease := point.decrease(share)) > 0:
                break
            # The face's step, scaled to predict this decrease, stands in for one whose norm is unknown.
            like = _scaled(solution, math.sqrt(decrease / solution.predicted_decrease))
            trial = judge.evaluate(like, share * point.step, lands)
            if trial.ratio >= _LEAST_RATIO and judge.differentiate(trial):
                if lands and (shy := self._off_barriers(state, point, model, trial)) is not None:
                    point, lands = shy, False
                    continue
                trial.unbent = (
                    self._method.shorten(state, solution, share * length)
                    if events["contraction"]
                    else _scaled(solution, length)
                )
                return trial
            if lands and trial.decrease == -math.inf:  # f may be undefined on the bound itself
                share *= _SHORT_OF_BOUND
            elif -point.slope < _FIRST_ORDER * point.decrease() and self._retreats < _MOST_RETREATS:
                self._retreats += 1
                self._method.shorten(state, solution, _RETREAT * length)
                raise Again  # it gains by negative curvature, and a part of it would gain little
            else:
                events["contraction"] += 1
                bend = -trial.decrease - share * point.slope
                cut = -0.5 * share * point.slope / bend if bend > 0 else _LONGEST_CUT
                share *= min(max(cut, _SHORTEST_CUT), _LONGEST_CUT)
            lands = False
        raise Stalled("no step inside the bounds lowers f as the gradient predicts")

    @np.errstate(over="ignore")
    def _off_barriers(self, state: State, point: Point, model: Model, trial: Trial) -> Point | None:
        """The step stopped short of bounds at which f has turned steeply up, as x log x does near zero."""
        assert trial.gradient is not None
        turned = np.sign(point.step) * trial.gradient > _BARRIER * model.systems.diagonal * np.abs(point.step)
        turned &= self._box.touching(trial.x) & (np.abs(trial.gradient) > np.abs(state.gradient))
        return (
            model.at(np.where(turned, _SHORT_OF_BOUND, 1.0) * point.step)
            if self._space.count(turned)
            else None
        )


def _scaled(solution: Solution, factor: float) -> Solution:
    return replace(solution, norm=factor * solution.norm, slope=factor * factor * solution.slope)
