"""Energies on a grid under constraints, with sparse derivatives that any solver can take."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from itrace_sparse.arrays import Vector

from .grid import Grid

_COST = 1e-4  # α, of the control in `AllAtOnce`


def _diagonal(entries: Vector) -> Any:
    return scipy.sparse.diags_array(entries, format="csr")


class _Energy(ABC):
    """½uᵀKu + Σ cell · W(u)."""

    x0: Vector
    bounds: Bounds | None = None
    constraints: list[Any]

    def __init__(self, grid: Grid, stiffness: Any) -> None:
        self.grid, self.stiffness = grid, scipy.sparse.csr_array(stiffness)

    @abstractmethod
    def potential(self, u: Vector, order: int) -> Vector:
        """That derivative of W."""

    def fun(self, u: Vector) -> float:
        return float(np.sum(0.5 * u * (self.stiffness @ u) + self.grid.cell * self.potential(u, 0)))

    def jac(self, u: Vector) -> Vector:
        return self.stiffness @ u + self.grid.cell * self.potential(u, 1)

    def hess(self, u: Vector) -> Any:
        return self.stiffness + _diagonal(self.grid.cell * self.potential(u, 2))

    def picture(self, u: Vector) -> Vector:
        return self.grid.picture(u)

    def _integral(self, value: float) -> LinearConstraint:
        return LinearConstraint(self.grid.lumped_mass()[np.newaxis], value, value)


class Droplet(_Energy):
    """A phase field of a given mass in a corner, W = 100(u² − 1)², with free boundary values."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, grid.free_stiffness())
        x, y = grid.axes
        self.x0 = grid.flatten(np.tanh((0.6 - np.hypot(1.3 * x, y)) / 0.1))
        self.constraints = [self._integral(-0.45)]

    def potential(self, u: Vector, order: int) -> Vector:
        if order == 0:
            return 100 * np.square(u * u - 1)
        return 400 * u * (u * u - 1) if order == 1 else 1200 * u * u - 400


class Cushion(_Energy):
    """A loaded membrane that encloses a given volume, over a floor with a bump."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, grid.stiffness)
        x, y = grid.axes
        self._load = grid.flatten(10 * np.sin(3 * x) * (1 + y))
        floor = grid.flatten(0.25 * np.exp(-30 * ((x - 0.3) ** 2 + (y - 0.4) ** 2)) - 0.02)
        self.x0, self.bounds = np.maximum(floor, 0.0), Bounds(floor, np.inf)
        self.constraints = [self._integral(0.05)]

    def potential(self, u: Vector, order: int) -> Vector:
        return -self._load * u if order == 0 else -self._load if order == 1 else np.zeros_like(u)


class GroundState(_Energy):
    """A Bose-Einstein condensate in a trap V, with W = ½Vu² + 25u⁴ and ∫u² = 1 (Gross-Pitaevskii)."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, grid.stiffness)
        (x, y), cell = grid.axes, grid.cell
        self._trap, self.x0 = grid.flatten(2000 * ((x - 0.5) ** 2 + 2 * (y - 0.5) ** 2)), 2 * grid.mode()
        self.constraints = [
            NonlinearConstraint(
                lambda u: cell * np.sum(u * u), 1, 1, lambda u: 2 * cell * u[np.newaxis],
                lambda u, v: _diagonal(np.full(u.size, 2 * cell * v[0])),
            )
        ]  # fmt: skip

    def potential(self, u: Vector, order: int) -> Vector:
        if order == 0:
            return u * u * (0.5 * self._trap + 25 * u * u)
        return u * (self._trap + 100 * u * u) if order == 1 else self._trap + 300 * u * u


class Director(_Energy):
    """A field of unit vectors that fan out at the boundary, with the least ∫|∇m|²: a harmonic map."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid, scipy.sparse.kron(grid.stiffness, scipy.sparse.eye_array(3)))
        x, y = np.meshgrid(*[np.linspace(0, 1, grid.side + 2)] * 2, indexing="ij")
        rim = np.stack([2 * x - 1, 2 * y - 1, 0.6 + 0.3 * np.sin(3 * x)], axis=-1)
        rim /= np.linalg.norm(rim, axis=-1, keepdims=True)
        rim[1:-1, 1:-1] = 0.0
        self._pull = (rim[:-2, 1:-1] + rim[2:, 1:-1] + rim[1:-1, :-2] + rim[1:-1, 2:]).ravel() / grid.cell
        self._constant, size = 2.0 * grid.side, 3 * grid.size  # the first is from the boundary's own squares
        self.x0, places = np.tile([0.0, 0.0, 1.0], grid.size), (np.arange(size), np.arange(0, size + 1, 3))
        self.constraints = [
            NonlinearConstraint(
                lambda m: np.square(m).reshape(-1, 3).sum(axis=1), 1, 1,
                lambda m: scipy.sparse.csr_array((2 * m, *places)),
                lambda m, v: _diagonal(2 * np.repeat(v, 3)),
            )
        ]  # fmt: skip

    def potential(self, u: Vector, order: int) -> Vector:
        return -self._pull * u if order == 0 else -self._pull if order == 1 else np.zeros_like(u)

    def fun(self, u: Vector) -> float:
        return super().fun(u) + self._constant

    def hess(self, u: Vector) -> Any:
        return self.stiffness

    def picture(self, u: Vector) -> Vector:
        return self.grid.picture(u[2::3])


class AllAtOnce:
    """½‖y − target‖² + ½α‖u‖² over the state and the control together, with −Δy + y³ = u as equations."""

    bounds = None

    def __init__(self, grid: Grid) -> None:
        (x, y), size, cell = grid.axes, grid.size, grid.cell
        self.grid, self.x0 = grid, np.zeros(2 * size)
        target = grid.flatten(3 * np.exp(-20 * ((x - 0.4) ** 2 + (y - 0.6) ** 2)) + x)
        self._target, self._weights = np.append(target, np.zeros(size)), np.repeat([cell, _COST * cell], size)
        self._hessian = _diagonal(self._weights)
        linear = scipy.sparse.hstack([grid.stiffness, -cell * scipy.sparse.eye_array(size)], format="csr")

        def jacobian(z: Vector) -> Any:
            return linear + scipy.sparse.diags_array(
                3 * cell * z[:size] ** 2, shape=linear.shape, format="csr"
            )

        self.constraints = [
            NonlinearConstraint(
                lambda z: linear @ z + cell * z[:size] * np.square(z[:size]), 0, 0, jacobian,
                lambda z, v: _diagonal(np.append(6 * cell * z[:size] * v, np.zeros(size))),
            )
        ]  # fmt: skip

    def fun(self, z: Vector) -> float:
        return 0.5 * float(np.sum(self._weights * np.square(z - self._target)))

    def jac(self, z: Vector) -> Vector:
        return self._weights * (z - self._target)

    def hess(self, z: Vector) -> Any:
        return self._hessian

    def picture(self, z: Vector) -> Vector:
        return self.grid.picture(z[self.grid.size :])
