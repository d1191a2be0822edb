"""Energies ½uᵀKu + Σ cell · W(u), whose minimisers solve −Δu + W′(u) = 0."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy.optimize import Bounds
from scipy.sparse.linalg import LinearOperator

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from .grid import Grid, symmetric_operator


class ReactionEnergy(ABC):
    x0: Vector
    bounds: Bounds | None = None

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.metric = grid.lumped_mass()

    @abstractmethod
    def potential(self, u: Vector) -> Vector:
        """W(u)."""

    @abstractmethod
    def slope(self, u: Vector) -> Vector:
        """W′(u)."""

    @abstractmethod
    def curvature(self, u: Vector) -> Vector:
        """W″(u)."""

    @property
    def stiffness(self) -> Any:
        """K, or on a slab its diagonal block."""
        return self.grid.stiffness

    def apply_stiffness(self, u: Vector, diagonal: Vector | None = None) -> Vector:
        return self.grid.apply_stiffness(u, diagonal)

    @cached_property
    def preconditioner(self) -> its.AMG:
        return its.AMG(self.stiffness)

    def fun(self, u: Vector) -> float:
        with np.errstate(over="ignore", invalid="ignore"):  # the solver rejects a value that overflows
            return self.grid.total(0.5 * u * self.apply_stiffness(u) + self.grid.cell * self.potential(u))

    def jac(self, u: Vector) -> Vector:
        return self.apply_stiffness(u) + self.grid.cell * self.slope(u)

    def hess(self, u: Vector) -> LinearOperator:
        diagonal = self.grid.cell * self.curvature(u)
        return symmetric_operator(u.size, lambda v: self.apply_stiffness(v, diagonal))

    def picture(self, u: Vector) -> Vector:
        return self.grid.picture(u)


class Combustion(ReactionEnergy):
    """Solid fuel ignition (Bratu), W = −5eᵘ. The energy is unbounded below; its local minimiser is wanted."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.x0 = 5 / 6 * np.sqrt(grid.distance_to_boundary())

    def potential(self, u: Vector) -> Vector:
        return -5 * np.exp(u)

    slope = curvature = potential


class DoubleWell(ReactionEnergy):
    """A tilted phase field, W = 100(u² − 1)² − 20xu. The Hessian is indefinite at the start."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.x0 = 0.05 * grid.mode()
        self._tilt = grid.flatten(20 * grid.axes[0])

    def potential(self, u: Vector) -> Vector:
        return 100 * np.square(u * u - 1) - self._tilt * u

    def slope(self, u: Vector) -> Vector:
        return 400 * u * (u * u - 1) - self._tilt

    def curvature(self, u: Vector) -> Vector:
        return 1200 * u * u - 400


class Torsion(ReactionEnergy):
    """MINPACK-2's elastic-plastic torsion without its bounds, W = −5u."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.x0 = grid.distance_to_boundary()

    def potential(self, u: Vector) -> Vector:
        return -5 * u

    def slope(self, u: Vector) -> Vector:
        return np.full_like(u, -5.0)

    def curvature(self, u: Vector) -> Vector:
        return np.zeros_like(u)
