"""Looking for negative curvature at a stationary point, and leaving along it."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

from ..arrays import EPS, Vector
from ..linalg.box import Box
from ..objectives.noise import noise_in_f
from ..objectives.oracle import Oracle
from ..state import State
from ..status import Status, Stop
from ..subspaces.base import Solution, Subspace
from .trials import Judge, Stalled, Trial

# Relative to ‖T‖: curvature too slight to follow, to search further for, and to be ignored.
_ROUNDING, _FLAT, _CLEARLY_NEGATIVE = 100 * EPS, 1e-9, 1e-4
# A random vector has less than this share of its usual weight on an eigenvector once in a thousand times.
_UNLUCKY = 1e-3
_MOST_TRIALS, _MOST_NARROWINGS = 100, 8


class SaddleSearch:
    min_curvature = math.nan  # at the iterate, once it has been searched

    def way_out(
        self, state: State, subspace: Subspace, oracle: Oracle, take_face: Callable[[State], Any] | None
    ) -> Trial | None:
        space, box = oracle.space, oracle.space.box
        oracle.make_exact()
        for narrowings in range(_MOST_NARROWINGS + 1):
            if not space.norm(start := box.on_face(space.random(state.iteration))):
                self.min_curvature = math.inf
                break
            mode = _lowest_curvature(state, subspace, oracle, start)
            self.min_curvature = -mode.multiplier
            if not (take_face and isinstance(box, Box) and space.count(start[box.touching(state.x)])):
                return _descend(state, subspace, oracle, mode)
            # Bounds with no multiplier may bar either way. If they bar both, some are held as well.
            for sign in (1.0, -1.0):
                if trial := _descend(state, subspace, oracle, mode, sign):
                    return trial
            if mode.multiplier <= 0:
                break
            direction, touching = subspace.lift(mode), box.touching(state.x)
            ways = [box.blocked(state.x, sign * direction) & (direction != 0) for sign in (1, -1)]
            barred = min(ways, key=lambda way: space.norm(way * direction))
            if narrowings + 1 == _MOST_NARROWINGS or not box.pin(barred):
                box.pin(touching)
            take_face(state)
        return None

    def leave(self, state: State, trial: Trial) -> dict[str, float]:
        """Forget the scales found on the way to the saddle. Returns the step's row in the history."""
        state.forget_scales()
        self.min_curvature = math.nan
        return {"step_norm": trial.solution.norm, "multiplier": trial.solution.multiplier, "contractions": 0}


def _lowest_curvature(state: State, subspace: Subspace, oracle: Oracle, start: Vector) -> Solution:
    """The lowest Ritz vector, from a seeded start: clearly downhill, or converged."""
    space = oracle.space
    subspace.start_without_gradient(state.x, start)
    while True:  # the subspace is exhausted after a bounded number of steps
        mode = subspace.lowest_mode()
        flat = _FLAT * subspace.hessian_norm()
        # An eigenvalue below zero, hidden behind a positive Ritz value, would leave a larger residual.
        share = 0.3 if mode.multiplier > flat else _UNLUCKY / math.sqrt(space.dimension)
        if subspace.exhausted or subspace.residual(mode).norm <= max(share * abs(mode.multiplier), flat):
            return mode
        subspace.grow(mode)


def _descend(
    state: State, subspace: Subspace, oracle: Oracle, mode: Solution, sign: float = 0.0
) -> Trial | None:
    """A step along `mode` that lowers f, or None where its curvature is not truly negative."""
    space, scale = oracle.space, subspace.hessian_norm()
    if mode.multiplier <= _ROUNDING * scale:
        return None
    direction = subspace.lift(mode)
    slope = space.dot(state.gradient, direction)
    # Without a gradient there is no natural length. Take that of x, or one at which f changes visibly.
    length = (space.norm(state.x) or 1.0) / space.norm(direction)
    length = math.copysign(max(length, math.sqrt(1e-4 * abs(state.value) / mode.multiplier)), sign or -slope)
    judge = Judge(oracle, subspace, state)
    with contextlib.suppress(Stalled):
        for _ in range(_MOST_TRIALS):
            step = Solution(length * mode.coefficients, mode.multiplier, abs(length), length * slope)
            move = length * direction
            if not space.box.contains(state.x + move):  # what is left of the step need only gain its share
                move = space.box.clip(state.x + move) - state.x
                step.norm *= space.norm(move) / space.norm(length * direction)
                step.slope = min(space.dot(state.gradient, move), 0.0)
            trial = judge.evaluate(step, move)
            if trial.judged_by_gradient and step.predicted_decrease <= noise_in_f(oracle, state):
                break
            if not trial.judged_by_gradient and trial.ratio >= 0.1 and judge.differentiate(trial):
                return trial
            length *= 0.4
    if mode.multiplier > _CLEARLY_NEGATIVE * scale and not sign:
        raise Stop(Status.NO_PROGRESS, "the Hessian has negative curvature, but f does not fall along it")
    return None
