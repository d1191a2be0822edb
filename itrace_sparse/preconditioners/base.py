"""The protocol of all preconditioners, and when one is worth building again."""

from abc import ABC, abstractmethod
from typing import Any

from ..arrays import Vector
from ..linalg.space import VectorSpace
from ..state import State

_MULTIPLIER_WINDOW = 10.0


class Reconsider(Exception):
    """Abandons a subproblem, whose preconditioner has changed. The iteration begins again."""

    def __init__(self, new_norm: bool) -> None:
        self.new_norm = new_norm


class Preconditioner(ABC):
    """One solve's preconditioner.

    A stale one is rebuilt once its surplus applications have cost as much as a rebuild, which at worst
    doubles the time. The rule counts applications and never reads the clock, so runs are repeatable.
    """

    role = "preconditioner"
    name = "user"  # as the result reports it
    accuracy = 1.0  # the largest relative residual of a subproblem that is worth the price of a step
    precision = 0.0  # to which it magnifies the rounding of products, relative to the curvature that it sees
    expected_applications = 4  # at each point, even when fresh
    active = True  # if not, it stands for the identity
    follows_x = False
    follows_multiplier = False
    build_cost = 0  # in applications

    def __init__(self, space: VectorSpace) -> None:
        self.space = space
        self.point: Vector | None = None  # where it was built
        self.multiplier = 0.0
        self.surplus = 0
        self._visited: Vector | None = None
        self._applications = 0  # at the point visited

    @property
    def built(self) -> bool:
        return self.point is not None

    def wants_rebuild(self, x: Vector, multiplier: float) -> bool:
        if x is not self._visited:
            self._visited, self._applications = x, 0
        if not self.built:
            return True
        low, high = sorted((multiplier, self.multiplier))
        shifted = self.follows_multiplier and high > _MULTIPLIER_WINDOW * low
        return (shifted or (self.follows_x and x is not self.point)) and self.surplus >= self.build_cost

    def sharpen(self, state: State, stuck: bool) -> bool:
        """Turn to a better norm of steps, if the run so far calls for one."""
        return False

    def review(self, steps: int, reduction: float) -> None:
        """Hear that a subproblem's residual has fallen so far in so many steps. May raise `Reconsider`."""
        return

    def close(self) -> None:
        """The solve has ended."""
        return

    def rebuild(self, x: Vector, multiplier: float) -> None:
        with self.space.together():
            self._build(x, multiplier)
        self.point, self.multiplier, self.surplus = x, multiplier, 0

    def snapshot(self) -> dict[str, Any]:
        """What `restore` needs to build the same operator again."""
        if self.point is None:
            return {}
        point = {"point": self.point} if self.follows_x else {}
        return {"multiplier": self.multiplier, "surplus": self.surplus} | point

    def restore(self, x: Vector, saved: dict[str, Any]) -> None:
        """x is the saved point, at which the problem has been evaluated, or without one any vector."""
        self.rebuild(x, saved["multiplier"])
        self.surplus = saved["surplus"]

    def apply(self, residual: Vector, out: Vector) -> None:
        self._applications += 1
        self.surplus += self._applications > self.expected_applications
        self._apply(residual, out)

    @abstractmethod
    def _build(self, x: Vector, multiplier: float) -> None: ...

    @abstractmethod
    def _apply(self, residual: Vector, out: Vector) -> None: ...


class Choice:
    """Which preconditioner a run uses. This one never changes its mind."""

    def __init__(self, preconditioner: Preconditioner | None) -> None:
        self.current = preconditioner

    @property
    def given(self) -> bool:
        """Whether the user asked for one, as a checkpoint remembers."""
        return self.current is not None

    @property
    def name(self) -> str:
        return self.current.name if self.current and self.current.active else "none"

    def sharpen(self, state: State, stuck: bool) -> bool:
        return self.current is not None and self.current.sharpen(state, stuck)

    def review(self, steps: int, reduction: float) -> None:
        if self.current:
            self.current.review(steps, reduction)

    def snapshot(self) -> dict[str, Any]:
        return self.current.snapshot() if self.current else {}

    def restore(self, x: Vector, saved: dict[str, Any]) -> None:
        if self.current:
            self.current.restore(x, saved)

    def close(self) -> None:
        if self.current:
            self.current.close()
