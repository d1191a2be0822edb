"""The search back along a step that bounds have bent."""

import math
from dataclasses import replace

import numpy as np

from ...linalg.domain import Box
from ...state import State
from ...subspaces.base import Solution
from ..fds import MOST_TRIALS
from ..trials import Judge, Stalled, Trial
from .quadratic import Point, Quadratic

_LEAST_RATIO = 1e-4
SHORT_OF_BOUND = 0.99
_BARRIER = 2.0  # times the change of slope that an entry's own curvature explains


def backtrack(
    state: State, box: Box, solution: Solution, quadratic: Quadratic, point: Point, judge: Judge
) -> tuple[Trial, Point, int]:
    """The accepted trial, its point and the contractions. `solution`, scaled, stands in for each step."""
    space, contractions = quadratic.space, 0
    for _ in range(MOST_TRIALS):
        if not (decrease := point.decrease()) > 0:
            break
        lands = space.count(box.touching(box.advance(state.x, point.step)) & (point.step != 0)) > 0
        like = solution.scaled(math.sqrt(decrease / solution.predicted_decrease))
        trial = judge.evaluate(like, point.step, lands and not contractions)
        if trial.ratio >= _LEAST_RATIO and judge.differentiate(trial):
            if not lands or (shy := _off_barriers(state, box, point, quadratic, trial)) is None:
                return trial, point, contractions
            point = shy
        elif lands and trial.decrease == -math.inf:  # f may be undefined on the bound itself
            point = quadratic.scaled(point, SHORT_OF_BOUND)
        else:
            contractions += 1
            point = quadratic.scaled(
                point, replace(trial, solution=replace(like, slope=point.slope)).best_cut
            )
            # A step that gains by negative curvature has parts that gain little.
            point = max(point, quadratic.cauchy(math.sqrt(point.square)), key=Point.decrease)
    raise Stalled("no step inside the bounds lowers f as the gradient predicts")


@np.errstate(over="ignore")
def _off_barriers(state: State, box: Box, point: Point, quadratic: Quadratic, trial: Trial) -> Point | None:
    """The step stopped short of bounds at which f has turned steeply up, as x log x does near zero."""
    assert trial.gradient is not None
    space, rises = quadratic.space, np.sign(point.step) * trial.gradient
    turned = box.touching(trial.x) & (trial.x != state.x) & (rises > np.abs(state.gradient))
    if not space.count(turned):
        return None
    turned &= rises > _BARRIER * quadratic.systems.diagonal * np.abs(point.step)
    return quadratic.at(np.where(turned, SHORT_OF_BOUND, 1.0) * point.step) if space.count(turned) else None
