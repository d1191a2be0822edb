"""Where x may lie: all of space, or a box. Both are immutable, and so is the face that a step moves on."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..arrays import EPS, Vector

Mask: TypeAlias = NDArray[np.bool_]

# Stands for an infinite slope against a bound, as that of √x at zero, so that sums with it stay finite.
WALL = 1e100


class Face(NamedTuple):
    """The entries that a step leaves alone. None stands for no entry on any rank."""

    held: Mask | None = None  # by the step on the face
    pinned: Any = np.False_  # also by a step that looks for another face

    def restrict(self, u: Vector) -> Vector:
        return u if self.held is None else np.where(self.held, 0.0, u)

    def pinning(self, entries: Mask) -> "Face":
        """A narrower face. Some rank must have an entry."""
        return Face(entries if self.held is None else self.held | entries, self.pinned | entries)


WHOLE_SPACE = Face()


class Domain:
    """All of space. Every method leaves its argument as it is, so that a run without bounds pays nothing."""

    bounded = False
    fixed: Any = np.False_

    def face(self, x: Vector, gradient: Vector) -> Face:
        """That of the bounds which the gradient presses against."""
        return WHOLE_SPACE

    def touching(self, x: Vector) -> Mask:
        return np.zeros(x.size, bool)

    def walled(self, x: Vector, gradient: Vector) -> Vector:
        """The gradient, with `WALL` for what is infinite and presses against a bound."""
        return gradient

    def unblocked(self, x: Vector, gradient: Vector) -> Vector:
        """The gradient, without the entries that only press against a bound."""
        return gradient

    def projected(self, x: Vector, gradient: Vector) -> Vector:
        """x − clip(x − gradient)."""
        return gradient

    def limits(self, x: Vector, pinned: Any) -> tuple[Vector, Vector] | None:
        """The least and the largest step from x."""
        return None

    def clip(self, x: Vector) -> Vector:
        return x

    def contains(self, x: Vector) -> bool:
        return True

    def advance(self, x: Vector, step: Vector) -> Vector:
        """Where a step ends. What reaches a bound lies exactly on it."""
        return x + step

    def beside(self, x: Vector, gradient: Vector, move: Vector) -> Vector:
        """A probe that leaves blocked entries alone, for a move whose signs do not matter."""
        return x + move

    def both_ways(self, x: Vector, move: Vector, times: float = 1.0) -> Vector:
        """The entries of the move that have room on both sides, so many times over."""
        return move

    def straddle(self, x: Vector, move: Vector) -> tuple[Vector, Vector]:
        """Two points beside x, the first ahead of the second by the move, as far as the box is that wide."""
        return x + move, x


class Box(Domain):
    bounded = True

    def __init__(self, lower: Vector, upper: Vector, space: Any) -> None:
        self.lower, self.upper, self._space = lower, upper, space
        self.fixed = lower == upper

    def face(self, x: Vector, gradient: Vector) -> Face:
        blocked = self.blocked(x, gradient)
        pinned = self.fixed | (blocked & (np.abs(gradient) == WALL))
        return Face(None if self._space.everywhere(not blocked.any()) else blocked, pinned)

    def walled(self, x: Vector, gradient: Vector) -> Vector:
        if not (infinite := np.isinf(gradient)).any():
            return gradient
        return np.where(infinite & self.blocked(x, gradient), np.copysign(WALL, gradient), gradient)

    def touching(self, x: Vector) -> Mask:
        return (x <= self.lower) | (x >= self.upper)

    def blocked(self, x: Vector, gradient: Vector) -> Mask:
        return ((x <= self.lower) & (gradient > 0)) | ((x >= self.upper) & (gradient < 0)) | self.fixed

    def active_mask(self, x: Vector, gradient: Vector) -> Any:
        """−1 on a lower bound and 1 on an upper. A fixed entry is on the one that it presses against."""
        above = (x >= self.upper) & ~(self.fixed & ~(gradient < 0))
        return np.where(above, 1, -(x <= self.lower).astype(int))

    def unblocked(self, x: Vector, gradient: Vector) -> Vector:
        return np.where(self.blocked(x, gradient), 0.0, gradient)

    def projected(self, x: Vector, gradient: Vector) -> Vector:
        return np.clip(gradient, x - self.upper, x - self.lower)  # a large x does not round it away

    def limits(self, x: Vector, pinned: Any) -> tuple[Vector, Vector]:
        lower, upper = self.lower - x, self.upper - x
        if np.any(pinned):
            lower[pinned] = upper[pinned] = 0.0
        return lower, upper

    def clip(self, x: Vector) -> Vector:
        return np.clip(x, self.lower, self.upper)

    def outside(self, x: Vector) -> Mask:
        return (x < self.lower) | (x > self.upper)

    def contains(self, x: Vector) -> bool:
        return self._space.everywhere(not self.outside(x).any())

    def advance(self, x: Vector, step: Vector) -> Vector:
        end, rounding = x + step, 2 * EPS * np.abs(step)
        np.copyto(end, self.lower, where=(step < 0) & (end <= self.lower + rounding))
        np.copyto(end, self.upper, where=(step > 0) & (end >= self.upper - rounding))
        return end

    def beside(self, x: Vector, gradient: Vector, move: Vector) -> Vector:
        return self.clip(x + self.inward(x, np.where(self.blocked(x, gradient), 0.0, move)))

    def both_ways(self, x: Vector, move: Vector, times: float = 1.0) -> Vector:
        return np.where(times * np.abs(move) <= np.minimum(x - self.lower, self.upper - x), move, 0.0)

    def inward(self, x: Vector, move: Vector) -> Vector:
        """The move, turned round in the entries that would leave and have more room behind."""
        above, below = self.upper - x, x - self.lower
        ahead, behind = np.where(move > 0, above, below), np.where(move > 0, below, above)
        return np.where((np.abs(move) > ahead) & (behind > ahead), -move, move)

    def straddle(self, x: Vector, move: Vector) -> tuple[Vector, Vector]:
        ahead = self.clip(end := x + move)
        return ahead, self.clip(x - (end - ahead))

    def off_bounds(self, x: Vector, entries: Mask, share: float) -> Vector:
        """x with these entries moved inside, by a share of their size or of the width."""
        lengths = share * np.minimum(self.upper - self.lower, np.maximum(np.abs(x), 1.0))
        return self.clip(x + np.where(entries, np.where(x <= self.lower, lengths, -lengths), 0.0))
