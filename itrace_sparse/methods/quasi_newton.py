"""L-BFGS: the step that the pairs recommend, and a search back along it. Most steps take one gradient."""

import math
from typing import ClassVar

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Box, Face
from ..linalg.metric import InnerProduct
from ..models.limited_memory import LimitedMemory
from ..preconditioners.base import Preconditioner
from ..preconditioners.chooser import Chooser
from ..preconditioners.secant import first_diagonal, first_inverse, inverse_on
from ..state import State
from ..subspaces.base import Solution
from .bounded.compact import secant_step
from .bounded.search import SHORT_OF_BOUND
from .fds import MOST_TRIALS
from .strategy import Goal, Outlook, Proposal, Step, Strategy
from .trials import NO_DECREASE, Judge, Stalled, Trial

_LEAST_RATIO = 0.1  # Less would accept a step that flies over a steep slope and far onto a plateau.
_SHORTEST_CUT, _LONGEST_CUT = 0.1, 0.5
_SHARE_OF_X, _SHARE_OF_ROOM, _MOST_OF_X = 0.01, 0.3, 3.0  # for the first step
_MOST_GROWTH = 10.0  # times a step, the radius after it
_MOST_MISSES = 12  # The gradient then no longer describes f, or the pairs are of no use.
_STEPS_BEFORE_A_LOOK = 20  # no search for a matrix costs fewer gradients


class QuasiNewtonStep(Strategy):
    name = "L-BFGS"
    SAVED: ClassVar = {"longest": "_radius", "misses": "_misses"}

    def __init__(
        self, model: LimitedMemory, solvers: Chooser, metric: InnerProduct, first_length: float | None
    ) -> None:
        self._model, self._space, self._domain = model, model.space, model.oracle.domain
        self._solvers, self._metric, self._first_length = solvers, metric, first_length
        self._radius = 0.0  # Euclidean. The first step has none.
        self._misses = 0  # finite values that were rejected since the last whole step

    def propose(self, state: State, face: Face, goal: Goal) -> Proposal | None:
        model, secants = self._model, self._model.secants
        if model.most_steps is not None and self._turns_away(state, model.most_steps):
            return None
        first = first_inverse(self._solvers.current, self._metric)
        self._limits, step, decrease = self._domain.limits(state.x, face.pinned), state.gradient, 0.0
        if len(secants):
            step, decrease = secant_step(
                secants, first, state.x, state.gradient, face, self._limits, state.iteration
            )
        if not 0 < decrease < math.inf:  # there are no pairs, or rounding has spoilt them
            secants.reset(first_diagonal(self._solvers.current, self._metric))
            step, decrease = self._first_step(state, face, first)
        self._proposal = Proposal(step, decrease)
        return self._proposal

    def _turns_away(self, state: State, most_steps: int) -> bool:
        """The run so far counts as one long linear solve, which may have paid for a scaling or a matrix."""
        model, solvers, steps = self._model, self._solvers, state.iteration
        reduction = state.optimality / (state.start_optimality or 1.0)
        changed = steps >= _STEPS_BEFORE_A_LOOK and solvers.review_run(steps, reduction)
        if outgrown := solvers.has_matrix or steps >= most_steps:
            model.give_way(solvers.has_matrix)
        elif changed:
            model.secants.reset()
        return changed or outgrown

    def _first_step(self, state: State, face: Face, first: Preconditioner | None) -> tuple[Vector, float]:
        """Its length is a guess, which the pair that it gives will correct."""
        space, box, x = self._space, self._domain, state.x
        if not (slope := space.norm(gradient := face.restrict(state.gradient))):
            return gradient, 0.0
        direction = -inverse_on(face, x, self._model.secants, first)(gradient / slope)
        size = space.norm(x)
        length = min(max(1.0, _SHARE_OF_X * size), size or 1.0)
        if isinstance(box, Box):
            room = space.norm(
                np.where(direction > 0, box.upper - x, np.where(direction < 0, x - box.lower, 0))
            )
            if 0 < room < math.inf:  # wide bounds may stand for none
                length = min(_SHARE_OF_ROOM * room, _MOST_OF_X * max(size, math.sqrt(space.dimension)))
        step = (self._first_length or length) / (space.norm(direction) or 1.0) * direction
        return step, -0.5 * space.dot(gradient, step)

    def outlook(self, state: State, bound: float, near: bool) -> Outlook | None:
        """None: the pairs can vouch for nothing."""
        return None

    def _find_step(self, state: State, judge: Judge) -> Step:
        space, whole, limits = self._space, self._proposal.step, self._limits
        share = self._radius / max(space.norm(whole), self._radius) if self._radius else 1.0
        rejected = math.inf  # the length of the shortest step that failed
        for contractions in range(MOST_TRIALS):
            step = whole if share == 1 else share * whole
            step = np.clip(step, *limits) if limits else step
            length, slope, _ = space.dots(step, state.gradient, state.gradient)
            if slope >= 0 and length > 0 and self._proposal.decrease > 0:  # bounds have turned it uphill
                share *= _LONGEST_CUT
                continue
            trial = judge.evaluate(Solution(np.zeros(0), 0.0, length, slope), step)
            if trial.decrease > -math.inf and judge.differentiate(trial) and trial.ratio >= _LEAST_RATIO:
                self._radius = min(max(self._radius, _MOST_GROWTH * length), rejected)
                return self._conclude(trial, contractions, is_whole=share == 1)
            if limits and limits is self._limits and self._fails_on_a_bound(trial):
                limits = SHORT_OF_BOUND * limits[0], SHORT_OF_BOUND * limits[1]
                continue
            self._misses += trial.decrease > -math.inf and len(self._model.secants) > 1
            if self._misses >= _MOST_MISSES:
                break
            share, rejected = share * min(max(self._best_cut(trial), _SHORTEST_CUT), _LONGEST_CUT), length
        raise Stalled(NO_DECREASE)

    def _fails_on_a_bound(self, trial: Trial) -> bool:
        """f may be undefined there."""
        failed = trial.decrease == -math.inf
        return failed and self._space.count(self._domain.touching(trial.x) & (trial.step != 0)) > 0

    def _conclude(self, trial: Trial, contractions: int, is_whole: bool) -> Step:
        trial.partial, self._misses = True, 0 if is_whole else self._misses
        row = {"step_norm": trial.length, "multiplier": 0.0, "decrease": trial.decrease, "ratio": trial.ratio}
        return Step(trial, row | {"searches": 1, "contractions": contractions}, is_exploring=not is_whole)

    def _best_cut(self, trial: Trial) -> float:
        """Between the parabola's and the cubic's, as in Moré and Thuente's search."""
        if trial.gradient is None or trial.decrease == -math.inf:
            return _SHORTEST_CUT
        slope = trial.solution.slope
        rise, end = trial.decrease / slope, -self._space.dot(trial.gradient, trial.step) / slope
        parabola, middle = 0.5 / (1 + rise), end - 1 - 3 * rise
        root = math.sqrt(max(middle * middle + end, 0.0))
        cubic = 1 - (end + root - middle) / (end + 1 + 2 * root or math.inf)
        return (cubic if cubic < parabola else 0.5 * (cubic + parabola)) if cubic > 0 else parabola
