"""The model's minimiser in the box: by active sets while they are fast, or from within."""

import contextlib
import math

import numpy as np

from ...arrays import Vector
from ...linalg.domain import Mask
from .interior import Interior
from .quadratic import Point, Quadratic
from .systems import Indefinite

_FAST = 0.5  # the share of the error that a change of the active set may leave
_FEWER, _FEW = 0.7, 1e-2  # or the changes, beside those before and those held. A fine mesh needs this.
_MANY = 0.05  # of the entries held. A first change of more shows a front that has far to go.
_MOST_CHANGES, _MOST_DOUBLINGS = 12, 20
_NEARLY, _LITTLE_MORE = 0.99, 1.1
_LOOSEST, _TIGHTEST = 0.1, 1e-3  # relative residuals of a solve
_ROUGH_GAP, _FINE_GAP = 3e-2, 1e-9
_SHORT, _MATTERS, _MOST_RELAXATIONS = 0.5, 0.1, 6  # shares of the radius, and of the curvature
_FURTHEST_RELEASE = 1e4


class Subproblem:
    def __init__(self, model: Quadratic, accuracy: float, rough: bool) -> None:
        """`accuracy` is the share of the first error that may stay. A `rough` step need only gain most."""
        self._model, self._space, self._rough = model, model.space, rough
        self._first_error = model.error(self._space.zeros(), model.gradient)
        self._target = accuracy * self._first_error
        self._best: Point | None = None
        self.solved = False

    def solve(self, unbent: Vector, reach: float) -> Point:
        """From the step on the face. `reach` is the radius, in the norm of the weights."""
        model = self._model
        step = model.clip(unbent)
        if not self._change_sets(step, step != unbent, patience=0):
            shift, interior = model.shift, Interior(model, self._lengths(step))
            interior.run(_ROUGH_GAP if self._rough else _FINE_GAP)
            model.shift = shift  # what the bounds hold needs no convexity
            self._offer(interior.point)
            self._change_sets(*interior.rounded(), patience=2)
        return self._extend(self._relax(reach), reach)

    def step_so_far(self) -> Vector | None:
        return self._best_point().step if self._best else None

    def _best_point(self) -> Point:
        assert self._best is not None
        return self._model.scaled(self._best, self._best.best_share(self._model.shift))

    def _relax(self, reach: float) -> Point:
        """Where bounds keep the step far inside the trust region, the shift is too large."""
        model, point = self._model, self._best_point()
        for _ in range(_MOST_RELAXATIONS):
            shift, length = model.shift, math.sqrt(point.square)
            if not (0 < length < _SHORT * reach and shift * point.square > -_MATTERS * point.slope):
                break
            model.shift *= min(length / reach, _SHORT**2)
            held = model.blocked(point.step, model.slopes(point))
            wanted = point.step + model.newton(point, np.where(held, math.inf, 0.0), 0.0, _LOOSEST**2)
            self._change_sets(step := model.clip(wanted), step != wanted, patience=1)
            before, point = point, self._best_point()
            if point.square > (reach / _SHORT) ** 2 or point.decrease() < before.decrease():
                point = model.scaled(point, min(reach / math.sqrt(point.square or 1.0), 1.0))
                return max(before, point, key=Point.decrease)
            if model.shift > _SHORT * shift:
                break
        return point

    def _extend(self, point: Point, reach: float) -> Point:
        """Follow negative curvature, which no shifted solve does."""
        for _ in range(_MOST_DOUBLINGS if self._model.shift else 0):
            if not (point.curvature < -_SHORT * point.slope and point.square < (_SHORT * reach) ** 2):
                break
            further = self._model.at(self._model.clip(point.step / _SHORT))
            if not further.decrease() > _LITTLE_MORE * point.decrease():
                break
            point = further
        return point

    def _gain(self, point: Point) -> float:
        return point.decrease(point.best_share(self._model.shift), self._model.shift)

    def _offer(self, point: Point) -> None:
        if self._best is None or self._gain(point) >= self._gain(self._best):
            self._best = point

    def _change_sets(self, step: Vector, hold: Mask, patience: int) -> bool:
        """The primal-dual active-set method, while it cuts the error in all but `patience` changes."""
        model, least, fewest, gain = self._model, math.inf, math.inf, 0.0
        held = model.blocked(self._space.zeros(), model.gradient)
        for tries in range(_MOST_CHANGES):
            self._offer(point := model.at(step))
            error = model.error(step, slopes := model.slopes(point))
            gain_before, gain = gain, self._gain(point)
            held_before, held = held, hold | model.blocked(step, slopes)
            changes = self._space.count(held != held_before)
            whole = gain > 0 and point.best_share(model.shift) == 1  # a small error may hide an overshoot
            best = whole and self._best is not None and gain >= _NEARLY * self._gain(self._best)
            if best and (error <= self._target or (self._rough and 0 < gain < _LITTLE_MORE * gain_before)):
                self._best, self.solved = point, error <= self._target
                return True
            patience -= not (error < _FAST * least or changes < _FEWER * fewest)
            many = changes > _MANY * self._space.count(held) and error > self._first_error
            if patience < 0 or (many and not (patience or tries or self._rough)):
                break
            least = min(least, error)
            fewest = min(fewest, changes) if tries else _FEW * self._space.count(held)
            added = np.where(held, math.inf, 0.0)
            accuracy = min(max(0.3 * self._target / (error or 1.0), _TIGHTEST), _LOOSEST)
            wanted = step + model.newton(point, added, 0.0, accuracy)
            step = model.clip(wanted)
            hold = step != wanted
        return False

    def _lengths(self, step: Vector) -> Vector:
        """How far entries may move. On a fine mesh the face's step is far too short to tell."""
        model, space, roots = self._model, self._space, np.sqrt(self._model.systems.weights)
        length, blocked = space.max_norm(roots * step), model.blocked(space.zeros(), model.gradient)
        if not space.everywhere(np.array_equal(blocked, model.pinned)):
            added = np.where(model.pinned, math.inf, model.shift * model.systems.weights)
            with contextlib.suppress(Indefinite):
                released = model.systems.solve(added, np.where(blocked, 0.0, -model.gradient), _LOOSEST)
                length = max(
                    length, min(space.max_norm(roots * model.clip(released)), _FURTHEST_RELEASE * length)
                )
        return length / roots
