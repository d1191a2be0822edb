"""The step that a limited-memory matrix recommends in a box. It takes no product with the Hessian."""

import math

import numpy as np

from ...arrays import Vector
from ...linalg.domain import Face, Mask
from ...linalg.secants import Secants
from ...linalg.space import VectorSpace
from ...preconditioners.base import Preconditioner
from ...preconditioners.secant import inverse_on

_MOST_FACES, _MOST_HALVINGS = 3, 30
_ENOUGH = 0.5  # of the decrease on the first face


def secant_step(
    secants: Secants, first: Preconditioner | None, x: Vector, gradient: Vector, face: Face,
    limits: tuple[Vector, Vector] | None, turn: int,
) -> tuple[Vector, float]:  # fmt: skip
    """The step and the model's decrease. If it comes from the `first` inverse, it may exceed the limits.

    Beside bounds that hold, a preconditioner for the whole space misjudges some directions badly, and the
    diagonal misjudges others. So they take turns, and each teaches the pairs what the other lacks.
    """
    space = secants.space
    if limits and (first is None or (turn % 2 and space.count((limits[0] == 0) != (limits[1] == 0)))):
        return _in_box(secants, space, gradient, *limits, face.held)
    step = -inverse_on(face, x, secants, first)(gradient)
    return step, -0.5 * space.dot(gradient, step)


def _in_box(
    secants: Secants, space: VectorSpace, gradient: Vector, lower: Vector, upper: Vector, held: Mask | None
) -> tuple[Vector, float]:
    secants.hold(held)
    step = np.clip(wanted := -secants.solve(gradient), lower, upper)
    first, most = wanted, -0.5 * space.dot(gradient, wanted)
    if not space.count(step != wanted) or not 0 < most < math.inf:
        return step, most

    def look_at(step: Vector) -> tuple[Vector, float]:
        image = secants.product(step)
        _, slope, curvature = space.dots(step, gradient, image)
        return gradient + image, -slope - 0.5 * curvature

    best = step, -math.inf
    for faces in range(1, _MOST_FACES + 1):  # the primal-dual active-set method
        slopes, decrease = look_at(step)
        best = (step, decrease) if decrease > best[1] else best
        if best[1] >= _ENOUGH * most or faces == _MOST_FACES or not space.count(step != wanted):
            break
        pressed = ((step <= lower) & (slopes > 0)) | ((step >= upper) & (slopes < 0)) | (lower == upper)
        secants.hold(pressed | (step != wanted))
        step = np.clip(wanted := step - secants.solve(slopes), lower, upper)
    for halvings in range(1, _MOST_HALVINGS):  # near its start, the projected path leads down
        if best[1] > 0:
            break
        best = (step := np.clip(0.5**halvings * first, lower, upper)), look_at(step)[1]
    return best
