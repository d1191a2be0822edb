"""Hessian products by differences of gradients."""

import math
from typing import NamedTuple, TypeAlias

import numpy as np

from ..arrays import Vector
from ..linalg.domain import Box
from ..linalg.stopwatch import Task
from ..objectives.oracle import LAST_VALUES, Oracle
from ..state import Section
from .base import Derivatives, Model

_MOST_ATTEMPTS, _LARGEST_CHANGE = 8, 1e4
_TOLERABLE = 300.0  # times the least error that the precision allows
_MEMORY = 0.3
_NARROW = 1e4  # times the width of the box, a step that is not shortened to fit

_Sample: TypeAlias = tuple[float, Vector]


class _Quotient(NamedTuple):
    """With its relative errors: from rounding, and from the change of curvature over the step."""

    image: Vector
    rounding: float
    bending: float


class Differences(Model):
    """Each product's step balances rounding against curvature, both measured free of units."""

    symmetric = False  # only to within the differences' own error

    def __init__(self, oracle: Oracle, scheme: str) -> None:
        super().__init__(oracle)
        self._scheme = scheme
        self._sizes = self._earlier_sizes = self.space.zeros()

    def move_to(self, x: Vector, value: float, gradient: Vector) -> None:
        super().move_to(x, value, gradient)
        self._first_value = self.oracle.nfev
        self._noisy = False  # whether f is too noisy here to show the change of curvature
        # A variable that passes near zero keeps some of the size that it had.
        self._earlier_sizes, self._sizes = self._sizes, np.abs(x)
        np.maximum(self._sizes, _MEMORY * self._earlier_sizes, out=self._sizes)

    def snapshot(self) -> Section:
        return super().snapshot() | {"sizes": self._earlier_sizes}

    def recall(self, saved: Section) -> None:
        self._sizes = saved.get("sizes", self._sizes)

    def derivatives(self) -> Derivatives:
        return Derivatives("hess", False, False, {Task.PRODUCTS: "hess or hessp"})

    def _product(self, u: Vector) -> Vector:
        oracle, space, norm = self.oracle, self.space, self.space.norm(u)
        if not norm:
            return space.zeros()
        # The size of the entries that u moves, so that small and large variables each get a fitting step.
        local = space.norm(self._sizes * (u / norm)) * math.sqrt(space.dimension)
        size = min(local, space.norm(self._sizes)) or 1.0
        if self._scheme == "cs":
            step = 1e-20 * size / norm
            return oracle.complex_gradient(self.x + (1j * step) * u) / step
        order = 1 if self._scheme == "2-point" else 2
        step = oracle.gradient_precision ** (1 / (order + 1)) * size / norm
        tolerable = min(_TOLERABLE * oracle.gradient_precision ** (order / (order + 1)), 0.01)
        longest, least, longer = 0.01 * max(size, 1.0) / norm, tolerable / _TOLERABLE, None
        for _ in range(_MOST_ATTEMPTS):
            found = self._difference(oracle, step, u)
            if longer and order == 1 and found.bending > 100 * longer.bending:
                self._noisy = True  # curvature would have shrunk with the step
                return longer.image
            rounding, bending = found.rounding, found.bending**order
            if max(rounding, bending) <= max(tolerable, 10 * min(rounding, bending)):
                break
            factor = (max(rounding, least) / max(bending, least)) ** (1 / (order + 1) if bending else 1)
            if factor < 1:
                longer = found
            elif longer or (rounding == math.inf and step >= longest):  # f may be linear along u
                break
            step *= min(max(factor, 1 / _LARGEST_CHANGE), _LARGEST_CHANGE)
        return found.image

    @np.errstate(all="ignore")
    def _judge(
        self, move: Vector, ahead: _Sample, behind: _Sample, central: bool, precision: float
    ) -> tuple[float, float]:
        dot, slopes, lengths = self.space.dot, np.abs(self._gradient), np.abs(move)
        changes, sizes = np.abs(ahead[1] - behind[1]), np.abs(self.x)
        if not (energy := dot(changes, lengths)) > 0:
            return math.inf, 0.0
        if central:
            defect = dot(np.abs(ahead[1] + behind[1] - 2 * self._gradient), lengths)
        else:  # the trapezoidal rule is exact for a quadratic
            defect = 6 * abs(ahead[0] - behind[0] - 0.5 * dot(ahead[1] + behind[1], move))
            noise = 60 * precision * (abs(ahead[0]) + dot(slopes + changes, sizes))
            defect = defect if defect > noise and not self._noisy else 0.0
        return (dot(changes, sizes) + dot(slopes, lengths)) / energy, defect / energy

    @np.errstate(over="ignore")
    def _quotient(self, ahead: _Sample, behind: _Sample, length: float) -> Vector:
        return (ahead[1] - behind[1]) / length

    def _difference(self, oracle: Oracle, step: float, u: Vector) -> _Quotient:
        """Beside a failing point, it is one-sided."""
        # Some values are kept for trying the step: the more, the more that it has cost.
        oracle.keep_values(min(1 + (oracle.nfev - self._first_value) // 4, LAST_VALUES))
        here, move = (self._value, self._gradient), step * u
        box, central = oracle.domain, self._scheme != "2-point"
        if isinstance(box, Box) and not (box.contains(self.x + move) and box.contains(self.x - move)):
            # An entry whose bounds are closer still is as good as fixed, and must not spoil the others' step.
            with np.errstate(all="ignore"):
                excess = np.nan_to_num(np.abs(move) / (box.upper - box.lower))
            step /= max(self.space.max_norm(excess * (excess < _NARROW)), 1.0)
            move = step * u
            ahead, behind = (
                here if self.space.everywhere(np.array_equal(x, self.x)) else oracle.value_and_gradient(x)
                for x in box.straddle(self.x, move)
            )
            span = int(bool(ahead and behind))
        else:
            ahead = oracle.value_and_gradient(self.x + move)
            behind = None if ahead and not central else oracle.value_and_gradient(self.x - move)
            span = bool(ahead) + bool(behind)
        if not span:
            return _Quotient(np.full(u.size, math.nan), 0.0, math.inf)
        ahead, behind = ahead or here, behind or here
        roundoffs, bending = self._judge(move, ahead, behind, span == 2, oracle.value_precision)
        return _Quotient(
            self._quotient(ahead, behind, span * step), oracle.gradient_precision * roundoffs, bending
        )
