"""The protocol of all preconditioners, and when one is worth building again."""

from abc import ABC, abstractmethod
from typing import Any

from ..arrays import Vector
from ..linalg.space import VectorSpace
from ..state import State

_MULTIPLIER_WINDOW = 10.0
# Even a fresh preconditioner is applied a few times at each point.
_EXPECTED_APPLICATIONS = 4


class Preconditioner(ABC):
    """One solve's preconditioner.

    A stale one is rebuilt once its surplus applications have cost as much as a rebuild, which at worst
    doubles the time. The rule counts applications and never reads the clock, so runs are repeatable.
    """

    role = "preconditioner"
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
        self.surplus += self._applications > _EXPECTED_APPLICATIONS
        self._apply(residual, out)

    @abstractmethod
    def _build(self, x: Vector, multiplier: float) -> None: ...

    @abstractmethod
    def _apply(self, residual: Vector, out: Vector) -> None: ...
