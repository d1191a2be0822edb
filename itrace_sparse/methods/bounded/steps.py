"""The step where bounds interfere with I-TRACE's step on the face, and the search along it."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Vector
from ...linalg.domain import Box, Face
from ...linalg.metric import InnerProduct
from ...models.base import Model
from ...preconditioners.chooser import Chooser
from ...state import Section, State
from ...subspaces.base import Solution
from ...subspaces.exact import WholeSpace
from ..base import Method
from ..fds import MOST_TRIALS
from ..strategy import Goal, Outlook, Proposal, Step, Strategy
from ..trials import Judge, Stalled, Trial
from .quadratic import Point, Quadratic
from .subproblem import Subproblem
from .systems import Systems

_ACCURACY, _ROUGH_ACCURACY, _EXACT_ACCURACY = 0.1, 0.3, 1e-8  # shares of the gradient that may stay
_LEAST_RATIO = 1e-4
_FURTHEST = 1e3  # times a Newton step, where the radius is larger still
_SHORT_OF_BOUND = 0.99
_BARRIER = 2.0  # times the change of slope that an entry's own curvature explains


class BoxStep(Strategy):
    """Another strategy's step on the face where that will do, and otherwise the model's best in the box."""

    def __init__(
        self, method: Method, model: Model, box: Box, solvers: Chooser, metric: InnerProduct | None
    ) -> None:
        self._method, self._model, self._box, self._solvers, self._metric = (
            method,
            model,
            box,
            solvers,
            metric,
        )
        self.name, self.subspace, self._space = f"{method.name} with box steps", method.subspace, model.space
        self._bent = False

    def snapshot(self) -> Section:
        return self._method.snapshot()

    def restore(self, saved: Section) -> None:
        self._method.restore(saved)

    def propose(self, state: State, face: Face, goal: Goal) -> Proposal | None:
        self._face, self._bent = face, False
        return self._method.propose(state, face, goal)

    def outlook(self, state: State, bound: float, near: bool) -> Outlook | None:
        if self._bent:  # which has changed the preconditioner that the subspace was built with
            self._method.start_again(state, 0.0)
        return self._method.outlook(state, bound, near)

    def search(self, state: State, judge: Judge) -> Step | Stalled | None:
        solution = self._method.proposed()
        if solution is None or not self._needs_bending(state, solution):
            return self._method.search(state, judge)
        self._bent = True
        try:
            return self._bend(state, solution, judge)
        except Stalled as stall:
            return Stalled(*stall.args)

    def _needs_bending(self, state: State, solution: Solution) -> bool:
        step = self.subspace.lift(solution)
        if not solution.predicted_decrease > 0 or not 0 < self._space.norm(step) < math.inf:
            return False
        return not self._box.contains(state.x + step) or self._releases(state, step)

    def _bend(self, state: State, solution: Solution, judge: Judge) -> Step | Stalled | None:
        unbent, pinned = self.subspace.lift(solution), self._face.pinned
        dense = isinstance(self.subspace, WholeSpace)
        systems = Systems(self._model, pinned, state.x, self._metric, self._solvers, dense)
        quadratic = Quadratic(systems, self._box, pinned, state.x, state.gradient)
        square = quadratic.square(unbent)
        if not 0 < square < math.inf:
            return self._method.search(state, judge)
        quadratic.shift = solution.multiplier * solution.norm * solution.norm / square
        quadratic.least_shift = 1e-4 * abs(solution.slope) / square
        accuracy = _ROUGH_ACCURACY if solution.damped else _ACCURACY
        exact = quadratic.systems.exact
        subproblem = Subproblem(
            quadratic, _EXACT_ACCURACY if exact else accuracy, solution.damped and not exact
        )
        reach = math.sqrt(square) * (
            1.0 if solution.damped else min(_FURTHEST, self._method.scales.radius / solution.norm)
        )
        point = subproblem.solve(unbent, reach)
        point = max(point, quadratic.cauchy(reach), key=Point.decrease)
        trial, point, contractions = self._backtrack(state, solution, quadratic, point, judge)
        trial.partial |= not subproblem.solved
        length = min(max(math.sqrt(point.square / square), 1e-50), 1.0)
        return self._method.conclude_bent(state, trial, length, contractions)

    def _releases(self, state: State, step: Vector) -> bool:
        """Whether, after the step, the model pulls held entries off their bounds. It saves steps."""
        face, space = self._face, self._space
        if face.held is None or space.everywhere(np.array_equal(face.held, face.pinned)):
            return False
        with np.errstate(invalid="ignore"):
            slopes = state.gradient + self._model.product(step)
            pulls = np.where(face.held & ~face.pinned & (np.sign(state.gradient) * slopes < 0), slopes, 0.0)
        return space.norm(pulls) > _ACCURACY * space.norm(face.restrict(state.gradient))

    def _backtrack(
        self, state: State, solution: Solution, quadratic: Quadratic, point: Point, judge: Judge
    ) -> tuple[Trial, Point, int]:
        box, contractions = self._box, 0
        for _ in range(MOST_TRIALS):
            if not (decrease := point.decrease()) > 0:
                break
            lands = self._space.count(box.touching(box.advance(state.x, point.step)) & (point.step != 0)) > 0
            # The face's step, scaled to predict this decrease, stands in for one whose norm is unknown.
            like = solution.scaled(math.sqrt(decrease / solution.predicted_decrease))
            trial = judge.evaluate(like, point.step, lands and not contractions)
            if trial.ratio >= _LEAST_RATIO and judge.differentiate(trial):
                if not lands or (shy := self._off_barriers(state, point, quadratic, trial)) is None:
                    return trial, point, contractions
                point = shy
            elif lands and trial.decrease == -math.inf:  # f may be undefined on the bound itself
                point = quadratic.scaled(point, _SHORT_OF_BOUND)
            else:
                contractions += 1
                point = quadratic.scaled(
                    point, replace(trial, solution=replace(like, slope=point.slope)).best_cut
                )
                # A step that gains by negative curvature has parts that gain little.
                point = max(point, quadratic.cauchy(math.sqrt(point.square)), key=Point.decrease)
        raise Stalled("no step inside the bounds lowers f as the gradient predicts")

    @np.errstate(over="ignore")
    def _off_barriers(self, state: State, point: Point, quadratic: Quadratic, trial: Trial) -> Point | None:
        """The step stopped short of bounds at which f has turned steeply up, as x log x does near zero."""
        assert trial.gradient is not None
        turned = np.sign(point.step) * trial.gradient > _BARRIER * quadratic.systems.diagonal * np.abs(
            point.step
        )
        turned &= self._box.touching(trial.x) & (np.abs(trial.gradient) > np.abs(state.gradient))
        return (
            quadratic.at(np.where(turned, _SHORT_OF_BOUND, 1.0) * point.step)
            if self._space.count(turned)
            else None
        )
