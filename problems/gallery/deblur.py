"""Deblurring with smoothed total variation: ½‖B u − data‖² + weight · Σ (√(d² + ε²) − ε).

The sum is over the differences d between neighbouring pixels. Each of its terms is written as half the
square of a residual that is smooth and odd in d.
"""

from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds

from itrace_sparse.arrays import Vector

from .grid import Grid
from .residuals import LeastSquares

_NOISE = 0.02
_WEIGHT = 0.01
_SMOOTHING = 0.02  # ε


class Deblur(LeastSquares):
    def __init__(self, grid: Grid, background: float = 0.1) -> None:
        self.grid = grid
        side, (x, y) = grid.side, grid.axes
        discs = np.hypot(np.mod(3 * x, 1) - 0.5, np.mod(2 * y, 1) - 0.5) < 0.15 + 0.2 * x
        self.truth = grid.flatten(0.6 * discs + 0.3 * (np.abs(x - y) < 0.1) + background * y)
        line = scipy.sparse.diags_array([1 / 3] * 3, offsets=[-1, 0, 1], shape=(side, side))
        steps = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(side - 1, side))
        same = scipy.sparse.eye_array(side)
        factors = ((line, line), (steps, same), (same, steps))
        # The blur of each pixel, then the differences along each axis.
        self._linear = scipy.sparse.vstack(
            [scipy.sparse.kron(*pair, format="csr") for pair in factors], format="csr"
        )
        noise = np.random.default_rng(0).normal(scale=_NOISE, size=grid.size)
        self._data = (self._linear @ self.truth)[: grid.size] + noise
        self.x0 = self._data.copy()

    def residuals(self, u: Vector) -> Vector:
        residuals = self._linear @ u
        blurred, differences = residuals[: u.size], residuals[u.size :]
        blurred -= self._data
        differences *= np.sqrt(2 * _WEIGHT / (np.sqrt(np.square(differences) + _SMOOTHING**2) + _SMOOTHING))
        return residuals

    def jacobian(self, u: Vector) -> Any:
        length = np.sqrt(np.square((self._linear @ u)[u.size :]) + _SMOOTHING**2)
        jacobian = self._linear.copy()
        pairs = jacobian.data[jacobian.indptr[u.size] :].reshape(-1, 2)
        pairs *= (np.sqrt(0.5 * _WEIGHT * (length + _SMOOTHING)) / length)[:, np.newaxis]
        return jacobian

    def picture(self, u: Vector) -> Vector:
        return self.grid.picture(u)


class NonnegativeDeblur(Deblur):
    """The same shapes on black, where the free fit goes below zero."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, background=0.0)
        self.x0 = np.maximum(self.x0, 0)
        self.bounds = Bounds(np.zeros(grid.size), np.inf)  # scipy's least_squares refuses a Bounds of scalars
