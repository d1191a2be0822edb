"""The quadratic model in the box, with a shift in place of the trust region."""

import math
from typing import NamedTuple

import numpy as np

from ...arrays import EPS, Vector
from ...linalg.domain import Box, Mask
from .systems import Indefinite, Systems

_MOST_SHIFTS = _MOST_CUTS = 30


class Point(NamedTuple):
    """A step s inside the box."""

    step: Vector
    gradient: Vector  # g + H s
    slope: float  # gᵀs
    curvature: float  # sᵀH s
    square: float  # sᵀW s

    def decrease(self, share: float = 1.0, shift: float = 0.0) -> float:
        return -share * (self.slope + 0.5 * share * (self.curvature + shift * self.square))

    def best_share(self, shift: float) -> float:
        bend = self.curvature + shift * self.square
        return max(-self.slope / bend, 0.0) if -self.slope < 0.6 * bend and bend > 0 else 1.0


class Quadratic:
    """gᵀs + ½ sᵀ(H + shift W) s, for lower ≤ s ≤ upper."""

    def __init__(self, systems: Systems, box: Box, pinned: Mask, x: Vector, gradient: Vector) -> None:
        self.systems, self.space, self.gradient, self.pinned = systems, systems.space, gradient, pinned
        self.lower, self.upper = box.limits(x, pinned)
        self.shift = self.least_shift = 0.0

    def clip(self, step: Vector) -> Vector:
        return np.clip(step, self.lower, self.upper)

    def at(self, step: Vector) -> Point:
        space = self.space
        image = self.systems.product(step) if space.norm(step) else step
        _, slope, curvature = space.dots(step, self.gradient, image)
        return Point(step, self.gradient + image, slope, curvature, self.square(step))

    def scaled(self, point: Point, share: float) -> Point:
        if share == 1:
            return point
        gradient = self.gradient + share * (point.gradient - self.gradient)
        square = share * share
        sums = (share * point.slope, square * point.curvature, square * point.square)
        return Point(share * point.step, gradient, *sums)

    def moved(self, start: Point, share: float, move: Vector, image: Vector) -> Point:
        """By a share of a move, whose product is `image`. What reaches a bound lies exactly on it."""
        step, slack = start.step + share * move, (4 * EPS) * (np.abs(start.step) + share * np.abs(move))
        np.copyto(step, self.lower, where=(move < 0) & (step <= self.lower + slack))
        np.copyto(step, self.upper, where=(move > 0) & (step >= self.upper - slack))
        change = start.gradient - self.gradient + share * image
        _, slope, curvature = self.space.dots(step, self.gradient, change)
        return Point(step, start.gradient + share * image, slope, curvature, self.square(step))

    def downhill(self, step: Vector, slopes: Vector) -> Vector:
        """A move down the projected gradient, of about the length that curvature allows."""
        return np.where(self.blocked(step, slopes), 0.0, -slopes) / self.systems.diagonal

    def square(self, step: Vector) -> float:
        return self.space.dot(step, self.systems.weights * step)

    def cauchy(self, radius: float) -> Point:
        """Cauchy's step: along the projected gradient, within the radius, to where curvature tells."""
        downhill = self.downhill(self.space.zeros(), self.gradient)
        length = min(radius / math.sqrt(self.square(downhill) or 1.0), 1.0)
        for _ in range(_MOST_CUTS):
            point = self.at(self.clip(length * downhill))
            if (share := point.best_share(0.0)) > 0.5:
                break
            length *= share
        return self.scaled(point, share)

    def slopes(self, point: Point) -> Vector:
        return (
            point.gradient + (self.shift * self.systems.weights) * point.step
            if self.shift
            else point.gradient
        )

    def blocked(self, step: Vector, slopes: Vector) -> Mask:
        return ((step <= self.lower) & (slopes > 0)) | ((step >= self.upper) & (slopes < 0)) | self.pinned

    def error(self, step: Vector, slopes: Vector, by_weights: bool = False) -> float:
        """How far the first-order conditions are from holding. The diagonal may cost a product."""
        scales = self.systems.weights if by_weights else self.systems.diagonal
        return self.space.norm(np.where(self.blocked(step, slopes), 0.0, slopes) / np.sqrt(scales))

    def newton(self, point: Point, added: Vector, force: Vector | float, accuracy: float) -> Vector:
        """The Newton step, with terms of this curvature and slope added. It may raise the shift."""
        for _ in range(_MOST_SHIFTS):
            try:
                total = added + self.shift * self.systems.weights if self.shift else added
                step = self.systems.solve(total, -(self.slopes(point) + force), accuracy)
                if math.isfinite(self.space.norm(step)):
                    return step
                lacking = 0.0
            except Indefinite as met:
                lacking = met.shift
            self.shift = max(2 * self.shift, self.shift + 2 * lacking, self.least_shift)
        return self.space.zeros()
