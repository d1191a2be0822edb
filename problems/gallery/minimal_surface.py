"""MINPACK-2's minimal surface: the least area over (−½, ½)² with Enneper's boundary, on linear triangles."""

from functools import cached_property

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from .grid import Grid, symmetric_operator


def enneper(x: Vector, y: Vector) -> Vector:
    """The surface's height u² − v², where x = u + uv² − u³/3 and y = −v − u²v + v³/3."""
    u, v = x, -y
    for _ in range(10):  # Newton's method reaches rounding in five steps
        r, s = u + u * v * v - u**3 / 3 - x, -v - u * u * v + v**3 / 3 - y
        a, b, d = 1 + v * v - u * u, 2 * u * v, v * v - u * u - 1
        u, v = u - (d * r - b * s) / (a * d + b * b), v - (b * r + a * s) / (a * d + b * b)
    return u * u - v * v


class MinimalSurface:
    def __init__(self, columns: int, rows: int) -> None:
        self._shape, self._spacings = (columns, rows), (1 / (columns + 1), 1 / (rows + 1))
        self._cell = self._spacings[0] * self._spacings[1]
        x, y = np.linspace(-0.5, 0.5, columns + 2), np.linspace(-0.5, 0.5, rows + 2)
        self._frame = frame = np.zeros((columns + 2, rows + 2))
        frame[[0, -1]] = enneper(np.array([[-0.5], [0.5]]), y)
        frame[:, [0, -1]] = enneper(x[:, np.newaxis], np.array([-0.5, 0.5]))
        self.x0 = 0.5 * (frame[1:-1, :1] + frame[:1, 1:-1]).ravel()  # opposite sides are alike
        self.metric = np.full(self.x0.size, self._cell)

    @cached_property
    def preconditioner(self) -> its.AMG:
        """The Hessian of a flat surface."""
        (columns, rows), (dx, dy) = self._shape, self._spacings
        return its.AMG(scipy.sparse.kronsum(dx * Grid(rows, 1).stiffness, dy * Grid(columns, 1).stiffness))

    def _slopes(self, u: Vector, frame: Vector | float) -> Vector:
        """Indexed by direction, by a cell's lower or upper triangle, and by cell."""
        heights = np.pad(u.reshape(self._shape), 1) + frame
        across, up = (np.diff(heights, axis=axis) / spacing for axis, spacing in enumerate(self._spacings))
        return np.array([[across[:, :-1], across[:, 1:]], [up[:-1], up[1:]]])

    def _integrate(self, flux: Vector) -> Vector:
        """The adjoint of `_slopes`, weighted by a triangle's area."""
        across = np.diff(flux[0, 0, :, 1:] + flux[0, 1, :, :-1], axis=0) / self._spacings[0]
        up = np.diff(flux[1, 0, 1:] + flux[1, 1, :-1], axis=1) / self._spacings[1]
        return -0.5 * self._cell * (across + up).ravel()

    def _geometry(self, u: Vector) -> tuple[Vector, Vector]:
        slopes = self._slopes(u, self._frame)
        return slopes, np.sqrt(1 + np.square(slopes).sum(axis=0))

    def fun(self, u: Vector) -> float:
        return 0.5 * self._cell * float(self._geometry(u)[1].sum())

    def jac(self, u: Vector) -> Vector:
        return self._integrate(np.divide(*self._geometry(u)))

    def hess(self, u: Vector) -> LinearOperator:
        slopes, stretch = self._geometry(u)
        tilt = slopes / stretch

        def product(v: Vector) -> Vector:
            change = self._slopes(v, 0.0)
            return self._integrate((change - tilt * (tilt * change).sum(axis=0)) / stretch)

        return symmetric_operator(u.size, product)

    def picture(self, u: Vector) -> Vector:
        return u.reshape(self._shape)
