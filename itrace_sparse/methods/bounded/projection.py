"""A projected quasi-Newton method on the model. It may change the active set with every product."""

import math
from collections import deque

from ...arrays import Vector
from ...linalg.domain import Mask
from .quadratic import Point, Quadratic

_MEMORY = 8
_STEPS_PER_DIGIT = 30  # of the error. A slower run is given up.
_MOST_STEPS = 200


def project(model: Quadratic, point: Point, first_error: float, target: float) -> tuple[Point, float]:
    """A lower point and its error, which is the target unless convergence was slow."""
    pairs: deque[tuple[Vector, Vector]] = deque(maxlen=_MEMORY)
    space, least = model.space, math.inf
    error = model.error(point.step, slopes := model.slopes(point))
    for count in range(_MOST_STEPS):
        least = min(least, error)
        if error <= target or least > first_error * 10 ** (1 - count / _STEPS_PER_DIGIT):
            break
        end = model.clip(point.step + _direction(model, pairs, ~model.blocked(point.step, slopes), slopes))
        if not space.dot(slopes, move := end - point.step) < 0:
            if not pairs:
                break
            pairs.clear()
            continue
        change = model.slopes(ahead := model.at(end)) - slopes
        _, slope, curvature = space.dots(move, slopes, change)
        if not curvature > 0:  # the other methods can raise the shift
            return ahead, model.error(end, slopes + change)
        share = -slope / curvature
        if share > 1 and space.count(model.clip(far := point.step + share * move) != far):
            share = 1.0
        point = model.between(point, ahead, share)
        pairs.append((move, change))
        error = model.error(point.step, slopes := model.slopes(point))
    return point, error


def _direction(model: Quadratic, pairs: deque[tuple[Vector, Vector]], free: Mask, slopes: Vector) -> Vector:
    """The two-loop recursion of L-BFGS, on the free entries."""
    space, direction, terms = model.space, free * -slopes, []
    for move, change in reversed(pairs):
        move, change = free * move, free * change
        _, curvature, along = space.dots(move, change, direction)
        if curvature > 0:
            direction -= along / curvature * change
            terms.append((move, change, curvature, along))
    direction /= (diagonal := model.systems.diagonal + model.shift * model.systems.weights)
    if terms:
        _, change, curvature, _ = terms[0]
        direction *= curvature / space.dot(change, change / diagonal)
    for move, change, curvature, along in reversed(terms):
        direction += (along - space.dot(change, direction)) / curvature * move
    return direction
