"""The step where bounds interfere with I-TRACE's step on the face, and the search along it."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...arrays import Vector
from ...linalg.domain import Box, Face
from ...linalg.metric import InnerProduct
from ...models.base import Model
from ...preconditioners.base import Preconditioner
from ...preconditioners.chooser import Chooser
from ...state import Section, State
from ...subspaces.base import Solution
from ...subspaces.exact import WholeSpace
from ..base import Method
from ..strategy import Goal, Outlook, Proposal, Step, Strategy
from ..trials import Judge, Stalled
from .projected import Projection
from .quadratic import Point, Quadratic
from .search import backtrack
from .subproblem import Subproblem
from .systems import Systems, has_only_products

_ACCURACY, _ROUGH_ACCURACY, _EXACT_ACCURACY = 0.1, 0.3, 1e-8  # shares of the gradient that may stay
_LONG_SOLVE = 32  # vectors
_FURTHEST = 1e3  # times a Newton step, where the radius is larger still


class BoxStep(Strategy):
    """Another strategy's step on the face where that will do, and otherwise the model's best in the box."""

    def __init__(
        self, method: Method, model: Model, box: Box, solvers: Chooser, metric: InnerProduct | None,
        max_memory: int, in_norm_of: Callable[[Preconditioner], Method],
    ) -> None:  # fmt: skip
        """`in_norm_of` makes a method like this one, with another preconditioner."""
        self._in_norm_of = in_norm_of
        self._method, self._model, self._box, self._solvers = method, model, box, solvers
        self.name, self.subspace, self._space = f"{method.name} with box steps", method.subspace, model.space
        self._metric, self._bent = metric, False
        self._projection = Projection(model, box, solvers, metric or InnerProduct(model.space), max_memory)
        self._so_far = method.step_so_far

    @property
    def _is_dense(self) -> bool:
        return isinstance(self.subspace, WholeSpace) or self._projection.costs_a_matrix

    @property
    def _projects(self) -> bool:
        return not self._is_dense and has_only_products(self._model, self._solvers)

    def snapshot(self) -> Section:
        return self._method.snapshot() | self._projection.snapshot()

    def restore(self, saved: Section) -> None:
        self._method.restore(saved)
        self._projection.restore(saved)

    def step_so_far(self) -> Vector | None:
        if (step := self._so_far()) is not None or self._projection.is_on:
            return step
        return self._method.step_so_far()

    def propose(self, state: State, face: Face, goal: Goal) -> Proposal | None:
        self._face, self._goal, self._bent, self._so_far = face, goal, False, self._method.step_so_far
        if self._projection.is_on:
            return self._project(state, self._quadratic(state), None)
        goal = goal._replace(is_useless=partial(self._has_left, state.x))
        self._proposal = self._method.propose(state, face, goal)
        return self._proposal

    def _has_left(self, x: Vector, solution: Solution) -> bool:
        """Asked each time that the subspace has doubled. Active sets start from this step, if it is cheap."""
        steps = self.subspace.steps
        due = steps.bit_count() == 1 and (self._projects or steps >= _LONG_SOLVE)
        return due and not self._box.contains(x + self.subspace.lift(solution))

    def outlook(self, state: State, bound: float, near: bool) -> Outlook | None:
        if self._projection.is_on and (inverse := self._projection.inverse(self._model)):
            outlook = self._outlook_by(self._in_norm_of(inverse), state, bound, near)
            if outlook is None or outlook.softest is None:  # or else the pairs may be what hides curvature
                return outlook
        if self._projection.is_on:
            self._projection.is_on = False
            if self.propose(state, self._face, self._goal) is None:
                return None
        elif self._bent:  # which has changed the preconditioner that the subspace was built with
            self._method.start_again(state, 0.0)
        return self._method.outlook(state, bound, near)

    def _outlook_by(self, method: Method, state: State, bound: float, near: bool) -> Outlook | None:
        """Its solve is the best start for the next step."""
        if (proposal := method.propose(state, self._face, self._goal)) is None:
            return None
        outlook, quadratic = method.outlook(state, bound, near), self._quadratic(state)
        self._project(state, quadratic, quadratic.clip((outlook or proposal).step))
        return outlook

    def _find_step(self, state: State, judge: Judge) -> Step | Stalled | None:
        if self._projection.is_on:
            return self._projection.search(state, judge)
        if self._proposal is None:
            return None
        solution = self._method.proposed()
        if solution is None or not self._needs_bending(state, solution):
            return self._method.search(state, judge)
        self._bent = True
        return self._bend(state, solution, judge)

    def _quadratic(self, state: State) -> Quadratic:
        pinned = self._face.pinned
        systems = Systems(self._model, pinned, state.x, self._metric, self._solvers, self._is_dense)
        return Quadratic(systems, self._box, pinned, state.x, state.gradient)

    def _project(self, state: State, quadratic: Quadratic, lead: Vector | None) -> Proposal | None:
        self._so_far = self._projection.step_so_far
        return self._projection.propose(state, quadratic, self._goal, lead)

    def _needs_bending(self, state: State, solution: Solution) -> bool:
        step = self.subspace.lift(solution)
        if not solution.predicted_decrease > 0 or not 0 < self._space.norm(step) < math.inf:
            return False
        return not self._box.contains(state.x + step) or self._releases(state, step)

    def _bend(self, state: State, solution: Solution, judge: Judge) -> Step | Stalled | None:
        unbent, quadratic = self.subspace.lift(solution), self._quadratic(state)
        square = quadratic.square(unbent)
        if not 0 < square < math.inf:
            return self._method.search(state, judge)
        stretch = 1.0 if solution.damped else min(_FURTHEST, self._method.scales.radius / solution.norm)
        reach = math.sqrt(square) * stretch
        if self._projects:
            self._projection.reach = reach
            proposal = self._project(state, quadratic, quadratic.clip(unbent))
            return proposal and self._projection.search(state, judge)
        quadratic.shift = solution.multiplier * solution.norm * solution.norm / square
        quadratic.least_shift = 1e-4 * abs(solution.slope) / square
        accuracy = _ROUGH_ACCURACY if solution.damped else _ACCURACY
        exact = quadratic.systems.exact
        subproblem = Subproblem(
            quadratic, _EXACT_ACCURACY if exact else accuracy, solution.damped and not exact
        )
        self._so_far = subproblem.step_so_far
        point = subproblem.solve(unbent, reach)
        point = max(point, quadratic.cauchy(reach), key=Point.decrease)
        trial, point, contractions = backtrack(state, self._box, solution, quadratic, point, judge)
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
