"""Box steps where there are only products: L-BFGS on the model, which may change the face with each.

Its pairs outlast the step, so a short solve loses little. The products that a step may take double while f
confirms the model, and halve when it does not.
"""

import math
from typing import ClassVar

import numpy as np

from ...arrays import Vector
from ...linalg.domain import Box, Face
from ...linalg.metric import InnerProduct
from ...linalg.secants import Secants
from ...models.base import Model
from ...preconditioners.chooser import Chooser
from ...preconditioners.secant import SecantInverse, first_diagonal, first_inverse
from ...state import Saved, Section, State
from ...subspaces.base import Solution
from ..strategy import Goal, Proposal, Step
from ..trials import Judge
from .compact import secant_step
from .quadratic import Point, Quadratic
from .search import backtrack
from .systems import MOST_DENSE

_FIRST_EFFORT, _LEAST_EFFORT, _MOST_EFFORT = 8, 4, 1024  # products
_ACCURACY, _SHARE_OF_TOLERANCE = 0.01, 0.1  # of the gradient, that may stay
_CONFIRMED, _REFUTED = 0.1, 0.25  # errors of the predicted decrease
_SHARE_OF_CAUCHY = 0.01
_GROWTH = 4.0  # of the radius


class Projection(Saved):
    SAVED: ClassVar = {"effort": "effort", "reach": "reach", "products": "_products", "is_on": "is_on"}

    def __init__(
        self, model: Model, box: Box, solvers: Chooser, metric: InnerProduct, max_memory: int
    ) -> None:
        self._space, self._box, self._solvers, self._metric = model.space, box, solvers, metric
        self._secants = Secants(model.space, max_memory)
        self.effort, self._products = _FIRST_EFFORT, 0  # for one step, and of all so far
        self.reach = math.inf  # the radius, in the norm of the weights
        self.is_on = False  # whether it takes the next step
        self._point: Point | None = None

    def snapshot(self) -> Section:
        return super().snapshot() | self._secants.snapshot(copy=True)

    def restore(self, saved: Section) -> None:
        super().restore(saved)
        self._secants.restore(saved)

    @property
    def costs_a_matrix(self) -> bool:
        """Whether a step may take as many products as the whole Hessian, with which it would be exact."""
        return self._space.size <= min(self.effort, MOST_DENSE) and not self._space.distributed

    def inverse(self, model: Model) -> SecantInverse | None:
        """Of what the pairs have learned."""
        first = first_inverse(self._solvers.current, self._metric)
        return SecantInverse(model, self._secants, first) if len(self._secants) else None

    def step_so_far(self) -> Vector | None:
        return self._point.step if self._point and self._point.square else None

    def propose(self, state: State, model: Quadratic, goal: Goal, lead: Vector | None) -> Proposal | None:
        """`lead` is a step to begin along. None if the linear solver changes on the way."""
        self._model, self._solved, self._at_edge = model, False, False
        self._stiffest = 0.0  # the largest curvature met
        self._point = point = model.at(self._space.zeros())
        if not len(self._secants):
            self._secants.reset(first_diagonal(self._solvers.current, self._metric))
        first_error = model.error(point.step, point.gradient, by_weights=True)
        accuracy = min(_ACCURACY, math.sqrt(state.optimality / (state.start_optimality or 1.0)))
        accuracy = max(accuracy, _SHARE_OF_TOLERANCE * goal.tolerance / (state.optimality or 1.0))
        if lead is not None and not self._space.dot(lead, point.gradient) < 0:
            lead = None
        for count in range(self.effort):
            move = self._direction(state, point) if count or lead is None else lead
            self._point = point = self._advance(point, move)
            error = model.error(point.step, point.gradient, by_weights=True)
            self._solved, self._products = error <= accuracy * first_error, self._products + 1
            if self._solved or self._at_edge or (count >= _FIRST_EFFORT and point.decrease() <= goal.aim):
                break
            if self._solvers.review(self._products, error / first_error):
                return None
        # The proof of convergence needs a share of what Cauchy's step gains. Mostly that is plain without it.
        if point.decrease() * self._stiffest < _SHARE_OF_CAUCHY * first_error * first_error:
            self._point = point = max(point, model.cauchy(self.reach), key=Point.decrease)
        return Proposal(point.step, point.decrease())

    def _direction(self, state: State, point: Point) -> Vector:
        model, space, secants, slopes = self._model, self._space, self._secants, point.gradient
        first = first_inverse(self._solvers.current, self._metric)
        held = model.blocked(point.step, slopes)
        face = Face(held if space.count(held) else None, model.pinned)
        limits = model.lower - point.step, model.upper - point.step
        if len(secants):
            move = np.clip(
                secant_step(secants, first, state.x, slopes, face, limits, self._products)[0], *limits
            )
            if -math.inf < space.dot(slopes, move) < 0:
                return move
            if first is not None:  # bounds have turned the preconditioner's step uphill
                move = secant_step(secants, None, state.x, slopes, face, limits, 0)[0]
                if -math.inf < space.dot(slopes, move) < 0:
                    return move
        secants.reset(first_diagonal(self._solvers.current, self._metric))
        return np.clip(model.downhill(point.step, slopes), *limits)

    def _advance(self, point: Point, move: Vector) -> Point:
        """To the lowest point along the move that the box and the radius allow."""
        model, space = self._model, self._space
        if not space.norm(move):
            self._at_edge = True
            return point
        image = np.where(model.pinned, 0.0, model.systems.product(move))
        _, slope, curvature = space.dots(move, point.gradient, image)
        self._secants.add(move, image)
        with np.errstate(all="ignore"):
            crowding = np.fmax(move / (model.upper - point.step), move / (model.lower - point.step))
        room = 1 / (space.max_norm(np.where(move != 0, np.abs(crowding), 0.0)) or 1e-300)
        share = min(-slope / curvature if curvature > 0 else math.inf, max(room, 1.0))
        _, across, square = space.dots(model.systems.weights * move, point.step, move)
        self._stiffest = max(self._stiffest, curvature / square)
        middle, spare = across / square, max(self.reach * self.reach - point.square, 0.0) / square
        if (edge := math.sqrt(middle * middle + spare) - middle) <= share:
            share, self._at_edge = edge, True
        return model.moved(point, share, move, image)

    def search(self, state: State, judge: Judge) -> Step:
        assert self._point is not None
        whole = Solution(np.zeros(0), 0.0, math.sqrt(self._point.square), -2 * self._point.decrease())
        trial, point, contractions = backtrack(state, self._box, whole, self._model, self._point, judge)
        length, error = math.sqrt(point.square), math.inf if contractions else abs(1 - trial.ratio)
        trial.partial |= not self._solved
        row = {"step_norm": length, "multiplier": 0.0, "decrease": trial.decrease, "ratio": trial.ratio}
        row |= {"radius": self.reach, "searches": 1, "contractions": contractions}
        if error > _REFUTED:
            self.effort = max(self.effort // 2, _LEAST_EFFORT)
        elif error < _CONFIRMED and not (self._solved or self._at_edge):
            self.effort = min(2 * self.effort, _MOST_EFFORT)
        if contractions or trial.ratio < _REFUTED:
            self.reach = length
        elif trial.ratio > 1 - _REFUTED:
            self.reach = max(self.reach, _GROWTH * length)
        changes = self._space.count(self._box.touching(trial.x) != self._box.touching(state.x))
        self.is_on = bool(changes) or not self._solved or self.effort > _FIRST_EFFORT
        self.is_on &= not self.costs_a_matrix
        return Step(trial, row)
