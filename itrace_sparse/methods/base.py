"""What the strategies on a subspace share: growing it until a step is accurate enough."""

import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import replace

from ..arrays import EPS, Vector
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
    solution: Solution | None = None  # the proposal, unless the gradient has no part in the face
    _is_useless: Callable[[Solution], bool] | None = None  # while the proposal is made
    _proposed: Vector | None = None
    _latest: Solution | None = None  # of a solve that is under way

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
        self.solution = self._latest = self._proposed = None
        self._face, scales = face, self.scales
        if not self.space.norm(face.restrict(state.gradient)):
            return Proposal(self.space.zeros(), 0.0)
        stretch = self.subspace.start(state.x, state.gradient, self._expected_multiplier(), face)
        scales.stretch(stretch)
        if (length := self.rules.calibrate(state, stretch)) is not None:
            self._calibrate(length, first=scales.calibrations == 0)
            scales.calibrations += 1
        scales.steepest = max(scales.steepest, self.subspace.gradient_norm)
        if not (self._model.exact_gradient or self.subspace.steps):  # the subspace is the whole space
            scales.was_regular |= self.subspace.unresolved(self._model.precision) is None
        self.rules.aim(state, goal)
        self._is_useless = goal.is_useless
        solution, self._is_useless = self._first_solution(), None
        if solution is None:
            return None
        self._adopt(solution, resolved_part(solution, self.subspace, self._model, state, goal.negligible))
        assert self.solution is not None
        self._latest, self._proposed = None, self.subspace.lift(self.solution)
        return Proposal(self._proposed, self.solution.predicted_decrease)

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
        singular = softest is not None
        collapsed = singular and self.scales.was_regular
        return Outlook(step, best.predicted_decrease, singular, softest if sloped else None, collapsed)

    def _find_step(self, state: State, judge: Judge) -> Step | Stalled | None:
        if (solution := self.proposed()) is None:
            return Stalled("the gradient leaves no direction to move in")
        return self._conclude(state, self._search(state, solution, judge))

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
        """None if the linear solver is given up on the way."""
        solution, given_up = self._grow(self._solvers.review)
        return None if given_up else solution

    def solve(self) -> Solution:
        return self._grow(lambda *news: False)[0]

    def step_so_far(self) -> Vector | None:
        return self.subspace.lift(self._latest) if self._latest else self._proposed

    def _grow(self, gives_up: Callable[[int, float, bool], bool]) -> tuple[Solution, bool]:
        """Algorithm 1 (TLTR): grow the subspace until the solution on it is accurate enough."""
        subspace, solution, gain = self.subspace, self._solve(), 1.0
        while not self.is_accurate(solution, gain):
            self._latest = solution
            if self._is_useless and self._is_useless(solution):
                break
            if gives_up(
                subspace.steps, subspace.residual(solution).norm / subspace.gradient_norm, solution.damped
            ):
                return solution, True
            before = solution.predicted_decrease
            subspace.grow(solution)
            after = (solution := self._solve()).predicted_decrease
            gain = 1 - before / after if after > 0 else 0.0  # the share that the last vector brought
        self._latest = None
        return solution, False

    def is_accurate(self, solution: Solution, gain: float = 1.0) -> bool:
        subspace = self.subspace
        residual = 0.0 if subspace.exhausted else subspace.residual(solution).norm
        if residual <= EPS * subspace.gradient_norm:
            return True
        settled = self.rules.settles(solution, gain)
        return self._meets_residual_test(solution, residual) if settled is None else settled

    def conclude_bent(self, state: State, trial: Trial, share: float, contractions: int) -> Step:
        """Learn from a step that bounds have bent, and that has this share of the proposal's length."""
        assert self.solution is not None
        self.events.update(search=1, contraction=contractions)
        scales, like = self.scales, self.solution.scaled(share)
        if contractions:
            like = self.subspace.solve_trust_region(like.norm)
            scales.radius, scales.sigma = min(scales.radius, like.norm), max(scales.sigma, like.sigma)
        on_face = replace(trial, solution=like, decrease=trial.ratio * like.predicted_decrease, promised=0.0)
        return self._conclude(state, trial, on_face)

    def _conclude(self, state: State, trial: Trial, on_face: Trial | None = None) -> Step:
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
