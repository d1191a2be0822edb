"""The slopes of residuals along a direction, from differences, with an error for each row."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Vector
from ...linalg.domain import Domain
from ...linalg.space import VectorSpace
from ...objectives.residual_function import ResidualFunction
from ...status import EvaluationError
from .findings import NEGLIGIBLE, STEPS, inside

MARGIN = 10.0  # over an estimate of error
VAGUE = 1e-2  # a relative error of differences with which they confirm nothing
# In a whole ratio, residuals with few digits would give equal differences at several steps.
_UNEVEN_STEPS = tuple(STEPS[0] * math.exp(-1.6 * k) for k in range(len(STEPS)))
_NOISY_STEPS = 5  # the shortest, which show nothing but noise


class Slopes(NamedTuple):
    """Of each residual along one direction."""

    values: Vector
    errors: Vector
    steps: Vector
    sizes: Vector  # to which errors are relative

    def refute(self, claimed: Any) -> Any:
        return np.abs(self.values - claimed) > MARGIN * self.errors + NEGLIGIBLE * self.sizes


class Residuals:
    """The user's function near x, which is moved off the bounds so that it has `room` either way."""

    def __init__(self, fun: Callable[[Any], Any], x: Vector, box: Domain, space: VectorSpace) -> None:
        self.function, self.space = ResidualFunction(fun, space, box), space
        self.x, self.room = inside(x, box)
        try:
            self.here = self.function(self.x)
        except EvaluationError as error:
            raise ValueError(f"At x, fun raised {error!r}. Choose another point.") from error
        if not np.isfinite(self.here).all():
            raise ValueError("At x, fun is not finite. Choose another point.")
        self.shape = (self.here.size, x.size)

    def __call__(self, x: Vector) -> Vector:
        """NaN where they cannot be evaluated."""
        try:
            return self.function(x)
        except EvaluationError:
            return np.full(self.here.size, math.nan)

    def difference(self, direction: Vector, step: float) -> Vector:
        return (self(self.x + step * direction) - self(self.x - step * direction)) / (2 * step)

    def slopes(self, direction: Vector, claimed: Any, sizes: Any, terms: Any) -> Slopes:
        """Shorten central differences until each row agrees with the claim or settles.

        `sizes` is how large each row's slope may be expected to be, and `terms` how large its terms are.
        """
        moved = np.abs(direction[direction != 0])
        room = np.broadcast_to(self.room, self.x.shape)[direction != 0]
        # Tiny entries of x say nothing about the scale on which the residuals vary.
        longer = min(1 / moved.max(), (room / moved).min() / STEPS[0]) if moved.size else 1.0
        steps = [longer * step for step in _UNEVEN_STEPS if longer * step > 2 * STEPS[0]] + [*_UNEVEN_STEPS]
        rounding = self.function.precision * (np.abs(self.here) + terms)
        found, is_open = Slopes(*np.zeros((4, self.here.size))), np.ones(self.here.size, bool)
        ladder: list[Vector] = []
        for step in steps:
            ahead, behind = self(self.x + step * direction), self(self.x - step * direction)
            ladder.append(slope := (ahead - behind) / (2 * step))
            size = np.maximum(sizes, np.abs(slope))
            spread = np.ptp(ladder[-3:], axis=0) if len(ladder) > 2 else np.inf
            miss = np.abs(slope - claimed)
            # Noise may settle by chance, so a narrow miss has to see all the steps.
            error = np.fmin(miss, np.where((slope != 0) & (miss > VAGUE * size), spread, np.inf))
            error += rounding / step
            unmoved = (ahead == self.here) & (behind == self.here) & (claimed == 0) & (step == steps[0])
            done = is_open & np.isfinite(slope) & ((error <= NEGLIGIBLE * size) | unmoved)
            for whole, part in zip(found, (slope, np.where(unmoved, 0.0, error), step, size), strict=True):
                np.copyto(whole, part, where=done)
            if not (is_open := is_open & ~done).any():
                return found
        rest = _best_of(np.array([slope[is_open] for slope in ladder]), np.array(steps), rounding[is_open])
        for whole, part in zip(found, rest, strict=True):
            whole[is_open] = part
        return found._replace(sizes=np.fmax(found.sizes, sizes))


def _best_of(ladder: Any, steps: Vector, rounding: Vector) -> Slopes:
    """From a row of differences for each step, the best that no shorter step contradicts."""
    gaps = np.abs(np.diff(ladder, axis=0))
    # Residuals with few digits cease to change at all, and the last change shows how few.
    telling = (ladder[1:] == 0) | (np.arange(len(gaps), 0, -1) <= _NOISY_STEPS)[:, np.newaxis]
    noise = np.fmax(rounding, np.fmax.reduce(np.where(telling, gaps * steps[:-1, np.newaxis], 0.0)))
    values, errors, best = np.zeros(noise.size), np.full(noise.size, np.inf), np.zeros(noise.size)
    for k in reversed(range(len(gaps))):
        error = gaps[k] + noise / steps[k]
        better = (error < errors) & (np.abs(ladder[k] - values) <= MARGIN * errors)
        values[better], errors[better], best[better] = ladder[k, better], error[better], steps[k]
    # Where a slope vanishes, its error is measured against what the longest step saw.
    vanishes = np.abs(values) <= MARGIN * errors
    seen = np.fmax(np.abs(ladder[0]), np.where(noise <= MARGIN * rounding, errors / VAGUE, 0.0))
    return Slopes(values, errors, best, np.where(vanishes, seen, np.abs(values)))


def only(columns: Any, u: Vector) -> Vector:
    part = np.zeros(u.size)
    part[columns] = u[columns]
    return part
