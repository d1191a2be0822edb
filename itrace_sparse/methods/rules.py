"""Every decision on which the paper and the default differ. `paper_rules` and `default_rules` answer them."""

import math
from abc import ABC, abstractmethod

from ..linalg.space import VectorSpace
from ..state import State
from ..subspaces.base import Solution, Subspace
from .parameters import Parameters
from .scales import Scales
from .strategy import Goal
from .trials import Trial

_LONGEST_UNIT = 1e20
_LOOSEST_FORCING = 0.2
_RATE_SHARE = 0.5


class Rules(ABC):
    least_ratio: float  # of the actual to the predicted decrease
    grows_first: bool  # whether the subspace grows before f is evaluated, not after
    floor = 0.0  # the residual with which a step should meet the user's tolerance

    def __init__(
        self, parameters: Parameters, subspace: Subspace, space: VectorSpace, scales: Scales
    ) -> None:
        self.parameters, self.subspace, self.space, self.scales = parameters, subspace, space, scales

    @abstractmethod
    def calibrate(self, state: State, stretch: float) -> float | None:
        """Take the units of the constants if that is due, and then return the natural length."""

    def aim(self, state: State, goal: Goal) -> None:
        """Choose this iteration's forcing term, if the parameters ask for one."""
        self._forcing, self._far = math.inf, False
        if (power := self.parameters.forcing_power) is not None:
            by_fall = (self.subspace.gradient_norm / self.scales.steepest) ** power
            # While convergence is only linear, as at a singular Hessian, more accuracy would be wasted.
            rate = state.optimality / max(state.optimality, state.previous_optimality)
            self._forcing = min(_LOOSEST_FORCING, max(by_fall, _RATE_SHARE * rate ** (1 + power)))
            self._far = by_fall > _LOOSEST_FORCING

    @abstractmethod
    def settles(self, solution: Solution, gain: float) -> bool | None:
        """Whether to stop growing the subspace, or None to leave that to the method's residual test."""

    @abstractmethod
    def shortcut(self, trial: Trial, low: float, high: float) -> tuple[Solution, float] | None:
        """A contraction, with its radius, in place of Algorithm 2's. `low` and `high` bound σ."""

    @abstractmethod
    def next_radius(self, state: State, trial: Trial) -> float: ...

    @abstractmethod
    def first_weight(self) -> float:
        """ARC's σ₀."""

    @abstractmethod
    def cubic_residual(self, solution: Solution) -> float:
        """The largest residual that ARC accepts."""

    @abstractmethod
    def stiffer_weight(self, rejected: Solution) -> float: ...

    @abstractmethod
    def next_weight(self, trial: Trial, ratio: float) -> float: ...

    def quadratic_residual(self, solution: Solution) -> float:
        """ξ₁‖t‖²."""
        return self.parameters.quadratic_residual * self.scales.sigma_unit * solution.norm * solution.norm

    def natural_length(self, state: State) -> float:
        """The Cauchy length, or where there is no curvature to speak of, the length of x."""
        length = self.subspace.cauchy_length()
        sample = self.subspace.solve_trust_region(length if 0 < length < math.inf else 1.0)
        euclidean = self.space.norm(self.subspace.lift(sample))
        usual = max(self.space.norm(state.x), 1.0) * (sample.norm / euclidean if euclidean > 0 else 1.0)
        return length if 0 < length <= _LONGEST_UNIT * usual else usual
