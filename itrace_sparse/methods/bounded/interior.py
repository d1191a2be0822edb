"""A primal-dual interior method on the model. It finds the bounds that hold in a few solves on any mesh."""

import math

import numpy as np

from ...arrays import Vector
from ...linalg.domain import Mask
from .quadratic import Quadratic

_PUSH = 0.1  # of the expected length of the step
_TO_BOUNDARY, _BARRIER_FALL = 0.99, 0.1
_ACCURACY = 0.03
_SETTLED_GAP = 0.1
_MOST_STEPS, _MOST_HALVINGS = 40, 12
_SETTLED = 0.03  # the share of the bounds found that may still change


class Interior:
    """Each side of the box has a row of slacks and of multipliers. A missing bound has an infinite slack."""

    def __init__(self, model: Quadratic, lengths: Vector) -> None:
        """`lengths` says how far each entry may be expected to move."""
        self._model, self._space = model, model.space
        pushes = np.minimum(_PUSH * lengths, 0.25 * (model.upper - model.lower))
        start = np.clip(0.0, model.lower + pushes, model.upper - pushes)
        self._held = model.pinned | (start <= model.lower) | (start >= model.upper)
        self._sides = [
            (sign, np.where(self._held, -sign * math.inf, side))
            for sign, side in ((1.0, model.lower), (-1.0, model.upper))
            if not self._space.everywhere(bool((self._held | np.isinf(side)).all()))
        ]
        self._real = np.array([np.isfinite(side) for _, side in self._sides])
        self._count = self._sum(self._real)
        self.point = model.at(start)
        self._slacks = self._slacks_at(start)
        self._barrier = self._sum(self._real * (pushes * np.abs(model.gradient))) / max(self._count, 1.0)
        self._multipliers = self._barrier / self._slacks
        self._active = np.zeros_like(self._real)

    def run(self, gap: float) -> None:
        """Until the bounds that hold are known, or what remains to gain is this share of the decrease."""
        for count in range(_MOST_STEPS if self._barrier > 0 else 0):
            before = self._active
            if (gain := self._step(tells=count > 0)) is None:
                return
            remaining = gain + self._sum(self._multipliers * np.where(self._real, self._slacks, 0.0))
            changes = math.inf if before is self._active else self._sum(self._active != before)
            settled = changes <= _SETTLED * self._sum(self._active)
            if remaining <= (max(gap, _SETTLED_GAP) if settled else gap) * self.point.decrease(
                shift=self._model.shift
            ):
                return
            self._barrier *= _BARRIER_FALL

    def rounded(self) -> tuple[Vector, Mask]:
        """The step with the entries that seem held put on their bounds, and those entries."""
        step = self.point.step
        for (_, side), active in zip(self._sides, self._active, strict=True):
            step = np.where(active, side, step)
        return step, np.logical_or.reduce(self._active)

    def _step(self, tells: bool) -> float | None:
        """Returns the fall of the barrier function, or None if there is none."""
        model, slacks, multipliers = self._model, self._slacks, self._multipliers
        signs = np.array([[sign] for sign, _ in self._sides])
        stiffness, pull = multipliers / slacks, self._barrier / slacks
        added = np.where(self._held, math.inf, stiffness.sum(axis=0))
        move = model.newton(self.point, added, -(signs * pull).sum(axis=0), _ACCURACY)
        if (gain := self._search(move)) is None:
            return None
        wanted = pull - stiffness * (signs * move)
        self._multipliers = np.maximum(wanted, (1 - _TO_BOUNDARY) * multipliers)
        # Tapia's indicator: of a slack and its multiplier, the one that falls faster is heading for zero.
        if tells:  # they show no trend before the barrier has fallen
            with np.errstate(invalid="ignore"):
                self._active = self._real & (self._slacks * multipliers < self._multipliers * slacks)
        return gain

    def _search(self, move: Vector) -> float | None:
        """Each entry is stopped short of its bound on its own, so that none holds the others back."""
        start, shift = self.point, self._model.shift
        for _ in range(_MOST_HALVINGS):
            limited = move
            for (sign, _), slack in zip(self._sides, self._slacks, strict=True):
                limited = (np.maximum if sign > 0 else np.minimum)(limited, -sign * _TO_BOUNDARY * slack)
            point = self._model.at(start.step + limited)
            slacks = self._slacks_at(point.step)
            with np.errstate(all="ignore"):
                logarithms = self._sum(np.log(np.where(self._real, slacks / self._slacks, 1.0)))
            gain = point.decrease(shift=shift) - start.decrease(shift=shift) + self._barrier * logarithms
            if gain > 0:
                self.point, self._slacks = point, slacks
                return gain
            move = 0.5 * move
        return None

    def _slacks_at(self, step: Vector) -> Vector:
        return np.array([sign * (step - side) for sign, side in self._sides])

    def _sum(self, terms: Vector | Mask) -> float:
        return float(self._space.total(np.array([terms.sum()], dtype=float))[0])
