"""Hessian products for problems that have no Hessian: differences of gradients, and quasi-Newton."""

import math
from typing import Any

import numpy as np
from scipy.optimize import HessianUpdateStrategy

from ..arrays import Vector
from ..linalg.space import VectorSpace

_SCHEMES = ("2-point", "3-point", "cs")
_MOST_ATTEMPTS = 4


class Differences:
    symmetric = False  # only to within the differences' own error

    def __init__(self, scheme: str, space: VectorSpace) -> None:
        self._scheme = scheme
        self._space = space

    def move_to(self, x: Vector, gradient: Vector) -> None:
        self._x, self._gradient = x, gradient
        self._length, self._slope = self._space.norm(x), self._space.norm(gradient)

    def matrix(self) -> None:
        return None

    def product(self, oracle: Any, u: Vector) -> Vector:
        norm = self._space.norm(u)
        if self._scheme == "cs":
            step = 1e-20 * (self._length or 1.0) / norm
            return oracle.complex_gradient(self._x + (1j * step) * u) / step
        relative = oracle.gradient_precision ** (1 / 2 if self._scheme == "2-point" else 1 / 3)
        # The size of the entries that u moves, so that small and large variables each get a fitting step.
        local = self._space.norm(self._x * (u / norm)) * math.sqrt(self._space.dimension)
        length = min(local, self._length) or self._length or 1.0
        longest = max(self._length, 1.0)
        for attempt in range(_MOST_ATTEMPTS - 1, -1, -1):
            change, span = self._difference(oracle, relative * length / norm, u)
            drowned = self._space.norm(change) < self._slope * oracle.gradient_precision**0.75
            if length >= longest or not drowned:
                break
            # The change drowns in rounding: x is tiny, and says nothing about the scale of the problem.
            length = min(1e4 * length, longest) if attempt > 1 else longest
        return change / span

    def _difference(self, oracle: Any, step: float, u: Vector) -> tuple[Vector, float]:
        """A change of gradient and the step that it spans. Beside a failing point, it is one-sided."""
        ahead = oracle.gradient_nearby(self._x + step * u)
        if ahead is not None and self._scheme == "2-point":
            return ahead - self._gradient, step
        behind = oracle.gradient_nearby(self._x - step * u)
        if behind is None:
            return (np.full(u.size, math.nan) if ahead is None else ahead - self._gradient), step
        return (self._gradient - behind, step) if ahead is None else (ahead - behind, 2 * step)


class QuasiNewton:
    symmetric = True

    def __init__(self, strategy: Any, space: VectorSpace) -> None:
        if space.distributed:
            raise ValueError("A HessianUpdateStrategy cannot be used with comm. Use hess='2-point'.")
        strategy.initialize(space.size, "hess")
        self._strategy = strategy
        self._last: tuple[Vector, Vector] | None = None

    def move_to(self, x: Vector, gradient: Vector) -> None:
        # scipy warns of an unchanged gradient, and then skips the update.
        if self._last is not None and (gradient != self._last[1]).any():
            self._strategy.update(x - self._last[0], gradient - self._last[1])
        self._last = x, gradient

    def matrix(self) -> Any:
        return np.asarray(self._strategy.get_matrix(), dtype=np.float64)

    def product(self, oracle: Any, u: Vector) -> Vector:
        return np.ascontiguousarray(self._strategy.dot(u.copy()), dtype=np.float64)


def approximation_for(hess: Any, space: VectorSpace) -> Differences | QuasiNewton:
    if isinstance(hess, HessianUpdateStrategy):
        return QuasiNewton(hess, space)
    if hess is None or (isinstance(hess, str) and hess in _SCHEMES):
        return Differences(hess or "2-point", space)
    raise ValueError(f"hess must be a function, a HessianUpdateStrategy or one of {_SCHEMES}, not {hess!r}.")
