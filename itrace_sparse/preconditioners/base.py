"""The protocol of all preconditioners, and when one is worth building again."""

import math
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Face
from ..linalg.space import VectorSpace
from ..linalg.stopwatch import Task, timed
from ..state import Saved, Section

_MULTIPLIER_WINDOW = 10.0


class Preconditioner(Saved, ABC):
    """One solve's preconditioner.

    A stale one is rebuilt once its surplus applications have cost as much as a rebuild, which at worst
    doubles the time. The rule counts applications and never reads the clock, so runs are repeatable.
    """

    SAVED: ClassVar = {"multiplier": "multiplier", "surplus": "surplus", "stiffening": "_built_stiffening"}
    role = "preconditioner"
    name = "user"  # as the result reports it
    accuracy = 1.0  # the largest relative residual of a subproblem that is worth the price of a step
    precision = 0.0  # to which it magnifies the rounding of products, relative to the curvature that it sees
    expected_applications = 4  # at each point, even when fresh
    active = True  # if not, it stands for the identity
    couples = True  # if not, it is the inverse of its `diagonal`, and changes only with the edition
    follows_x = False
    follows_multiplier = False
    rescales = False  # whether a review that succeeds has changed the norm of steps beyond comparison
    build_cost = 0  # in applications
    work = 0.0  # of an application, in entries of a sparse product, where it is far more than a vector's
    stiffest = 0.0  # the most that a build can add to the diagonal, as a multiple of it

    def __init__(self, space: VectorSpace) -> None:
        self.space = space
        self.point: Vector | None = None  # where it was built
        self.multiplier = 0.0
        self.surplus = 0
        self._visited: Vector | None = None
        self._applications = 0  # at the point visited
        self.stiffening: Vector | None = None  # that the next build adds to the diagonal, as a multiple of it
        self._built_stiffening: Vector | None = None
        self._relative: Vector | None = None  # all that is to be added
        self._damping: Vector | None = None
        self._outdated = False

    @property
    def built(self) -> bool:
        return self.point is not None

    @property
    def fits(self) -> bool:
        """Whether it is built, for the present stiffening."""
        return self.built and not self._outdated

    def diagonal(self) -> Vector | None:
        """The positive diagonal of the matrix that it was built on, if it has one."""
        return None

    def hold(self, face: Face) -> None:
        """Stand for H on this face."""
        if not (face.held is None and self._relative is None and self._built_stiffening is None):
            self.stiffen(None if face.held is None else np.where(face.held, np.inf, 0.0))

    def stiffen(self, added: Vector | None, diagonal: Any = 1.0) -> None:
        """Stand for H + diag(added), where inf holds an entry. `diagonal` is H's, roughly.

        What a build cannot take up is made good by scaling on both sides.
        """
        self._relative = None if added is None else added / diagonal
        wanted = (
            None if self._relative is None or not self.stiffest else np.minimum(self._relative, self.stiffest)
        )
        self.stiffening, built = wanted, self._built_stiffening
        if self._takes_up_stiffening():
            self._built_stiffening, self._outdated = wanted, False
        elif wanted is None or built is None:
            self._outdated = wanted is not built
        else:
            self._outdated = not self._serves_for(built, wanted)
        self._damping = None

    def _takes_up_stiffening(self) -> bool:
        """Turn to the new `stiffening` without a build, if that can be done."""
        return False

    def _serves_for(self, built: Vector, wanted: Vector) -> bool:
        return self.space.everywhere(np.array_equal(wanted, built))

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        if x is not self._visited:
            self._visited, self._applications = x, 0
        if not self.fits:
            return True
        low, high = sorted((multiplier, self.multiplier))
        shifted = self.follows_multiplier and high > _MULTIPLIER_WINDOW * low
        return (shifted or (self.follows_x and x is not self.point)) and self.surplus >= self.build_cost

    def wants_fresh_start(self, x: Vector, multiplier: float) -> bool:
        """Like `wants_rebuild`, for the first vector of a subspace that allows a rebuild at any."""
        return self.wants_rebuild(x, multiplier)

    def refine(self, iteration: int, stuck: bool) -> bool:
        """Turn to a better norm of steps, if the run so far calls for one."""
        return False

    def review(self, steps: int, reduction: float) -> bool:
        """Hear that a solve's residual has fallen so far in so many steps. True if it should begin again."""
        return False

    def close(self) -> None:
        """The solve has ended."""
        return

    @timed(Task.SET_UP)
    def rebuild(self, x: Vector, multiplier: float) -> None:
        with self.space.together():
            self._build(x, multiplier)
        self.point, self.multiplier, self.surplus = x, multiplier, 0
        self._built_stiffening, self._outdated = self.stiffening, False
        self._damping = None

    def snapshot(self) -> Section:
        if self.point is None:
            return {}
        return super().snapshot() | ({"point": self.point} if self.follows_x else {})

    def build_again(self, x: Vector, saved: Section) -> None:
        """x is the saved point, at which the problem has been evaluated, or without one any vector."""
        self.restore(saved)
        self.stiffening, surplus = self._built_stiffening, self.surplus
        self.rebuild(x, self.multiplier)
        self.surplus = surplus

    @timed(Task.APPLYING)
    def apply(self, residual: Vector, out: Vector) -> None:
        self._applications += 1
        self.surplus += self._applications > self.expected_applications
        if self._relative is None:
            return self._apply(residual, out)
        if self._damping is None:
            built = 0.0 if self._built_stiffening is None else self._built_stiffening
            self._damping = np.sqrt((1 + built) / (1 + self._relative))
        self._apply(self._damping * residual, out)
        self.space.multiply(out, self._damping, out)

    @abstractmethod
    def _build(self, x: Vector, multiplier: float) -> None: ...

    @abstractmethod
    def _apply(self, residual: Vector, out: Vector) -> None: ...


def rate_of(steps: int, reduction: float) -> float:
    """The natural logarithm of the factor by which each step has cut a residual."""
    return -math.log(min(max(reduction, 1e-300), 0.999)) / steps
