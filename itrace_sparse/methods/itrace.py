"""Algorithm 3, I-TRACE. On a subspace that is the whole space, it is TRACE."""

from ..state import State
from ..subspaces.base import Solution
from .base import Method
from .fds import FindDecreaseStep, Search
from .trials import Judge, Stalled, Trial

_FIRST_RADIUS, _LEAST_FIRST_RADIUS = 3.0, 1e-3  # in Cauchy lengths
_MOST_FAILED_GRADIENTS = 200


class ITrace(Method):
    def _calibrate(self, state: State, cauchy_length: float, first: bool) -> None:
        state.sigma = self.parameters.initial_sigma * state.sigma_unit
        if first:
            state.cap = self.parameters.initial_cap
            radius = _FIRST_RADIUS * cauchy_length
            if state.radius < radius:  # the front door knows a reason for caution
                radius = max(state.radius, _LEAST_FIRST_RADIUS * cauchy_length)
            state.radius = self.parameters.initial_radius or min(radius, state.cap)

    def _solve(self, state: State) -> Solution:
        return self.subspace.solve_trust_region(state.radius)

    def _meets_residual_test(self, state: State, solution: Solution, residual: float) -> bool:
        parameters, subspace = self.parameters, self.subspace
        if residual <= self.rules.quadratic_residual(state, solution):
            return True
        shortness = min(1.0, solution.norm / state.length_unit)
        if not 0 < residual <= parameters.relative_residual * shortness * subspace.gradient_norm:
            return False
        curvature_unit = state.gradient_unit / state.length_unit
        bound = curvature_unit / parameters.curvature_bound / shortness
        return subspace.shifted_norm_reaches(solution.multiplier, bound)

    def search(self, state: State, solution: Solution, judge: Judge) -> Trial:
        eager = self.rules.grows_first
        fds = FindDecreaseStep(self.rules, state.sigma_unit, state.cap, judge.evaluate, self.events)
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
        state.cap = max(state.cap, self.parameters.radius_expansion * trial.solution.norm)
        state.radius = min(state.cap, self.rules.next_radius(state, trial))
        state.sigma = max(state.sigma, trial.solution.sigma)
