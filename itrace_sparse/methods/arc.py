"""Adaptive cubic regularisation (Cartis, Gould and Toint, 2011), as section 4.1 of the paper runs it.

Its step minimises the model plus σ‖s‖³/3, and σ takes the place of the radius.
"""

from ..state import State
from ..subspaces.base import Solution
from .base import Method, sigma_unit
from .fds import LEAST_RATIO, MOST_TRIALS
from .trials import Judge, Stalled, Trial

_POOR, _VERY_SUCCESSFUL = 0.25, 0.9
_LEAST_SIGMA = 1e-16
# In the scale-free form, σ starts at the weight that would give a step of about ten Cauchy lengths.
_FIRST_WEIGHT = 0.01
_SCALE_FREE_CHANGE = 10.0


class CubicRegularization(Method):
    def _calibrate(self, state: State, cauchy_length: float, first: bool) -> None:
        if not first:
            return
        radius = self.parameters.initial_radius
        if not self.parameters.scale_free:
            state.sigma = self.parameters.initial_sigma
        elif radius is None:
            state.sigma = _FIRST_WEIGHT * sigma_unit(state)
        else:
            state.sigma = self.subspace.gradient_norm / radius / radius

    def _solve(self, state: State) -> Solution:
        return self.subspace.solve_cubic(state.sigma)

    def _meets_paper_test(self, state: State, solution: Solution, residual: float) -> bool:
        if self.parameters.scale_free:  # TC.s in a unit of length would ask far more than the forcing term
            return self._meets_quadratic_test(state, solution, residual)
        return (
            residual
            <= self.parameters.relative_residual * min(1.0, solution.norm) * self.subspace.gradient_norm
        )

    def search(self, state: State, solution: Solution, judge: Judge) -> Trial:
        scale_free = self.parameters.scale_free
        least = max(self.parameters.cubic_decrease, LEAST_RATIO if scale_free else 0.0)
        self.events["search"] += 1
        for _ in range(MOST_TRIALS):
            trial = judge.evaluate(solution)
            if _cubic_ratio(trial) >= least and judge.differentiate(trial):
                return trial
            self.events["contraction"] += 1
            self._stiffen(state, solution)
            solution = self.propose(state)
        raise Stalled("no step lowers f as the gradient predicts")

    def _stiffen(self, state: State, solution: Solution) -> None:
        state.sigma *= 2
        if self.parameters.scale_free:  # doubling a negligible σ would only repeat the step
            state.sigma = max(state.sigma, self.subspace.solve_trust_region(0.5 * solution.norm).sigma)

    def update(self, state: State, trial: Trial) -> None:
        if self.parameters.scale_free and _cubic_ratio(trial) < _POOR:
            self._stiffen(state, trial.solution)
        if _cubic_ratio(trial) <= _VERY_SUCCESSFUL:
            return
        if self.parameters.scale_free:
            least = self.parameters.sigma_low * sigma_unit(state)
            state.sigma = max(state.sigma / _SCALE_FREE_CHANGE, min(least, state.sigma))
        else:
            state.sigma = max(min(state.sigma, self.subspace.gradient_norm), _LEAST_SIGMA)


def _cubic_ratio(trial: Trial) -> float:
    solution = trial.solution
    return trial.decrease / (
        solution.predicted_decrease - solution.multiplier * solution.norm * solution.norm / 3
    )
