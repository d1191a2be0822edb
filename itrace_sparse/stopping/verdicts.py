"""When a point counts as a solution, and when a run cannot reach one. docs/options.md has the account."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from ..arrays import EPS, Vector
from ..methods.trials import Trial
from ..objectives.noise import measure_noise, noise_in_f
from ..objectives.oracle import Oracle
from ..preconditioners.base import Choice
from ..state import State
from ..status import Status, Stop
from ..subspaces.base import Solution, Subspace
from . import horizon
from .certificate import (
    contradicts_gradient,
    has_slope,
    is_unresolved,
    lower_along,
    lower_off_bounds,
    model_step_within,
    variables_offer_less,
)
from .horizon import Leap

Verdict: TypeAlias = Stop | Leap | None  # a success, another point or model, or nothing: failures are raised

# Shares of |f| that a success may leave: usually, and where the gradient is itself a difference.
_NEGLIGIBLE, _NEGLIGIBLE_BY_DIFFERENCES = 1e-10, 1e-6
# The run aims lower, since x has only half the digits of f.
_AIM, _SETTLED_X = 1e-15, 1e-8
_IDLE_STEPS_PER_VERDICT, _MOST_IDLE_STEPS = 3, 30
_FADING_STEPS = 3
_FLAT = 1e-7  # of the largest curvature. A preconditioner magnifies rounding so far.
_SLOW = 1e-3  # of |f|, in a step


class Stopping:
    _converged = "first-order conditions hold, and no step lowers f by more than its noise"

    def __init__(self, oracle: Oracle, choice: Choice, tolerances: Mapping[str, Any]) -> None:
        self._oracle, self._space, self._choice = oracle, oracle.space, choice
        self._gtol, self._rtol = tolerances["gtol"] or 0.0, tolerances["rtol"] or 0.0
        self._by_default = tolerances["gtol"] is None and tolerances["rtol"] is None

    def tolerance(self, state: State) -> float:
        """The optimality that ends the run by itself."""
        return max(self._gtol, self._rtol * state.start_optimality)

    def residual_tolerance(self, state: State, subspace: Subspace) -> float:
        """The tested norm of a subproblem's residual at which the next gradient should pass."""
        return self.tolerance(state)

    def at_point(self, state: State) -> Verdict:
        """What the gradient, or the steps that led here, show."""
        met = "the gradient meets the first-order tolerance"
        if state.optimality == 0 and (self._by_default or not state.iteration):
            return self._succeed(state, Status.SUCCESS, met)
        if state.optimality <= self.tolerance(state) and self._has_landed(state):
            return Stop(Status.SUCCESS, met)
        if state.last_step and (verdict := self._confirm(state, self._negligible(state), Status.SUCCESS)):
            return verdict
        horizon.refuse_unbounded(self._oracle, state)
        return self._sharpen(state, self._wasted_steps(state))

    def _has_landed(self, state: State) -> bool:
        """Whether no entry passes the test merely by being close to the bound that it is heading for."""
        if not self._space.box.bounded:
            return True
        box, x, tolerance = self._space.box, state.x, self.tolerance(state)
        close = np.abs(box.projected(x, state.gradient)) <= tolerance
        return self._space.everywhere(
            not (close & (np.abs(box.unblocked(x, state.gradient)) > tolerance)).any()
        )

    def at_corner(self, state: State) -> Stop | Leap:
        """The verdict where the bounds leave no direction with a slope."""
        status = Status.SUCCESS if self._by_default else Status.ROUNDING_LIMIT
        if verdict := self._confirm(state, self._negligible(state), status):
            return verdict
        raise Stop(Status.NO_PROGRESS, "no step inside the bounds lowers f as the gradient predicts")

    def at_step(self, state: State, subspace: Subspace, solution: Solution) -> Verdict:
        """What the step ahead shows. This may grow the subspace, or mark that step as the last."""
        state.last_step = False
        if state.idle_steps >= _MOST_IDLE_STEPS:
            return self.when_stalled(state, subspace, "f no longer changes, and the gradient does not fall")
        if self._by_default and horizon.is_creeping(self._oracle, state):
            if verdict := self._at_noise(state, subspace, lenient=True):
                return verdict
            raise Stop(Status.NO_MINIMUM, horizon.VALLEY)
        solution = self._without_null_vector(state, subspace, solution)
        if state.last_step:
            return None
        idle = state.idle_steps > 0 and state.idle_steps % _IDLE_STEPS_PER_VERDICT == 0
        if not (self._by_default or idle):
            return None
        step, decrease, size = subspace.lift(solution), solution.predicted_decrease, self._space.norm(state.x)
        length = self._space.norm(step)
        if idle and (decrease <= _NEGLIGIBLE * self._span(state) or length <= _SETTLED_X * size):
            return self._at_noise(state, subspace, lenient=self._by_default)
        if not self._by_default or (
            decrease > self._aim(state, self._span(state)) and length > _SETTLED_X * size
        ):
            return None
        aim = self._aim(state, abs(state.value))
        if decrease > aim:  # f is near zero, or the start was steep
            if length <= 30 * EPS * size:
                return self._at_noise(state, subspace, lenient=False, status=Status.SUCCESS)
            return self._follow_tail(state, step) if decrease <= _AIM * state.gained else None
        newton = model_step_within(
            self._allowance(aim), subspace, self._oracle, self._outlook(state, solution)
        )
        if newton is None:
            return None
        step = subspace.lift(newton)
        if leap := self._look_beyond_model(state, subspace, self._negligible(state)):
            return leap
        if self._space.norm(step) <= _SETTLED_X * size:
            return self._confirm(state, self._negligible(state), Status.SUCCESS)
        state.last_step = newton.predicted_decrease <= self._allowance(self._aim(state, self._span(state)))
        if newton.multiplier > 0 and state.radius > 0:  # the subspace may have found a null vector only now
            self._without_null_vector(state, subspace, subspace.solve_trust_region(state.radius))
        return None

    def when_stalled(self, state: State, subspace: Subspace, reason: str) -> Stop | Leap:
        verdict: Verdict = None
        if state.idle_steps < _MOST_IDLE_STEPS or state.noise:  # else f is too coarse to vouch for anything
            verdict = self._at_noise(state, subspace, lenient=True)
        if verdict := verdict or self._leave_bounds(state) or self._sharpen(state):
            return verdict
        horizon.refuse_unbounded(self._oracle, state, stuck=True)
        raise Stop(Status.NO_PROGRESS, reason)

    def note_step(self, state: State, trial: Trial, contracted: bool) -> None:
        decrease = trial.decrease
        if not trial.judged_by_gradient or state.optimality < 0.9 * state.progress_mark:
            state.progress_mark, state.idle_steps = state.optimality, 0
        elif contracted or not trial.widens:
            state.idle_steps += 1
        slow = 0.1 * state.decrease < decrease < _SLOW * abs(state.value)
        state.slow_steps = 0 if decrease >= _SLOW * abs(state.value) else state.slow_steps + slow
        fading = decrease < 0.9 * state.decrease and trial.length > 0.9 * state.length
        state.fading_steps = state.fading_steps + 1 if fading else max(state.fading_steps - 1, 0)
        if fading and state.fading_steps >= _FADING_STEPS:
            state.drift = trial.step
        state.earlier_decrease = state.decrease
        state.decrease, state.length, state.gained = decrease, trial.length, state.gained + decrease
        if decrease > 1e3 * state.noise:  # it was measured far from here
            state.noise = 0.0
        state.peak_optimality = max(state.peak_optimality, state.previous_optimality)
        if state.iteration == 1:
            state.first_extent = self._space.max_norm(state.x)

    def _wasted_steps(self, state: State) -> int:
        return state.slow_steps

    def _outlook(self, state: State, solution: Solution) -> float:
        """How far the model is believed."""
        return math.inf

    def _span(self, state: State) -> float:
        """How much f is known to vary. Unlike |f|, this is not inflated by a constant."""
        return max(state.gained, abs(state.value) * (1.0 if self._oracle.is_sum_of_squares else _AIM))

    def _aim(self, state: State, scale: float) -> float:
        return _AIM * scale

    def _allowance(self, aim: float) -> float:
        """An accurate Newton step gains more than the loose one that met the aim."""
        return 100 * aim

    def _negligible(self, state: State) -> float:
        return max(_NEGLIGIBLE * abs(state.value), noise_in_f(self._oracle, state))

    def _without_null_vector(self, state: State, subspace: Subspace, solution: Solution) -> Solution:
        """A singular model follows rounding error to the edge of any region. Keep it to the rest."""
        doubt = max(
            subspace.doubtful_curvature(self._oracle.product_precision), _FLAT * subspace.hessian_norm()
        )
        if not 0 < solution.multiplier < doubt:
            return solution
        resolved = subspace.solve_regularized(2 * doubt)
        if (
            not 0 < resolved.predicted_decrease <= self._negligible(state)
            or resolved.norm > 1e-3 * solution.norm
        ):
            return solution
        if has_slope(subspace.lift(solution) - subspace.lift(resolved), self._oracle, state):
            return solution
        state.radius, state.sigma = resolved.norm, max(state.sigma, resolved.sigma)
        state.last_step = self._by_default and resolved.predicted_decrease <= _NEGLIGIBLE * self._span(state)
        return resolved

    def _follow_tail(self, state: State, step: Vector) -> Leap | None:
        if state.fading_steps and state.fading_steps % (3 * _FADING_STEPS) == 0:
            horizon.refuse_fall_to_zero(self._oracle, state, step)
        return (
            None if state.fading_steps >= _FADING_STEPS else horizon.leap_to_zero(self._oracle, state, step)
        )

    def _at_noise(
        self, state: State, subspace: Subspace, lenient: bool, status: Status = Status.ROUNDING_LIMIT
    ) -> Verdict:
        """The verdict where steps may be lost in noise. Unless `lenient`, so must the gradient be."""
        oracle, bound = self._oracle, self._negligible(state)
        if not oracle.exact_gradient:
            bound = max(bound, _NEGLIGIBLE_BY_DIFFERENCES * min(abs(state.value), self._span(state)))
        if not model_step_within(bound, subspace, self._oracle):
            radius = subspace.reach(
                max(bound, state.noise, EPS * self._span(state)), oracle.product_precision
            )
            promised = subspace.solve_trust_region(radius).predicted_decrease
            bound = measure_noise(oracle, state, enough=10 * promised)
            if not model_step_within(bound, subspace, self._oracle):
                return None
        if leap := self._look_beyond_model(state, subspace, bound):
            return leap
        strictly = _NEGLIGIBLE * abs(state.value) * self._by_default
        return self._confirm(state, bound if lenient else strictly, status)

    def _look_beyond_model(self, state: State, subspace: Subspace, bound: float) -> Leap | None:
        """Nearly collinear variables leave a direction in which only f can tell what there is to gain."""
        if not is_unresolved(subspace, self._oracle):
            return None
        if not has_slope(softest := subspace.lift(subspace.lowest_mode()), self._oracle, state):
            return None
        if self._choice.sharpen(state, stuck=True):
            state.forget_scales()
            return Leap(state.x, state.value, state.gradient)
        lower = lower_along(softest, bound, self._oracle, state)
        return None if lower is None else horizon.leap_to(self._oracle, lower)

    def _confirm(self, state: State, bound: float, status: Status) -> Verdict:
        """The model offers nothing more. See whether it can be believed."""
        if self._oracle.sharpen_gradient():
            return self._start_over(state)
        if leap := self._leave_bounds(state):
            return leap
        if not variables_offer_less(bound, self._oracle, state):
            return self._sharpen(state)
        horizon.refuse_unbounded(self._oracle, state, stuck=True)
        horizon.refuse_lost_curvature(self._oracle, state)
        return self._succeed(state, status, self._converged, bound)

    def _leave_bounds(self, state: State) -> Leap | None:
        lower = lower_off_bounds(self._negligible(state), self._oracle, state)
        return None if lower is None else horizon.leap_to(self._oracle, lower)

    def _succeed(self, state: State, status: Status, reason: str, bound: float = 0.0) -> Stop | Leap:
        if state.value != self._oracle.least_value and self._oracle.sharpen_gradient():
            return self._start_over(state)
        oracle, negligible = self._oracle, max(bound, self._negligible(state))
        horizon.refuse_drift(oracle, state, negligible)
        if leap := horizon.leave_plateau(oracle, state, negligible):
            return leap
        large = max(10 * negligible, _NEGLIGIBLE_BY_DIFFERENCES * abs(state.value))
        if state.iteration and state.value and contradicts_gradient(large, oracle, state):
            raise Stop(Status.NO_PROGRESS, "f falls where its derivatives say that it cannot")
        return Stop(status, reason)

    def _sharpen(self, state: State, patience: float = math.inf) -> Leap | None:
        """Go on with a better model or norm, if there is one. Each is offered a bounded number of times."""
        if self._oracle.sharpen(patience):
            leap = self._start_over(state)
        elif self._choice.sharpen(state, patience == math.inf):
            leap, patience = Leap(state.x, state.value, state.gradient), math.inf
        else:
            return None
        if patience == math.inf:
            state.forget_scales()
        return leap

    def _start_over(self, state: State) -> Leap:
        if (leap := horizon.leap_to(self._oracle, state.x)) is None:
            raise Stop(Status.NO_PROGRESS, "f or its derivatives fail where they did not before")
        return leap
