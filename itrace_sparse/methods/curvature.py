"""Looking for negative curvature at a stationary point, and leaving along it."""

import contextlib
import math

import numpy as np

from ..arrays import EPS, Vector
from ..linalg.domain import Box, Face
from ..models.base import Model
from ..state import State
from ..status import Status, Stop
from ..subspaces.base import Solution, Subspace
from .trials import Judge, Stalled, Trial

# Relative to ‖T‖: curvature too slight to search further for, and too large to be ignored.
_FLAT, _CLEARLY_NEGATIVE = 1e-9, 1e-4
_ROUNDING = 100 * EPS  # of the curvature along a direction with scrambled signs
# A random vector has less than this share of its usual weight on an eigenvector once in a thousand times.
_UNLUCKY = 1e-3
_MOST_TRIALS, _MOST_NARROWINGS = 100, 8


class SaddleSearch:
    min_curvature = math.nan  # at the iterate, once it has been searched

    def __init__(self, model: Model, judge: Judge) -> None:
        self._model, self._judge = model, judge

    def way_out(self, state: State, subspace: Subspace) -> Trial | None:
        trial = self._search(state, subspace)
        self.min_curvature = math.nan if trial else self.min_curvature
        return trial

    def _search(self, state: State, subspace: Subspace) -> Trial | None:
        model, space, box = self._model, self._model.space, self._model.oracle.domain
        face = box.face(state.x, state.gradient)
        for narrowings in range(_MOST_NARROWINGS + 1):
            if not space.norm(start := face.restrict(space.random(state.iteration))):
                self.min_curvature = math.inf
                break
            mode = lowest_curvature(state, subspace, model, start, face)
            self.min_curvature = -mode.multiplier
            if not (isinstance(box, Box) and space.count(start[box.touching(state.x)])):
                return descend(state, subspace, model, self._judge, mode)
            # Bounds with no multiplier may bar either way. If they bar both, some are held as well.
            for sign in (1.0, -1.0):
                if trial := descend(state, subspace, model, self._judge, mode, sign):
                    return trial
            if mode.multiplier <= 0:
                break
            direction = subspace.lift(mode)
            ways = [box.blocked(state.x, sign * direction) & (direction != 0) for sign in (1, -1)]
            barred = min(ways, key=lambda way: space.norm(way * direction))
            last = narrowings + 1 == _MOST_NARROWINGS or not space.count(barred)
            face = face.pinning(box.touching(state.x) if last else barred)
        return None


def lowest_curvature(state: State, subspace: Subspace, model: Model, start: Vector, face: Face) -> Solution:
    """The lowest Ritz vector, from a seeded start: clearly downhill, or converged."""
    space = model.space
    subspace.start_without_gradient(state.x, start, face)
    while True:  # the subspace is exhausted after a bounded number of steps
        mode = subspace.lowest_mode()
        flat = _FLAT * subspace.hessian_norm()
        # An eigenvalue below zero, hidden behind a positive Ritz value, would leave a larger residual.
        share = 0.3 if mode.multiplier > flat else _UNLUCKY / math.sqrt(space.dimension)
        if subspace.exhausted or subspace.residual(mode).norm <= max(share * abs(mode.multiplier), flat):
            return mode
        subspace.grow(mode)


def descend(
    state: State, subspace: Subspace, model: Model, judge: Judge, mode: Solution, sign: float = 0.0
) -> Trial | None:
    """A step along `mode` that lowers f, or None where its curvature is not truly negative."""
    space, scale = model.space, subspace.hessian_norm()
    if mode.multiplier <= 0:
        return None
    # A preconditioner magnifies the rounding along a null vector, so that T cannot tell it from curvature.
    rough = (direction := subspace.lift(mode)) * np.sign(space.random(1))
    if mode.multiplier <= _ROUNDING * max(scale, abs(space.dot(rough, model.product(rough)))):
        return None
    slope = space.dot(state.gradient, direction)
    # Without a gradient there is no natural length. Take that of x, or one at which f changes visibly.
    length = (space.norm(state.x) or 1.0) / space.norm(direction)
    length = math.copysign(max(length, math.sqrt(1e-4 * abs(state.value) / mode.multiplier)), sign or -slope)
    judge.begin(state)
    with contextlib.suppress(Stalled):
        for _ in range(_MOST_TRIALS):
            step = Solution(length * mode.coefficients, mode.multiplier, abs(length), length * slope)
            move = length * direction
            if not model.oracle.domain.contains(
                state.x + move
            ):  # what is left of the step need only gain its share
                move = model.oracle.domain.clip(state.x + move) - state.x
                step.norm *= space.norm(move) / space.norm(length * direction)
                step.slope = min(space.dot(state.gradient, move), 0.0)
            trial = judge.evaluate(step, move)
            if trial.judged_by_gradient and step.predicted_decrease <= judge.noise(state):
                break
            if not trial.judged_by_gradient and trial.ratio >= 0.1 and judge.differentiate(trial):
                return trial
            length *= 0.4
    if mode.multiplier > _CLEARLY_NEGATIVE * scale and not sign:
        raise Stop(Status.NO_PROGRESS, "the Hessian has negative curvature, but f does not fall along it")
    return None
