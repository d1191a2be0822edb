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
_MOST_STEPS, _MOST_HALVINGS = 80, 3
_SPOILT = 0.5  # of what the whole step would gain, shortened to fit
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
        self._careful = False  # whether stopping entries one by one has spoilt a step

    def run(self, gap: float) -> None:
        """Until the bounds that hold are known, or what remains to gain is this share of the decrease."""
        for count in range(_MOST_STEPS if self._barrier > 0 else 0):
            before = self._active
            if (gain := self._step(tells=count > 0)) is None:
                return
            products = self._sum(self._multipliers * np.where(self._real, self._slacks, 0.0))
            changes = math.inf if before is self._active else self._sum(self._active != before)
            settled = changes <= _SETTLED * self._sum(self._active) and not self._careful
            allowed = max(gap, _SETTLED_GAP) if settled else gap
            if gain + products <= allowed * self.point.decrease(shift=self._model.shift):
                return
            self._barrier = _BARRIER_FALL * (products / self._count if self._careful else self._barrier)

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
        force = -(signs * pull).sum(axis=0)
        move = model.newton(self.point, added, force, _ACCURACY)
        share = self._share(signs * move, slacks)
        promise = -share * (1 - 0.5 * share) * self._space.dot(model.slopes(self.point) + force, move)
        gain = None if self._careful else self._search(move, _SPOILT * promise if share < 1 else 0.0)
        wanted = pull - stiffness * (signs * move)
        if gain is not None:
            self._multipliers = np.maximum(wanted, (1 - _TO_BOUNDARY) * multipliers)
        elif promise > 0:  # the entries depend on each other, so the textbook's step is the one to take
            self._careful, gain = True, promise / share
            self.point = model.at(self.point.step + share * move)
            self._slacks = self._slacks_at(self.point.step)
            change = np.where(self._real, wanted - multipliers, 0.0)
            self._multipliers = multipliers + self._share(change, multipliers) * change
            if not self._space.everywhere(bool((self._slacks > 0).all())):
                return None
        else:
            return None
        # Tapia's indicator: of a slack and its multiplier, the one that falls faster is heading for zero.
        if tells:  # they show no trend before the barrier has fallen
            with np.errstate(invalid="ignore"):
                self._active = self._real & (self._slacks * multipliers < self._multipliers * slacks)
        return gain

    @np.errstate(all="ignore")
    def _share(self, change: Vector, positives: Vector) -> float:
        """Of the change, that keeps them all positive."""
        fall = self._space.max_norm(np.where(self._real & (change < 0), change / positives, 0.0))
        return min(_TO_BOUNDARY / fall, 1.0) if fall else 1.0

    def _search(self, move: Vector, least: float) -> float | None:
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
            if gain > least:
                self.point, self._slacks = point, slacks
                return gain
            move = 0.5 * move
        return None

    def _slacks_at(self, step: Vector) -> Vector:
        return np.array([sign * (step - side) for sign, side in self._sides])

    def _sum(self, terms: Vector | Mask) -> float:
        return float(self._space.total(np.array([terms.sum()], dtype=float))[0])
