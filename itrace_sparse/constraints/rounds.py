"""When a round is over, and what the next one's terms are."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, TypeAlias

import numpy as np

from ..arrays import Vector
from ..state import Saved, Stage, State
from ..status import SUCCESSES, Status, Stop
from ..stopping.certificate import Certified
from .audit import LOOSE, STRICT, audit
from .blame import blame
from .completion import Completion
from .model import Augmented
from .penalty import GROWTH, Penalty, length_of
from .refuge import Refuge
from .solvers import AroundChooser
from .terms import Terms

Escape: TypeAlias = Callable[[State], Any]  # gives a trial off a saddle, or None

_ANSWERS = (*SUCCESSES, Status.NO_PROGRESS, Status.UNBOUNDED, Status.NO_MINIMUM)  # unlike a spent budget
_FRUITLESS, _STALLED = 0.9, 0.5  # shares of the gap that a round leaves
_MOST_ROUNDS, _MOST_FRUITLESS, _MOST_RESTORATIONS, _MOST_DOUBTS = 500, 8, 4, 5
_FAR = 10.0  # a ratio of violations or of lengths
_MOST_RISES = 2  # steps in a row that may raise a violation which is far already
_SMALL = 1e-3  # a violation beside x, or beside what it was
_PATIENCE = 20  # steps
_PLAIN, _STIFF = 1e-6, 1e3  # a share of f's gradient that may stay, and a multiple of the usual penalty


class Rounds(Saved):
    SAVED: ClassVar = {
        name: f"_{name}"
        for name in (
            "count", "began", "gap", "anchor", "distance", "first_values", "too_weak", "fruitless",
            "retreats", "restorations", "doubts", "patience", "latest", "rises",
        )
    }  # fmt: skip

    def __init__(self, model: Augmented, solvers: AroundChooser, has_tolerance: bool) -> None:
        """A tolerance of the user's allows for rough derivatives, as long as it can be met."""
        self._oracle, self._rows, self._space = model.oracle, model.oracle.rows, model.space
        self._solvers, self._slack = solvers, LOOSE if has_tolerance else STRICT
        self.penalty, self.completion = Penalty(model, solvers), Completion(model)
        self.refuge = Refuge(model.oracle)
        self._count = self._began = self._fruitless = self._retreats = self._restorations = self._doubts = 0
        self._gap = math.inf  # ‖r‖ at the end of the last round
        self._anchor: Any = None  # where this round began
        self._distance = 0.0  # the violation there
        self._first_values = [0.0, 0.0]  # of f, and of the terms
        self._too_weak = 0.0  # a stiffness under which f has run away
        self._patience = _PATIENCE
        self._latest, self._rises = 0.0, 0  # the violation, and the steps in a row that have raised it far

    @property
    def _terms(self) -> Terms:
        assert self._oracle.terms is not None
        return self._oracle.terms

    def next(self, state: State, ending: Stop | None, escape: Escape) -> Stage | None:
        """None leaves the round, or its ending, as it is. No success gets past an infeasible point."""
        oracle, runs_off = self._oracle, ending is not None and ending.status is Status.UNBOUNDED
        self.refuge.note(oracle.terms)
        if oracle.terms is None:
            return self._begin(state, self.penalty.first_terms(state), afresh=True)
        if ending is not None and ending.status not in _ANSWERS:
            return None
        is_long = state.iteration - self._began >= self._patience
        if self._audit(ending, is_long):
            return self._begin(state, self._terms, True, state.x)
        if oracle.is_restoring:
            return self._restore(state, ending, escape)
        if runs_off and oracle.feasibility.is_roughly_met:
            return None
        if ending is None and (factor := self.penalty.softening(state)) < 1:
            terms, self._gap = self._terms, math.inf
            softer = Terms(
                oracle.polish(state)[0], terms.scales, max(factor * terms.stiffness, GROWTH * self._too_weak)
            )
            return self._begin(state, softer, True)
        if oracle.is_feasible:
            return None if ending is None else self._doubt(state, ending)
        if runs_off or self._is_running_away():
            return self._retreat(state)
        if ending is not None or self.completion.is_reached(state):
            return self._update(state, ended=ending is not None)
        return self._reconsider(state) if is_long else None

    def _audit(self, ending: Stop | None, is_long: bool) -> bool:
        """Whether a Jacobian has been mended. A verdict rests only on the rows that pull."""
        oracle = self._oracle
        may_end = oracle.is_feasible or oracle.is_restoring
        if (is_long and not may_end) if ending is None else ending.status is Status.NO_PROGRESS:
            return audit(oracle, np.ones(oracle.point.values.size, bool), self._slack)
        if not (may_end and isinstance(ending, Certified)):
            return False
        return bool(self._rows.sum(oracle.pull.active)) and audit(oracle, oracle.pull.active, STRICT)

    @property
    def has_lowered_f(self) -> bool:
        return self._oracle.point.objective < self._first_values[0]

    def _violation(self) -> float:
        return self._rows.distance(self._oracle.point.values, self._terms.scales)

    def _is_running_away(self) -> bool:
        """One step may overshoot inequalities that its model did not know of, and the next come back."""
        before, self._latest = self._latest, self._violation()
        excess = self._latest / max(_FAR * self._distance, length_of(self._space, self._anchor))
        self._rises = self._rises + 1 if excess > 1 and self._latest > before else 0
        return self._rises > _MOST_RISES or excess > 1 / _SMALL

    def _begin(self, state: State, terms: Terms, afresh: bool, x: Vector | None = None) -> Stage:
        """A round with these terms, from the iterate or from x."""
        oracle, self._count = self._oracle, self._count + 1
        if self._count > _MOST_ROUNDS:
            raise Stop(Status.NO_PROGRESS, "the constraints are still violated after many rounds")
        value, gradient = oracle.restate(terms)
        if x is not None and (found := oracle.value_and_gradient(x)) is not None:
            value, gradient = found
            oracle.feasibility.forget_sizes()
        else:
            x, oracle.latest = state.x, oracle.point
        if not math.isfinite(value + self._space.norm(gradient)):
            raise Stop(Status.NO_PROGRESS, "the penalty on the constraints overflows")
        self._anchor, self._began = x, state.iteration
        self._distance = self._rows.distance(oracle.latest.values, terms.scales)
        self._latest, self._rises = self._distance, 0
        self.completion.begin(state.iteration, value)
        # The certificate takes the fall of f as the scale of the run, but constraints may make f rise.
        if self._count == 1:
            self._first_values = [state.value, value - state.value]
        height = max(abs(oracle.latest.objective - self._first_values[0]), self._first_values[1])
        return Stage(x, value, gradient, afresh, value + (terms.weight * height if self._count > 1 else 0.0))

    def _update(self, state: State, ended: bool) -> Stage:
        """The step of the method of multipliers."""
        oracle, terms, pull = self._oracle, self._terms, self._oracle.pull
        gaps = np.where(pull.active, pull.residuals, self._rows.violations(oracle.point.values))
        rate = self._rows.norm(gaps / terms.scales) / self._gap if self._gap else math.inf
        self._fruitless = self._fruitless + 1 if rate > _FRUITLESS else 0
        if rate > _STALLED and oracle.feasibility.is_near:
            oracle.feasibility.lenient = True
            return self._begin(state, terms, ended)
        if self._fruitless >= _MOST_FRUITLESS or (self._fruitless > 1 and self._looks_infeasible(state)):
            return self._give_up_objective(state)
        known = None if self._gap == math.inf else rate
        growth = self.penalty.growth(state, known, state.iteration - self._began, self._fruitless)
        if known is not None and known > _FAR:  # multipliers that overshoot may otherwise cycle for ever
            growth = max(growth, GROWTH)
        scales = self.penalty.scales(state)
        self._gap = self._rows.norm(gaps / scales)
        return self._begin(state, Terms(pull.multipliers, scales, growth * terms.stiffness), ended)

    def _reconsider(self, state: State) -> Stage:
        """A long round may have outdated its scales, or be creeping along too narrow a valley."""
        terms, anchor, distance = self._terms, self._anchor, self._distance
        narrow = not self._rows.is_linear and self._violation() < _SMALL * length_of(self._space, anchor)
        stiffness = terms.stiffness / (
            GROWTH if narrow and terms.stiffness > GROWTH * self._too_weak else 1.0
        )
        stage = self._begin(state, Terms(terms.multipliers, self.penalty.scales(state), stiffness), False)
        self._anchor, self._distance, self._patience = anchor, distance, 2 * self._patience
        return stage

    def _retreat(self, state: State) -> Stage:
        """The penalty was too weak to hold f."""
        terms, self._too_weak, self._retreats = self._terms, self._terms.stiffness, self._retreats + 1
        if self._retreats % _MOST_FRUITLESS == 0:
            return self._give_up_objective(state, self._anchor)
        return self._begin(state, replace(terms, stiffness=GROWTH * terms.stiffness), True, self._anchor)

    def _doubt(self, state: State, ending: Stop) -> Stage | None:
        """A very stiff penalty hides the way along the constraints. Such a verdict is asked for again."""
        oracle, terms, space = self._oracle, self._terms, self._space
        multipliers, gradient = oracle.polish(state)
        slope = space.norm(oracle.domain.unblocked(state.x, gradient))
        plain = slope <= _PLAIN * space.norm(oracle.point.gradient * ~oracle.domain.touching(state.x))
        # Factors undo the stiffness, so that the certificate has seen past it.
        sound = ending.status in SUCCESSES and (plain or self._solvers.is_factored)
        if sound:
            return None
        # A row that is not held may still be a wall right beside x, which probes take for noise.
        is_held = self._rows.sum(oracle.pull.active)
        usual = self.penalty.usual_stiffness(state, terms.scales) if is_held else self.penalty.usual
        if terms.stiffness <= _STIFF * usual:
            return None
        self._doubts, self._gap = self._doubts + 1, math.inf
        if self._doubts > _MOST_DOUBTS:
            raise Stop(
                Status.NO_PROGRESS, "the constraints hold only under a penalty that hides the slope of f"
            )
        return self._begin(
            state, Terms(multipliers, terms.scales, max(usual, terms.stiffness / _STIFF**2)), True
        )

    def _looks_infeasible(self, state: State) -> bool:
        """Whether the linearised rows have no solution anywhere near."""
        oracle, scales = self._oracle, self._terms.scales
        gradient = oracle.jacobian().transposed(self._rows.violations(oracle.point.values) / scales / scales)
        slope = self._space.norm(oracle.domain.unblocked(state.x, gradient))
        return self._violation() > math.sqrt(_FAR * length_of(self._space, state.x) * slope)

    def _give_up_objective(self, state: State, x: Vector | None = None) -> Stage:
        self._restorations += 1
        if self._restorations > _MOST_RESTORATIONS:
            raise Stop(Status.NO_PROGRESS, "rounds no longer bring the constraints nearer to being met")
        terms = self._terms
        return self._begin(
            state, replace(terms, multipliers=np.zeros(terms.scales.size), weight=0.0), True, x
        )

    def _restore(self, state: State, ending: Stop | None, escape: Escape) -> Stage | None:
        """While only the violation is minimised. The certificate of a least one shows infeasibility."""
        terms, distance = self._terms, self._distance
        if self._oracle.feasibility.is_near or self._violation() <= _SMALL * distance:
            if (nearer := self._short_of_overshoot(state)) is not None:
                stage, self._distance = self._begin(state, terms, True, nearer), distance
                return stage
            self._gap, self._fruitless = math.inf, 0
            return self._begin(state, replace(terms, weight=1.0, scales=self.penalty.scales(state)), True)
        if ending is None:
            return None
        if (stiffer := self.refuge.terms_for_return(terms)) is not None:
            self._too_weak, self._gap, self._fruitless = stiffer.stiffness / GROWTH, math.inf, 0
            return self._begin(state, stiffer, True, self.refuge.x)
        if ending.status is Status.NO_PROGRESS:
            return None
        if (trial := escape(state)) is not None:
            stage = self._begin(state, terms, True, trial.x)
        elif self._restorations + 1 < _MOST_RESTORATIONS and self._is_stranded():  # one is left to come back
            move = np.maximum(np.abs(state.x), 1.0) * self._space.jitter(self._restorations)
            stage = self._give_up_objective(state, self._oracle.domain.beside(state.x, 0 * move, move))
        else:
            raise Stop(Status.INFEASIBLE, blame(self._oracle))
        self._distance = distance
        return stage

    def _short_of_overshoot(self, state: State) -> Vector | None:
        """A faint slope sends a step far past an inequality, where f and the scales are of another order."""
        move, nearer = state.x - self._anchor, None
        while length_of(self._space, self._anchor) < self._space.norm(move := move / _FAR):
            if self._oracle.value(x := self._oracle.domain.clip(self._anchor + move)) > state.value:
                break
            nearer = x
        return nearer

    def _is_stranded(self) -> bool:
        """Whether a violated curved row has no slope, as xyz ≥ 1 at zero. Derivatives then show nothing."""
        oracle = self._oracle
        return bool(
            self._rows.sum(oracle.feasibility.violated & self._rows.curved & (oracle.jacobian().norms() == 0))
        )
