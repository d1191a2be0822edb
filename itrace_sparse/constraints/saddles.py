"""The search for a way off a saddle, where an inequality is on its limit with no force on it."""

import numpy as np

from ..linalg.domain import Mask
from ..methods.curvature import SaddleSearch, descend, lowest_curvature
from ..methods.trials import Judge, Trial
from ..state import State
from ..subspaces.base import Subspace
from .model import Augmented
from .penalty import length_of

_WEAK = 1e-6  # of x, the move that a row's multiplier is worth under the penalty
_BARRING = 0.01  # of the largest crossing. Less may be the error of the direction.
_MOST_NARROWINGS = 8


class InwardSearch(SaddleSearch):
    """Such a row bars one side alone, but its penalty in the model hides both."""

    def __init__(self, model: Augmented, judge: Judge) -> None:
        super().__init__(model, judge)
        self._augmented, self._oracle = model, model.oracle

    def _search(self, state: State, subspace: Subspace) -> Trial | None:
        if trial := super()._search(state, subspace):
            return trial
        oracle, rows, terms = self._oracle, self._oracle.rows, self._oracle.terms
        assert terms is not None
        moves = np.abs(oracle.pull.multipliers) * terms.scales / terms.stiffness
        weak = (
            oracle.pull.active & (rows.lower < rows.upper) & (moves <= _WEAK * length_of(rows.space, state.x))
        )
        if not rows.sum(weak):
            return None
        try:
            return self._inwards(state, subspace, weak)
        finally:
            self._augmented.hold(oracle.pull.active)

    def _inwards(self, state: State, subspace: Subspace, loose: Mask) -> Trial | None:
        """As at bounds, both ways are tried, and then what bars the more open one is held."""
        model, oracle, rows, box = self._augmented, self._oracle, self._oracle.rows, self._oracle.domain
        assert oracle.terms is not None
        values, face = oracle.point.values, box.face(state.x, state.gradient)
        outwards = np.where(values - rows.lower < rows.upper - values, -1.0, 1.0) / oracle.terms.scales
        for _ in range(_MOST_NARROWINGS):
            if not (
                rows.sum(loose)
                and rows.space.norm(start := face.restrict(rows.space.random(state.iteration)))
            ):
                break
            model.hold(oracle.pull.active & ~loose)
            if (mode := lowest_curvature(state, subspace, model, start, face)).multiplier <= 0:
                break
            for sign in (1.0, -1.0):
                if trial := descend(state, subspace, model, self._judge, mode, sign):
                    return trial
            direction = subspace.lift(mode)
            crossings = loose * outwards * oracle.jacobian().product(direction)
            ways = [
                (
                    np.maximum(sign * crossings, 0.0),
                    sign * direction + box.unblocked(state.x, -sign * direction),
                )
                for sign in (1, -1)
            ]
            crossed, blocked = min(ways, key=lambda way: rows.norm(way[0]) + rows.space.norm(way[1]))
            least = _BARRING * max(rows.space.max_norm(crossed), rows.space.max_norm(blocked))
            loose = loose & (crossed <= least)
            if rows.space.count(pinned := np.abs(blocked) > least):
                face = face.pinning(pinned)
        return None
