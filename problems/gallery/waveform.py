"""Cross-well waveform inversion: the speed of sound in a square kilometre, from waves sent across it.

Like most adjoint codes it has bounds and a gradient, but no Hessian.
"""

import math
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.jit import jit, jit_sums

from .grid import Grid

_SLOWEST, _BACKGROUND, _FASTEST = 1.7, 2.0, 2.4  # km/s
_FREQUENCY, _DURATION = 5.0, 1.1  # Hz, s
_SHOTS = 4
_SPONGE, _ABSORPTION = 0.2, 40.0  # its width in km, and the rate at its far side in 1/s
_COURANT = 0.65  # the scheme is stable up to 1/√2
_NOISE = 0.01  # of the traces' root mean square
_SMOOTHING = 0.1  # the weight of ‖∇v‖², beside a misfit that noise alone makes 1/2


class Waveform:
    def __init__(self, grid: Grid) -> None:
        self.grid, self._rim = grid, math.ceil(_SPONGE / grid.spacing) + 1
        self.x0, self.bounds = np.full(grid.size, _BACKGROUND), Bounds(_SLOWEST, _FASTEST)
        x, y = grid.axes
        lens = 0.5 * np.exp(-((x - 0.35) ** 2 + (y - 0.3) ** 2) / 0.02)
        layer = np.abs(y - 0.55 - 0.25 * x) < 0.07
        self.truth = grid.flatten(np.where(layer, _FASTEST, np.maximum(_BACKGROUND - lens, _SLOWEST)))

        step = _COURANT * grid.spacing / _FASTEST
        self._ratio, self._width = (step / grid.spacing) ** 2, grid.side + 2 * self._rim
        line = np.arange(self._width)
        depth = np.maximum(self._rim - np.minimum(line, line[::-1]), 0) / self._rim
        friction = 0.5 * step * _ABSORPTION * (depth[:, np.newaxis] ** 2 + depth**2)
        self._keep = np.pad(1 / (1 + friction[1:-1, 1:-1]), 1).ravel()  # zero holds the outer edge still
        self._recall = ((1 - friction) / (1 + friction)).ravel()

        inner = np.arange(self._width**2).reshape(self._width, -1)[(slice(self._rim, -self._rim),) * 2]
        self._inner, self._receivers = inner.ravel(), np.unique([inner[-1], inner[:, 0], inner[:, -1]])
        self._sources = inner[0, (np.arange(1, 2 * _SHOTS, 2) * grid.side) // (2 * _SHOTS), np.newaxis]
        phase = (np.pi * (_FREQUENCY * np.arange(0, _DURATION, step) - 1)) ** 2
        self._wavelet = ((1 - 2 * phase) * np.exp(-phase))[:, np.newaxis]
        self._fields = np.zeros((2, phase.size + 2, self._width**2))  # forward and adjoint

        squares = self._squares(self.truth)
        clean = np.array([self._traces(squares, source) for source in self._sources])
        deviation = _NOISE * math.sqrt(np.mean(clean**2))
        self._data = clean + deviation * np.random.default_rng(0).standard_normal(clean.shape)
        self._weight = 1 / (deviation**2 * clean.size)
        self._prior = _SMOOTHING * grid.free_stiffness()
        self._latest: tuple[Vector, Vector] | None = None

    def _squares(self, speed: Vector) -> Vector:
        """Of the Courant number, at every node."""
        squares = np.full(self._width**2, self._ratio * _BACKGROUND**2)
        squares[self._inner] = self._ratio * speed**2
        return squares

    def _traces(self, squares: Vector, source: Any) -> Vector:
        _march(self._width, squares, self._keep, self._recall, source, self._wavelet, self._fields[0])
        return self._fields[0][2:, self._receivers]

    def fun(self, x: Vector) -> float:
        """Each shot's adjoint runs while its waves are in memory, so the gradient comes with the value."""
        squares, gradient, misfit = self._squares(x), np.zeros(self._width**2), 0.0
        for source, data in zip(self._sources, self._data, strict=True):
            residuals = self._traces(squares, source) - data
            misfit += float(np.sum(residuals**2))
            # Times `squares`, the adjoint obeys the same scheme, backwards in time.
            forces = np.ascontiguousarray(residuals[::-1] * squares[self._receivers])
            _march(self._width, squares, self._keep, self._recall, self._receivers, forces, self._fields[1])
            _correlate(self._width, *self._fields, gradient)
        roughness = self._prior @ x
        self._latest = (x.copy(), 2 * self._weight * gradient[self._inner] / x + roughness)
        return 0.5 * (self._weight * misfit + float(np.sum((x - _BACKGROUND) * roughness)))

    def jac(self, x: Vector) -> Vector:
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self.fun(x)
        assert self._latest is not None
        return self._latest[1].copy()

    def picture(self, x: Vector) -> Vector:
        return self.grid.picture(x)


@jit
def _march(
    width: int, squares: Vector, keep: Vector, recall: Vector, nodes: Any, forces: Vector, fields: Vector
) -> None:
    """Leapfrog steps of the damped wave equation, from two fields at rest."""
    one, row = np.uint64(1), np.uint64(width)
    for t in range(forces.shape[0]):
        for i in range(row, np.uint64(squares.size - width)):
            now = fields[t + 1, i]
            around = fields[t + 1, i - one] + fields[t + 1, i + one]
            around += fields[t + 1, i - row] + fields[t + 1, i + row]
            fields[t + 2, i] = (
                keep[i] * (2 * now + squares[i] * (around - 4 * now)) - recall[i] * fields[t, i]
            )
        for k in range(nodes.size):
            fields[t + 2, nodes[k]] += keep[nodes[k]] * forces[t, k]


@jit_sums
def _correlate(width: int, fields: Vector, adjoints: Vector, out: Vector) -> None:
    """Add up the Laplacian of each field, times the adjoint of the next."""
    one, row, last = np.uint64(1), np.uint64(width), fields.shape[0] - 1
    for t in range(1, last):
        for i in range(row, np.uint64(out.size - width)):
            around = fields[t, i - one] + fields[t, i + one] + fields[t, i - row] + fields[t, i + row]
            out[i] += (around - 4 * fields[t, i]) * adjoints[last + 1 - t, i]
