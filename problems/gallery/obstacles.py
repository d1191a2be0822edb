"""Energies whose minimisers touch a bound."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.optimize import Bounds

from itrace_sparse.arrays import Vector

from .grid import Grid
from .reaction import DoubleWell, ReactionEnergy, Torsion

_CIRCUMFERENCE, _LENGTH = 2 * np.pi, 20.0


class PlasticTorsion(Torsion):
    """MINPACK-2's elastic-plastic torsion. The bar yields where |u| reaches the distance to the edge."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        distance = grid.distance_to_boundary()
        self.x0, self.bounds = np.zeros(grid.size), Bounds(-distance, distance)


class CappedWell(DoubleWell):
    """The double well under a wavy cap, which cuts through its upper phase."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid)
        self.bounds = Bounds(-np.inf, 0.8 + 0.3 * grid.mode(3, 2))


class JournalBearing(ReactionEnergy):
    """MINPACK-2's pressure in a film of oil: ∫½(1 + ε cos θ)³|∇u|² − εu sin θ, with u ≥ 0.

    The grid's square stands for (0, 2π) × (0, 20), and θ runs along its first axis.
    """

    def __init__(self, grid: Grid, eccentricity: float = 0.1) -> None:
        super().__init__(grid)
        angles, step = _CIRCUMFERENCE * grid.axes[0], _CIRCUMFERENCE * grid.spacing
        self.x0, self.bounds = grid.flatten(np.maximum(np.sin(angles), 0)), Bounds(0.0, np.inf)
        self._load = grid.flatten(_CIRCUMFERENCE * _LENGTH * eccentricity * np.sin(angles))
        film = (1 + eccentricity * np.cos(np.r_[angles[0] - step, angles[:, 0], angles[-1] + step])) ** 3
        # The weights of edges, when each triangle takes the mean of its corners.
        self._around = _LENGTH / _CIRCUMFERENCE * (film[:-1] + film[1:]) / 2
        self._along = _CIRCUMFERENCE / _LENGTH * (film[:-2] + 4 * film[1:-1] + film[2:]) / 6

    @cached_property
    def stiffness(self) -> Any:
        side, inner = self.grid.side, -self._around[1:-1]
        around = scipy.sparse.diags_array(
            [inner, self._around[:-1] + self._around[1:], inner], offsets=[-1, 0, 1]
        )
        along = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        factors = ((around, scipy.sparse.eye_array(side)), (scipy.sparse.diags_array(self._along), along))
        return sum(scipy.sparse.kron(*pair, format="csr") for pair in factors)

    def apply_stiffness(self, u: Vector, diagonal: Vector | None = None) -> Vector:
        out = self.stiffness @ u if diagonal is None else self.stiffness @ u + diagonal * u
        before, after = self.grid.halo(u)
        out[: before.size] -= self._around[0] * before
        out[-after.size :] -= self._around[-1] * after
        return out

    def potential(self, u: Vector) -> Vector:
        return -self._load * u

    def slope(self, u: Vector) -> Vector:
        return -self._load

    def curvature(self, u: Vector) -> Vector:
        return np.zeros_like(u)
