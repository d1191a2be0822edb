"""What the loop knows of whatever takes the steps."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from ..arrays import Vector
from ..linalg.domain import Face
from ..state import Saved, State
from ..subspaces.base import Solution, Subspace
from .trials import Judge, Stalled, Trial


class Goal(NamedTuple):
    """What no step need go beyond."""

    tolerance: float  # the optimality that ends the run
    entrywise: bool  # whether optimality is the gradient's largest entry, which no subspace measures
    negligible: float  # a decrease of f that the certificate would leave
    aim: float  # and one that is not worth a step
    is_useless: Callable[[Solution], bool] | None = None  # if so, a proposal is not made more accurate


class Proposal(NamedTuple):
    """A step that has not been tried."""

    step: Vector
    decrease: float  # as the model predicts it


class Outlook(NamedTuple):
    """The model's best step, and what the model cannot see."""

    step: Vector
    decrease: float
    singular: bool = False  # whether there is a direction whose curvature it cannot resolve
    softest: Vector | None = None  # that direction, unless it is a null vector, which has no slope
    collapsed: bool = False  # whether differences once resolved all directions, and no longer do


class Step(NamedTuple):
    trial: Trial  # accepted, and with its gradient
    row: dict[str, float]  # for the history
    is_exploring: bool = False  # whether a model that is still learning asked for a longer one

    @property
    def is_cautious(self) -> bool:
        """Whether the model held, and only a radius that is still growing kept the step short."""
        return self.trial.solution.damped and self.trial.ratio > 0.75 and not self.row["contractions"]


class Strategy(Saved, ABC):
    """An iteration is `propose`, perhaps `outlook`, and `search`. An answer of None begins it again.

    A strategy owns its radius and its units. To have them taken afresh, the loop makes a new one.
    """

    name: str  # as the result reports it
    subspace: Subspace

    @abstractmethod
    def propose(self, state: State, face: Face, goal: Goal) -> Proposal | None: ...

    def step_so_far(self) -> Vector | None:
        """The best that it has, after a budget has ended this iteration. It may leave the box."""
        return None

    @abstractmethod
    def outlook(self, state: State, bound: float, near: bool) -> Outlook | None:
        """The model's best step, or None if that would lower f by more than `bound`.

        It is not held to the radius, but if `near`, to a few times the proposal. It replaces the proposal
        if the radius allows that.
        """

    def search(self, state: State, judge: Judge) -> Step | Stalled | None:
        """Try the proposal, and others until one is accepted. Then prepare the next radius."""
        try:
            return self._find_step(state, judge)
        except Stalled as stall:
            return Stalled(*stall.args)  # without the traceback, which would keep the basis alive

    @abstractmethod
    def _find_step(self, state: State, judge: Judge) -> Step | Stalled | None:
        """As `search`, but it may also raise `Stalled`."""
