"""Algorithm 3, I-TRACE. On a subspace that is the whole space, it is TRACE."""

from ..state import State
from ..subspaces.base import Solution
from .base import Method
from .fds import MOST_TRIALS, FindDecreaseStep, Search
from .trials import NO_DECREASE, Judge, Stalled, Trial

_FIRST_RADIUS, _LEAST_FIRST_RADIUS = 3.0, 1e-3  # in Cauchy lengths
_MOST_FAILED_GRADIENTS = 200


class ITrace(Method):
    name = "I-TRACE"

    def _calibrate(self, cauchy_length: float, first: bool) -> None:
        self.scales.sigma = self.parameters.initial_sigma * self.scales.sigma_unit
        if first:
            self.scales.cap = self.parameters.initial_cap
            radius = _FIRST_RADIUS * cauchy_length
            if self.scales.radius < radius:  # the front door knows a reason for caution
                radius = max(self.scales.radius, _LEAST_FIRST_RADIUS * cauchy_length)
            self.scales.radius = self.parameters.initial_radius or min(radius, self.scales.cap)

    def _solve(self) -> Solution:
        return self.subspace.solve_trust_region(self.scales.radius)

    def _meets_residual_test(self, solution: Solution, residual: float) -> bool:
        parameters, subspace = self.parameters, self.subspace
        if residual <= self.rules.quadratic_residual(solution):
            return True
        shortness = min(1.0, solution.norm / self.scales.length_unit)
        if not 0 < residual <= parameters.relative_residual * shortness * subspace.gradient_norm:
            return False
        curvature_unit = self.scales.gradient_unit / self.scales.length_unit
        bound = curvature_unit / parameters.curvature_bound / shortness
        return subspace.shifted_norm_reaches(solution.multiplier, bound)

    def _search(self, state: State, solution: Solution, judge: Judge) -> Trial:
        eager = self.rules.grows_first

        def evaluate(solution: Solution) -> Trial:
            return judge.evaluate(solution, self.subspace.lift(solution))

        fds = FindDecreaseStep(self.rules, self.scales.sigma_unit, self.scales.cap, evaluate, self.events)
        while self.events["failed gradient"] < _MOST_FAILED_GRADIENTS:
            self.events["search"] += 1
            # Each pass should grow the subspace, which is finite, but rounding can repeat a rejected step.
            if self.events["search"] > self.subspace.steps + MOST_TRIALS:
                raise Stalled(NO_DECREASE)
            start = Search(solution, self.scales.radius, self.scales.sigma)
            found = fds.run(start, lambda solution: not eager or self.is_accurate(solution))
            if found.trial is None:
                self.scales.radius, self.scales.sigma = found.radius, found.sigma
                solution = self.solve()
            elif not eager and not self.is_accurate(found.solution):
                self.subspace.grow(found.solution)
                solution = self._solve()
            elif judge.differentiate(found.trial):
                self.scales.radius, self.scales.sigma = found.radius, found.sigma
                return found.trial
            else:
                self.events["failed gradient"] += 1
                self.scales.radius = self.parameters.radius_contraction * found.solution.norm
                solution = self.solve()
                self.scales.sigma = max(found.sigma, solution.sigma)
        raise Stalled("the gradient is not finite at any point that lowers f")

    def _update(self, state: State, trial: Trial) -> None:
        self.scales.cap = max(self.scales.cap, self.parameters.radius_expansion * trial.solution.norm)
        self.scales.radius = min(self.scales.cap, self.rules.next_radius(state, trial))
        self.scales.sigma = max(self.scales.sigma, trial.solution.sigma)


class Trace(ITrace):
    name = "TRACE"
