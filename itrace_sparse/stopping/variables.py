"""What each variable offers on its own.

This asks the gradient itself, so no Hessian can fool it, however wrong or badly scaled. A move p that changes
the gradient by y shows that H_ii ≥ y_i² / pᵀy, and variable i alone can gain only g_i² / 2H_ii.
"""

import math
from typing import Any

import numpy as np

from ..arrays import EPS, Vector
from ..models.base import Model
from ..objectives.noise import ROUNDING_SLACK, rounding_of
from ..state import State

_FIRST_MOVE, _LONGER, _MOST_MOVES = 1e-8, 1e3, 12
_ROUNDING_MOVES = 3


class Variables:
    def __init__(self, model: Model, state: State) -> None:
        self._oracle, self._space, self._state = model.oracle, model.space, state
        self._slopes = np.abs(model.oracle.domain.unblocked(state.x, state.gradient))
        self._diagonal = model.diagonal()
        self._first: tuple[Vector, Vector] | None = None

    def _probe(self, move: Vector) -> tuple[Vector, Vector]:
        """The sizes of the move that the box allows, and of the change of the gradient."""
        x, gradient = self._state.x, self._state.gradient
        moved = self._oracle.domain.beside(x, gradient, move)
        found = self._space.norm(moved - x) and self._oracle.value_and_gradient(moved)
        return np.abs(moved - x), np.abs(found[1] - gradient) if found else self._space.zeros()

    def _first_probe(self) -> tuple[Vector, Vector]:
        self._first = self._first or self._probe(_FIRST_MOVE * np.abs(self._state.x) * self._space.jitter(0))
        return self._first

    def stiffness(self) -> float:
        """pᵀH p for a p that is as long as x, but no null vector."""
        if self._diagonal is None:
            return self._space.dot(*self._first_probe()) / _FIRST_MOVE**2
        return self._space.dot(move := self._state.x * self._space.jitter(0), self._diagonal * move)

    def offer_less(self, gain: float, move: float) -> bool:
        """Whether each entry of the gradient is rounding error, or leads to at most this gain and move."""
        space, domain, x, slopes = self._space, self._oracle.domain, self._state.x, self._slopes
        doubtful = slopes > 0
        with np.errstate(all="ignore"):
            if self._diagonal is not None:
                doubtful &= ~(
                    slopes <= np.fmin(np.sqrt(2 * gain) * np.sqrt(self._diagonal), move * self._diagonal)
                )
            if domain.bounded:  # a bound close ahead limits both
                room = np.abs(domain.projected(x, np.copysign(np.inf, self._state.gradient)))
                doubtful &= ~((slopes * room <= gain) & (room <= move))

        @np.errstate(all="ignore")
        def clear(lengths: Vector, changes: Vector, slack: float = 0.0) -> None:
            if energy := space.dot(changes, lengths):
                slack = max(slack, min(math.sqrt(2 * gain / energy), move / space.max_norm(lengths)))
            doubtful[slopes <= slack * changes] = False

        # A probe that changes f by its own size has left the neighbourhood.
        if gain and space.count(doubtful) and space.dot(*self._first_probe()) <= abs(self._state.value):
            clear(*self._first_probe())
        for seed in range(1, _ROUNDING_MOVES + 1):
            if space.count(doubtful):
                clear(*self._probe(rounding_of(self._oracle, x, seed)), ROUNDING_SLACK)
        # Soft variables, and those near zero, need longer moves: but none beyond the limits.
        spread = np.maximum(_FIRST_MOVE * np.abs(x), EPS * (space.max_norm(x) or 1.0))
        for seed in range(_MOST_MOVES if gain else 0):
            if space.count(doubtful):
                with np.errstate(all="ignore"):
                    spread = np.where(
                        doubtful, np.minimum(_LONGER * spread, np.minimum(gain / slopes, move)), 0.0
                    )
                clear(*self._probe(spread * space.jitter(seed)))
        return not space.count(doubtful)

    def unseen(self, gain: float, size: float) -> Any:
        """Those that, for all that derivatives show, could move by this size without changing f."""
        x = self._state.x
        free = (self._slopes == np.abs(self._state.gradient)) & (x != 0) & ~self._oracle.domain.fixed
        if (curvatures := self._diagonal) is None:
            lengths, changes = self._first_probe()
        with np.errstate(all="ignore"):
            curvatures = changes / lengths if curvatures is None else curvatures
            return free & ((self._slopes + curvatures * size) * size <= gain)
