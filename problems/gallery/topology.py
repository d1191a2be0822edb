"""Topology optimisation: the stiffest cantilever that a given volume of material can make (SIMP)."""

import itertools
from typing import Any

import numpy as np
import scipy.ndimage
import scipy.sparse
from scipy.optimize import Bounds, LinearConstraint

from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.solvers import factor_symmetric

from .pde import GalleryProblem

_VOLUME, _VOID, _POISSON = 0.4, 1e-6, 0.3
_BLUR = 0.02  # of the length, the width of the filter, and at least 0.8 of a cell


def _cell_stiffness() -> Vector:
    """Of a bilinear square in plane stress, by Gauss's rule. Its corners are in the order of a C array."""
    material = np.array([[1, _POISSON, 0], [_POISSON, 1, 0], [0, 0, (1 - _POISSON) / 2]]) / (1 - _POISSON**2)
    matrix = np.zeros((8, 8))
    for x, y in itertools.product(0.5 + np.array([-1, 1]) / 12**0.5, repeat=2):
        along, across = np.outer([-1, 1], [1 - y, y]).ravel(), np.outer([1 - x, x], [-1, 1]).ravel()
        strains = np.zeros((3, 8))
        strains[0, ::2], strains[1, 1::2], strains[2, ::2], strains[2, 1::2] = along, across, across, along
        matrix += strains.T @ material @ strains / 4
    return matrix


class Topology:
    """A beam of M × M/2 cells, clamped on the left and loaded at its lower right corner.

    A cell's stiffness is the cube of its blurred density. The objective is the work of the load.
    """

    def __init__(self, length: int) -> None:
        self.shape = (length, max(length // 2, 1))
        nodes = np.arange((length + 1) * (self.shape[1] + 1)).reshape(length + 1, -1) - (self.shape[1] + 1)
        corners = np.stack([nodes[:-1, :-1], nodes[:-1, 1:], nodes[1:, :-1], nodes[1:, 1:]], axis=-1)
        entries = (2 * corners[..., np.newaxis] + [0, 1]).ravel()  # those of the clamped edge are negative
        free = np.flatnonzero(entries >= 0)
        self.gather = scipy.sparse.csr_array((np.ones(free.size), (free, entries[free])))
        self.cell = _cell_stiffness()
        self.load = np.zeros(self.gather.shape[1])
        self.load[2 * nodes[-1, 0] + 1] = -1.0
        self._width = max(_BLUR * length, 0.8)

    def reduced(self) -> GalleryProblem:
        size = self.shape[0] * self.shape[1]
        volume = LinearConstraint(np.full((1, size), 1 / size), -np.inf, _VOLUME)
        start = np.full(size, _VOLUME)
        problem = GalleryProblem(
            self, start, gauss_newton=False, bounds=Bounds(0.0, 1.0), constraints=[volume]
        )
        problem.extent = (0, 1, 0, self.shape[1] / self.shape[0])
        return problem

    def blur(self, x: Vector) -> Vector:
        """It is symmetric, and keeps the volume."""
        return scipy.ndimage.gaussian_filter(x.reshape(self.shape), self._width, mode="reflect").ravel()

    def _factors(self, x: Vector) -> Any:
        blocks = (_VOID + self.blur(x) ** 3)[:, np.newaxis, np.newaxis] * self.cell
        cells = scipy.sparse.bsr_array((blocks, np.arange(x.size), np.arange(x.size + 1))).tocsr()
        if (factors := factor_symmetric(self.gather.T @ cells @ self.gather)) is None:
            raise np.linalg.LinAlgError("the stiffness matrix is not positive definite")
        return factors

    def solve_state(self, x: Vector, guess: Vector | None) -> Vector:
        self._latest = x, self._factors(x)
        return self._latest[1].solve(self.load)

    def objective(self, u: Vector, x: Vector) -> float:
        return float(np.sum(self.load * u))

    def objective_gradient(self, u: Vector, x: Vector) -> tuple[Vector, float]:
        return self.load, 0.0

    def objective_hessian(self, u: Vector, x: Vector, du: Vector, dx: Vector) -> tuple[Vector, float]:
        return np.zeros_like(u), 0.0

    def linearize(self, u: Vector, x: Vector) -> "_Linearization":
        factors = self._latest[1] if np.array_equal(self._latest[0], x) else self._factors(x)
        return _Linearization(self, factors, u, self.blur(x))

    def picture(self, u: Vector, x: Vector) -> Vector:
        return self.blur(x).reshape(self.shape)


class _Linearization:
    """Of c = K(x) u − load."""

    def __init__(self, model: Topology, factors: Any, u: Vector, density: Vector) -> None:
        self._model, self._factors, self._density = model, factors, density
        self._forces = self._by_cell(u) @ model.cell

    def _by_cell(self, u: Vector) -> Vector:
        return (self._model.gather @ u).reshape(-1, 8)

    def _assembled(self, weights: Vector, forces: Vector) -> Vector:
        return (weights[:, np.newaxis] * forces).ravel() @ self._model.gather

    def solve(self, rhs: Vector, guess: Vector | None = None) -> Vector:
        return self._factors.solve(rhs)

    solve_adjoint = solve

    def control(self, dx: Vector) -> Vector:
        return self._assembled(3 * self._density**2 * self._model.blur(dx), self._forces)

    def control_adjoint(self, p: Vector) -> Vector:
        return self._model.blur(3 * self._density**2 * (self._by_cell(p) * self._forces).sum(axis=1))

    def curvature(self, p: Vector, du: Vector, dx: Vector) -> tuple[Vector, Vector]:
        density, change, adjoint = self._density, self._model.blur(dx), self._by_cell(p)
        forces = adjoint @ self._model.cell
        by_density = 6 * density * change * (adjoint * self._forces).sum(axis=1)
        by_density += 3 * density**2 * (forces * self._by_cell(du)).sum(axis=1)
        return self._assembled(3 * density**2 * change, forces), self._model.blur(by_density)
