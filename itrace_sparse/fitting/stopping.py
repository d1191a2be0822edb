"""scipy's ftol and xtol, beside the general stopping tests."""

from typing import NamedTuple

from ..boundary import Boundary
from ..methods.trials import Trial
from ..state import State
from ..status import Status, Stop
from ..stopping import Stopping
from ..subspaces.base import Subspace


class FitLimits(NamedTuple):
    ftol: float | None
    xtol: float | None
    max_nfev: float | None


class FitStopping(Stopping):
    def __init__(self, boundary: Boundary, gtol: float | None, rtol: float | None, limits: FitLimits) -> None:
        super().__init__(boundary, gtol, rtol)
        self._ftol, self._xtol = limits.ftol or 0.0, limits.xtol or 0.0
        self._free_of_units &= limits.ftol is None and limits.xtol is None

    def residual_tolerance(self, state: State, subspace: Subspace) -> float:
        # The subspace does not measure the largest entry, which is tested: assume that all fall alike.
        return 0.1 * self.tolerance(state) * subspace.gradient_norm / state.optimality

    def note_step(self, state: State, trial: Trial, widening: bool) -> None:
        super().note_step(state, trial, widening)
        # A step that is short only because the radius is still small says nothing about the solution.
        trusted = trial.ratio > 0.25 and not widening
        small_decrease = trial.decrease < self._ftol * state.value
        small_step = trial.length < self._xtol * (self._xtol + self._space.norm(state.x))
        state.small_change = trusted and (small_decrease or small_step)

    def at_point(self, state: State) -> Stop | None:
        if state.small_change:
            return Stop(Status.SUCCESS, "the last step meets ftol or xtol")
        return super().at_point(state)
