"""Trial points, brought back to curved constraints before they are judged."""

import math

import numpy as np

from ..arrays import EPS, Vector
from ..linalg.solvers import conjugate_gradients
from ..methods.trials import Judge, Trial
from ..preconditioners.chooser import Chooser
from ..state import State
from ..subspaces.base import Solution
from .model import Augmented
from .response import on_face

_GOOD_RATIO = 0.9
_MOST_CORRECTIONS, _CONVERGING = 6, 0.5
_ACCURACY, _MOST_STEPS = 1e-3, 20


class Correcting(Judge):
    """A straight step leaves a curved constraint, which a stiff penalty would reject (the Maratos effect)."""

    def __init__(self, model: Augmented, solvers: Chooser) -> None:
        super().__init__(model)
        self._augmented, self._lagrangian, self._solvers = model, model.oracle, solvers

    def accept(self, trial: Trial) -> None:
        super().accept(trial)
        self._augmented.was_newton = not (trial.solution.damped or trial.partial)

    def noise(self, state: State) -> float:
        """A dense model resolves no change of f below the one that rounding x makes."""
        model = self._augmented
        unresolved = np.abs(model.dense().diagonal()) @ np.square(EPS * state.x) if model.has_dense else 0.0
        return max(super().noise(state), self._lagrangian.rounding, float(unresolved))

    def evaluate(self, solution: Solution, step: Vector, lands: bool = False) -> Trial:
        model, oracle = self._augmented, self._lagrangian
        if oracle.rows.is_linear:
            return super().evaluate(solution, step, lands)
        linear = model.linearised(step)  # now, while an operator is still at the iterate
        trial = super().evaluate(solution, step, lands)
        if trial.step is not step:
            share = trial.length / self._space.norm(step)
            linear = oracle.point.values + share * (linear - oracle.point.values)
        if trial.value < math.inf and not trial.judged_by_gradient:
            trial = self._corrected(trial, linear)
        model.expected = oracle.latest, linear
        return trial

    def _corrected(self, trial: Trial, linear: Vector) -> Trial:
        oracle, terms, rows = self._lagrangian, self._lagrangian.terms, self._lagrangian.rows
        assert terms is not None
        wanted, penalties = terms.pull(rows, linear), terms.penalties
        predicted = trial.promised or trial.solution.predicted_decrease
        values, before, is_latest = oracle.latest.values, math.inf, True
        for _ in range(_MOST_CORRECTIONS):
            if trial.ratio >= _GOOD_RATIO:
                break
            pull = terms.pull(rows, values)
            with np.errstate(all="ignore"):
                forces = np.where(
                    wanted.active, penalties * (values - linear), pull.multipliers - wanted.multipliers
                )
                excess = 0.5 * rows.sum(forces * forces / penalties)
            if not 0.25 * (predicted - trial.decrease) < excess < _CONVERGING * before:
                break
            is_latest, before = False, excess
            correction = self._way_back(trial, forces, penalties * (wanted.active | pull.active))
            if not 0 < self._space.norm(correction) < trial.length:
                break
            if not (better := self.reroute(trial, trial.step + correction)).value < trial.value:
                break
            trial, values, is_latest = better, oracle.latest.values, True
        # A gradient must follow its value.
        return trial if is_latest or not trial.decrease > 0 else self.reroute(trial, trial.step)

    def _way_back(self, trial: Trial, forces: Vector, stiffness: Vector) -> Vector:
        """The shortest move that undoes these forces, in the norm of the preconditioner if there is one."""
        space, jacobian = self._space, self._lagrangian.jacobian()
        free = ~self._oracle.domain.touching(trial.x)

        def product(u: Vector) -> Vector:
            return free * jacobian.add_normal(space.zeros(), stiffness, u)

        rhs = free * jacobian.transposed(-forces)
        move, solved = conjugate_gradients(space, product, lambda r: r, rhs, _ACCURACY, _MOST_STEPS)
        if solved or self._solvers.name != "direct":
            return move
        return conjugate_gradients(space, product, on_face(self._solvers, free), rhs, _ACCURACY, 2)[0]
