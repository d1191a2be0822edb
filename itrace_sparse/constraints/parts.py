"""The parts of a run under constraints."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..methods.strategy import Strategy
from ..run.parts import Parts
from ..state import Saved, Section, Snapshot, Stage, State
from ..status import EvaluationError, Status, Stop
from ..stopping.horizon import unbounded
from ..stopping.tolerances import Tolerances
from .audit import remarks
from .judge import Correcting
from .memory import Setting
from .model import Augmented
from .rounds import Rounds
from .saddles import InwardSearch
from .solvers import AroundChooser

_FURTHER = 1e5  # times as far as a stuck run must have come
_BEYOND = 1e7  # times as far again is the usual horizon


class _WhenFeasible(Tolerances):
    """Steps towards feasibility may gain less than f can show. As under a gtol, they are still taken."""

    def __init__(self, model: Augmented, options: Mapping[str, Any]) -> None:
        self._lagrangian = model.oracle
        super().__init__(model.oracle, options)

    @property
    def given(self) -> bool:
        oracle = self._lagrangian
        return not oracle.is_restoring and (self._by_user or not oracle.is_feasible)

    @given.setter
    def given(self, by_user: bool) -> None:
        self._by_user = by_user

    def on_gradient(self, state: State) -> float:
        return 0.0 if self._lagrangian.is_restoring else super().on_gradient(state)

    def small_step(self, state: State) -> Any:
        return None if self._lagrangian.is_restoring else super().small_step(state)


class ConstrainedParts(Parts):
    model: Augmented

    def __init__(
        self, plain: Parts, model: Augmented, solvers: AroundChooser,
        make_strategy: Callable[[float], Strategy], options: Mapping[str, Any],
    ) -> None:  # fmt: skip
        """`plain` is what the objective alone would have had."""
        identity = plain.identity | {"kind": f"{plain.identity['kind']} with constraints"}
        super().__init__(model, plain.scaling, solvers, make_strategy, plain.accuracy, options, identity)
        self._lagrangian = model.oracle
        self.judge, self.tolerances = Correcting(model, solvers), _WhenFeasible(model, options)
        self.saddles = self.saddles and InwardSearch(model, self.judge)
        self._rounds = Rounds(model, solvers, plain.tolerances.given)

    def _off_saddle(self, state: State) -> Any:
        try:
            return InwardSearch(self.model, self.judge).way_out(state, self.strategy(state).subspace)
        except Stop as stop:
            if stop.status is not Status.NO_PROGRESS:
                raise
            return None

    def next_stage(self, state: State, ending: Stop | None) -> Stage | None:
        oracle = self._lagrangian
        if oracle.terms is not None and (found := oracle.objective.next_stage(state.iteration, bool(ending))):
            self.model.change_objective()
            return Stage(state.x, *oracle.restate(oracle.terms, found), False, state.start_value)
        if ending is None and oracle.feasibility.is_roughly_met and state.fall:
            # So far out, the rounding of the penalty keeps steps too short to reach the usual horizon.
            usual = max(state.start_extent, self.progress.early_extent, 1.0)
            far = unbounded(oracle, state, _FURTHER * usual, stuck=True)
            if far and self._may_be_unbounded() and self._falls_to_horizon(state):
                raise far
        if ending is not None and ending.status is Status.UNBOUNDED and not self._may_be_unbounded():
            stuck = Stop(Status.NO_PROGRESS, "the constraints lead so far out that rounding stops the steps")
            if (stage := self._rounds.next(state, stuck, self._off_saddle)) is None:
                raise stuck
            return stage
        if (stage := self._rounds.next(state, ending, self._off_saddle)) is None and ending is not None:
            ending.args = (f"{ending}{remarks(oracle)}",)
        return stage

    def _may_be_unbounded(self) -> bool:
        """The terms fall too, on the way to rows that are far off. That says nothing of f."""
        oracle = self._lagrangian
        return (
            oracle.objective.least_value == -math.inf
            and not oracle.is_restoring
            and self._rounds.has_lowered_f
        )

    def _falls_to_horizon(self, state: State) -> bool:
        """Whether f is lower still, and the rows roughly met, at the end of the ray through x."""
        oracle, space, point = self._lagrangian, self.model.space, self._lagrangian.point
        far = oracle.domain.clip(_BEYOND * state.x)
        if space.norm(far) < 0.5 * _BEYOND * space.norm(state.x):
            return False
        oracle.value(far, remote=True)
        there, oracle.latest = oracle.latest, point
        oracle.objective.forget_hessian()
        if there is None or not there.objective < point.objective:
            return False
        return oracle.feasibility.roughly_meets(there.values, _BEYOND * oracle.sums)

    def _sections(self, state: State) -> dict[str, Saved]:
        rounds = self._rounds
        own = {
            "rounds": rounds,
            "penalty": rounds.penalty,
            "completion": rounds.completion,
            "refuge": rounds.refuge,
        }
        return super()._sections(state) | own | {"feasibility": self._lagrangian.feasibility}

    def snapshot(self, state: State) -> Snapshot:
        model, setting = self.model, Setting.of(self.model)
        rows = self._lagrangian.rows
        own: Section = {"rows": rows.count, "was_newton": model.was_newton}
        for index, block in enumerate(rows.blocks):
            if block.factors is not None:
                factors = np.ones(rows.lower.size)
                factors[rows.parts[index]] = block.factors
                own[f"matrix_factors_{index}"] = rows.whole(factors)
        return super().snapshot(state) | {"constraints": own | (setting.saved(model) if setting else {})}

    def resume(self, state: State, saved: Snapshot) -> bool:
        model, oracle, own = self.model, self._lagrangian, saved["constraints"]
        try:
            oracle.rows.values(oracle.domain.clip(saved["state"]["x"]))  # which shows how many they are
        except EvaluationError:
            return False
        if oracle.rows.count != own["rows"]:
            return False
        for index, block in enumerate(oracle.rows.blocks):
            if (factors := own.get(f"matrix_factors_{index}")) is not None:
                block.factors = oracle.rows.own(factors)[oracle.rows.parts[index]]
        setting = Setting.restored(model, own)
        oracle.terms = setting.terms if setting else None
        oracle.feasibility.restore(saved["feasibility"])
        if not super().resume(state, saved):
            return False
        oracle.review()
        if setting:
            model.bend(setting.multipliers)
        model.was_newton = own["was_newton"]
        return True
