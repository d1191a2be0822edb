"""The iterate, which all parts read and only the loop changes, and how a part saves what is its own."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from .arrays import Vector

Section: TypeAlias = dict[str, Any]  # named numbers and vectors; in the history, columns
Snapshot: TypeAlias = dict[str, Section]


class Saved:
    """A part with state. `SAVED` maps names in the checkpoint, which never change, to attributes, which may.

    Vectors are replaced and never changed in place, so a snapshot need not copy them.
    """

    SAVED: ClassVar[dict[str, str]] = {}

    def snapshot(self) -> Section:
        return {name: getattr(self, attribute) for name, attribute in self.SAVED.items()}

    def restore(self, saved: Section) -> None:
        """What an older file lacks keeps the value of a fresh start."""
        for name in self.SAVED.keys() & saved.keys():
            setattr(self, self.SAVED[name], saved[name])


class Stage(NamedTuple):
    """The start of the next function, where f is approached in stages."""

    x: Vector
    value: float
    gradient: Vector
    afresh: bool  # whether the strategy's radius and units are void
    start_value: float  # from which its fall is counted


@dataclass(kw_only=True)
class State(Saved):
    x: Vector
    value: float
    gradient: Vector
    optimality: float  # the norm that the user's tolerances apply to
    iteration: int = 0
    previous_optimality: float = math.inf
    lowest_value: float = math.inf
    start_value: float = math.nan
    start_optimality: float = math.nan
    start_extent: float = 0.0  # the largest entry of x₀

    SAVED: ClassVar = {
        "x": "x",
        "value": "value",
        "optimality": "optimality",
        "iteration": "iteration",
        "previous_optimality": "previous_optimality",
        "lowest_value": "lowest_value",
        "start_value": "start_value",
        "start_optimality": "start_optimality",
        "start_extent": "start_extent",
    }

    @classmethod
    def before_start(cls, x0: Vector) -> "State":
        return cls(x=x0, value=math.nan, gradient=np.full(x0.size, math.nan), optimality=math.nan)

    @property
    def fall(self) -> float:
        return max(self.start_value - self.value, 0.0)

    def advance(self, x: Vector, value: float, gradient: Vector, optimality: float) -> None:
        self.previous_optimality, self.lowest_value = self.optimality, min(self.lowest_value, value)
        self.x, self.value, self.gradient, self.optimality = x, value, gradient, optimality
        self.iteration += 1
