"""Robust losses ρ(z) of the squared residual z, with scipy's names and scaling."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Vector, nonnegative, real_array

# Outliers have no curvature, or negative curvature, and a model that believes it overshoots far. Half their
# reweighted least-squares weight is the least with which a step does not raise the cost of a linear fit.
_LEAST_CURVATURE = 0.5
# Of Cauchy's weight. A bounded loss would let go of a variable that only outliers hold, and it would fly off.
_LEAST_HOLD = 1e-4


def _huber(z: Vector) -> tuple[Vector, Vector, Vector]:
    root = np.sqrt(np.maximum(z, 1.0))
    return np.where(z <= 1, z, 2 * root - 1), 1 / root, np.where(z <= 1, 0.0, -0.5 / root**3)


def _soft_l1(z: Vector) -> tuple[Vector, Vector, Vector]:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / root**3


def _cauchy(z: Vector) -> tuple[Vector, Vector, Vector]:
    return np.log1p(z), 1 / (1 + z), -1 / np.square(1 + z)


def _arctan(z: Vector) -> tuple[Vector, Vector, Vector]:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope * slope


_LOSSES = {"linear": None, "huber": _huber, "soft_l1": _soft_l1, "cauchy": _cauchy, "arctan": _arctan}


class Misfit(NamedTuple):
    """The cost, and its first and second derivatives by each residual. `weights` are made positive."""

    cost: float
    slopes: Vector
    weights: Vector | None  # None stands for ones
    exact_weights: Vector | None = None


class Loss:
    def __init__(self, loss: str | Callable[[Vector], Any], f_scale: float) -> None:
        if not callable(loss) and loss not in _LOSSES:
            raise ValueError(f"loss must be a function or one of {tuple(_LOSSES)}, not {loss!r}.")
        self._rho = loss if callable(loss) else _LOSSES[loss]
        self._scale = nonnegative("f_scale", f_scale)
        if not 0 < self._scale < np.inf:
            raise ValueError(f"f_scale must be positive and finite, but is {f_scale}.")

    @np.errstate(all="ignore")  # a cost that overflows is a rejected step
    def __call__(self, residuals: Vector) -> Misfit:
        if self._rho is None:
            return Misfit(0.5 * float(np.square(residuals).sum()), residuals, None)
        z = np.square(residuals / self._scale)
        if not np.isfinite(z).all():  # a bounded loss would hide it
            return Misfit(np.inf, residuals, None)
        rho = real_array(self._rho(z.copy()), "The output of loss")
        if rho.shape != (3, z.size):
            raise ValueError(f"loss must return ρ, ρ′ and ρ″ with shape {(3, z.size)}, not {rho.shape}.")
        exact = rho[1] + 2 * z * rho[2]
        weights = np.maximum(exact, np.maximum(_LEAST_CURVATURE * rho[1], 1e-300))
        weights = np.maximum(
            weights, _LEAST_HOLD * (weights * (1 + z)).clip(max=1.0).max(initial=0.0) / (1 + z)
        )
        return Misfit(0.5 * self._scale**2 * float(rho[0].sum()), rho[1] * residuals, weights, exact)
