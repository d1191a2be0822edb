"""What the strategies on a subspace share: growing it until a step is accurate enough."""

import math
from abc import abstractmethod
from collections import Counter

from ..arrays import EPS
from ..linalg.domain import Face
from ..models.base import Model
from ..objectives.noise import has_slope
from ..preconditioners.chooser import Chooser
from ..state import Section, State
from ..subspaces.base import Solution
from .outlook import best_step, resolved_part
from .rules import Rules
from .strategy import Goal, Outlook, Proposal, Step, Strategy
from .trials import Judge, Stalled, Trial

_NEAR = 4.0  # steps, whose gains add up to most of a series that fades


class Method(Strategy):
    solution: Solution | None = (
        None  # the proposal. There is none where the gradient has no part in the face.
    )

    def __init__(self, rules: Rules, model: Model, solvers: Chooser) -> None:
        self.rules, self.parameters, self.subspace = rules, rules.parameters, rules.subspace
        self.scales, self.space, self._model, self._solvers = rules.scales, rules.space, model, solvers
        self.events: Counter[str] = Counter()  # of the current iteration

    def snapshot(self) -> Section:
        return self.scales.snapshot()

    def restore(self, saved: Section) -> None:
        self.scales.restore(saved)

    def propose(self, state: State, face: Face, goal: Goal) -> Proposal | None:
        self.events.clear()
        self.solution, self._face, scales = None, face, self.scales
        if not self.space.norm(face.restrict(state.gradient)):
            return Proposal(self.space.zeros(), 0.0)
        stretch = self.subspace.start(state.x, state.gradient, self._expected_multiplier(), face)
        scales.stretch(stretch)
        if (length := self.rules.calibrate(state, stretch)) is not None:
            self._calibrate(length, first=scales.calibrations == 0)
            scales.calibrations += 1
        scales.steepest = max(scales.steepest, self.subspace.gradient_norm)
        self.rules.aim(state, goal)
        if (solution := self._first_solution()) is None:
            return None
        self._adopt(solution, resolved_part(solution, self.subspace, self._model, state, goal.negligible))
        assert self.solution is not None
        return Proposal(self.subspace.lift(self.solution), self.solution.predicted_decrease)

    def _adopt(self, solution: Solution, shorter: Solution | None = None) -> None:
        """Make the solution the proposal, or a shorter one, which the radius then follows."""
        self.solution, self._size = shorter or solution, self.subspace.steps
        if shorter and shorter.multiplier:
            self.scales.radius, self.scales.sigma = shorter.norm, max(self.scales.sigma, shorter.sigma)

    def outlook(self, state: State, bound: float, near: bool) -> Outlook | None:
        if self.solution is None:
            return Outlook(self.space.zeros(), 0.0)
        radius = _NEAR * self.solution.norm if near else math.inf
        if (best := best_step(self.subspace, self._model, bound, radius)) is None:
            return None
        best = resolved_part(best, self.subspace, self._model, state, bound) or best
        if best.norm <= self.scales.radius:  # on the larger subspace, the radius might admit a null vector
            self._adopt(best, best)
        step, softest = self.subspace.lift(best), self.subspace.unresolved(self._model.precision)
        sloped = softest is not None and has_slope(self._model.oracle, state, softest)
        return Outlook(step, best.predicted_decrease, softest is not None, softest if sloped else None)

    def search(self, state: State, judge: Judge) -> Step | Stalled:
        if (solution := self.proposed()) is None:
            return Stalled("the gradient leaves no direction to move in")
        try:
            return self.conclude(state, self._search(state, solution, judge))
        except Stalled as stall:
            return Stalled(*stall.args)  # without the traceback

    def proposed(self) -> Solution | None:
        """The proposal, solved again if an outlook has grown the subspace since."""
        if self.solution is not None and self.subspace.steps != self._size:
            self._adopt(self.solve())
        return self.solution

    def start_again(self, state: State, multiplier: float) -> None:
        self.subspace.start(state.x, state.gradient, multiplier, self._face)

    def _expected_multiplier(self) -> float:
        """What a preconditioner for H + λM should take λ to be."""
        return self.scales.multiplier

    @abstractmethod
    def _calibrate(self, cauchy_length: float, first: bool) -> None:
        """Set what depends on the units, which have just been taken."""

    @abstractmethod
    def _solve(self) -> Solution:
        """Solve the method's subproblem on the subspace as it is."""

    @abstractmethod
    def _meets_residual_test(self, solution: Solution, residual: float) -> bool: ...

    @abstractmethod
    def _search(self, state: State, solution: Solution, judge: Judge) -> Trial:
        """Find an acceptable step, beginning with `solution`, or raise `Stalled`."""

    @abstractmethod
    def _update(self, state: State, trial: Trial) -> None:
        """Prepare the next iteration's radius or weight."""

    def _first_solution(self) -> Solution | None:
        """Like `solve`, but the linear solver may be given up on the way."""
        solution, gain = self._solve(), 1.0
        while not self.is_accurate(solution, gain):
            subspace = self.subspace
            if self._solvers.review(
                subspace.steps, subspace.residual(solution).norm / subspace.gradient_norm
            ):
                return None
            solution, gain = self._grow(solution)
        return solution

    def solve(self) -> Solution:
        """Algorithm 1 (TLTR): grow the subspace until the solution on it is accurate enough."""
        solution, gain = self._solve(), 1.0
        while not self.is_accurate(solution, gain):
            solution, gain = self._grow(solution)
        return solution

    def _grow(self, solution: Solution) -> tuple[Solution, float]:
        """The solution with one more vector, and the share of its predicted decrease that this brought."""
        before = solution.predicted_decrease
        self.subspace.grow(solution)
        after = (solution := self._solve()).predicted_decrease
        return solution, 1 - before / after if after > 0 else 0.0

    def is_accurate(self, solution: Solution, gain: float = 1.0) -> bool:
        subspace = self.subspace
        residual = 0.0 if subspace.exhausted else subspace.residual(solution).norm
        if residual <= EPS * subspace.gradient_norm:
            return True
        settled = self.rules.settles(solution, gain)
        return self._meets_residual_test(solution, residual) if settled is None else settled

    def shorten(self, solution: Solution, share: float) -> Solution:
        """Take note that only this share of a step was any good."""
        scales, shorter = self.scales, self.subspace.solve_trust_region(share * solution.norm)
        scales.radius, scales.sigma = min(scales.radius, shorter.norm), max(scales.sigma, shorter.sigma)
        return shorter

    def conclude(self, state: State, trial: Trial, on_face: Trial | None = None) -> Step:
        """Learn from an accepted trial. If bounds have bent it, `on_face` is the one that it stands for."""
        scales, on_face = self.scales, on_face or trial
        row = {
            "step_norm": trial.solution.norm,
            "multiplier": trial.solution.multiplier,
            "residual": self.subspace.residual(on_face.solution).norm,
            "decrease": trial.decrease,
            "ratio": trial.ratio,
            "radius": scales.radius,
            "sigma": scales.sigma,
            "sigma_unit": scales.sigma_unit,
            "subspace_size": self.subspace.steps,
            "searches": self.events["search"],
            "expansions": self.events["expansion"],
            "contractions": self.events["contraction"],
        }
        self._update(state, on_face)
        scales.multiplier, scales.step_norm = trial.solution.multiplier, trial.solution.norm
        return Step(trial, row)
