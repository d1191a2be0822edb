"""Algorithm 3, I-TRACE. On a subspace that is the whole space, it is TRACE."""

from ..state import State
from ..subspaces.base import Solution
from .base import Method, sigma_unit
from .fds import FindDecreaseStep, Search
from .trials import Judge, Stalled, Trial

_FIRST_RADIUS, _LEAST_FIRST_RADIUS = 3.0, 1e-3  # in Cauchy lengths
_POOR_RATIO, _GOOD_RATIO = 0.25, 0.75
_LEAST_GROWTH, _MOST_GROWTH = 2.0, 100.0
_MOST_FAILED_GRADIENTS = 200


class ITrace(Method):
    def _calibrate(self, state: State, cauchy_length: float, first: bool) -> None:
        state.sigma = self.parameters.initial_sigma * sigma_unit(state)
        if first:
            state.cap = self.parameters.initial_cap
            radius = _FIRST_RADIUS * cauchy_length
            if state.radius < radius:  # the front door knows a reason for caution
                radius = max(state.radius, _LEAST_FIRST_RADIUS * cauchy_length)
            state.radius = self.parameters.initial_radius or min(radius, state.cap)

    def _solve(self, state: State) -> Solution:
        return self.subspace.solve_trust_region(state.radius)

    def _meets_paper_test(self, state: State, solution: Solution, residual: float) -> bool:
        parameters, subspace = self.parameters, self.subspace
        if self._meets_quadratic_test(state, solution, residual):
            return True
        shortness = min(1.0, solution.norm / state.length_unit)
        if not 0 < residual <= parameters.relative_residual * shortness * subspace.gradient_norm:
            return False
        curvature_unit = state.gradient_unit / state.length_unit
        bound = curvature_unit / parameters.curvature_bound / shortness
        return subspace.shifted_norm_reaches(solution.multiplier, bound)

    def search(self, state: State, solution: Solution, judge: Judge) -> Trial:
        eager = self.parameters.scale_free  # grow the subspace before f is evaluated, not after
        fds = FindDecreaseStep(
            self.parameters, sigma_unit(state), state.cap, self.subspace, judge.evaluate, self.events
        )
        # Each pass returns, grows the subspace (which is finite), or counts a failed gradient.
        while self.events["failed gradient"] < _MOST_FAILED_GRADIENTS:
            self.events["search"] += 1
            start = Search(solution, state.radius, state.sigma)
            found = fds.run(start, lambda solution: not eager or self.is_accurate(state, solution))
            if found.trial is None:
                state.radius, state.sigma = found.radius, found.sigma
                solution = self.propose(state)
            elif not eager and not self.is_accurate(state, found.solution):
                self.subspace.grow(found.solution)
                solution = self._solve(state)
            elif judge.differentiate(found.trial):
                state.radius, state.sigma = found.radius, found.sigma
                return found.trial
            else:
                self.events["failed gradient"] += 1
                state.radius = self.parameters.radius_contraction * found.solution.norm
                solution = self.propose(state)
                state.sigma = max(found.sigma, solution.sigma)
        raise Stalled("the gradient is not finite at any point that lowers f")

    def update(self, state: State, trial: Trial) -> None:
        parameters, norm = self.parameters, trial.solution.norm
        radius = max(state.radius, parameters.radius_expansion * norm)
        if parameters.scale_free:
            if trial.ratio < _POOR_RATIO:
                radius = parameters.radius_contraction * norm
            elif trial.ratio > _GOOD_RATIO:
                radius = max(radius, _growth(trial.ratio) * norm)
            if state.iteration == 0:  # a first step that had to be cut shows the unit to be too long
                state.length_unit = min(state.length_unit, norm)
                state.sigma = max(state.sigma, parameters.initial_sigma * sigma_unit(state))
        state.cap = max(state.cap, parameters.radius_expansion * norm)
        state.radius = min(state.cap, radius)
        state.sigma = max(state.sigma, trial.solution.sigma)


def _growth(ratio: float) -> float:
    """The model's relative error grows at most with the square of the step: keep it below a quarter."""
    error = max(abs(1 - ratio), 1e-12)
    return min(max((0.25 / error) ** 0.5, _LEAST_GROWTH), _MOST_GROWTH)
