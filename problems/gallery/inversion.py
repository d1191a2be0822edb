"""Recover m in −div(exp(m) ∇u) = 1 from noisy values of u at scattered points, with H¹ regularisation."""

from typing import Any

import numpy as np
import scipy.sparse

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from .grid import Grid
from .pde import TOLERANCE, EllipticSolver, GalleryProblem

_SENSORS = 300
_NOISE = 7e-4  # standard deviation, about 1% of the largest u
_SMOOTHING = 10.0  # the weight of ‖∇m‖² + ‖m‖²
_LARGEST_EXPONENT = 30.0


class Inversion:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.prior = _SMOOTHING * (grid.free_stiffness() + scipy.sparse.diags_array(grid.lumped_mass()))
        x, y = grid.axes
        self.truth = grid.flatten(
            1.5 * np.exp(-30 * ((x - 0.3) ** 2 + (y - 0.65) ** 2))
            - np.exp(-20 * ((x - 0.7) ** 2 + (y - 0.3) ** 2))
        )
        self._assembled: tuple[Vector, EllipticSolver] | None = None
        rng = np.random.default_rng(0)
        self._observe = _interpolation(grid, rng.uniform(0.05, 0.95, (2, _SENSORS))) / _NOISE
        self._data = self._observe @ self.solve_state(self.truth, None) + rng.normal(size=_SENSORS)

    def reduced(self) -> GalleryProblem:
        grid = self.grid
        return GalleryProblem(
            self, np.zeros(grid.size), metric=grid.lumped_mass(), preconditioner=its.AMG(self.prior)
        )

    def solver(self, m: Vector) -> EllipticSolver:
        """The state solve and the linearisation at one point share a hierarchy."""
        if self._assembled is None or not np.array_equal(self._assembled[0], m):
            if np.abs(m).max() > _LARGEST_EXPONENT:
                raise its.EvaluationError("the conductivity is out of range")
            self._assembled = None
            self._assembled = (m.copy(), EllipticSolver(self.grid.diffusion(np.exp(m))))
        return self._assembled[1]

    def solve_state(self, m: Vector, guess: Vector | None) -> Vector:
        """A guess would save few cycles, and a resumed run would no longer end on the same bits."""
        return self.solver(m).solve(self.grid.lumped_mass())

    def objective(self, u: Vector, m: Vector) -> float:
        return 0.5 * float(np.sum(np.square(self._observe @ u - self._data)) + np.sum(m * (self.prior @ m)))

    def objective_gradient(self, u: Vector, m: Vector) -> tuple[Vector, Vector]:
        return self._observe.T @ (self._observe @ u - self._data), self.prior @ m

    def objective_hessian(self, u: Vector, m: Vector, du: Vector, dm: Vector) -> tuple[Vector, Vector]:
        return self._observe.T @ (self._observe @ du), self.prior @ dm

    def linearize(self, u: Vector, m: Vector) -> "_Linearization":
        return _Linearization(self.grid, self.solver(m), u, np.exp(m))

    def picture(self, u: Vector, m: Vector) -> Vector:
        return self.grid.picture(m)


class _Linearization:
    """Of c = A(exp m) u − load, in which pᵀA(k) u is linear in each of k, u and p."""

    def __init__(self, grid: Grid, solver: EllipticSolver, u: Vector, conductivity: Vector) -> None:
        self._grid, self._solver, self._conductivity = grid, solver, conductivity
        self._slopes = grid.differences(u)

    def solve(self, rhs: Vector, guess: Vector | None = None, rtol: float = TOLERANCE) -> Vector:
        return self._solver.solve(rhs, rtol=rtol)

    solve_adjoint = solve

    def _diffuse(self, dm: Vector, slopes: list[Vector]) -> Vector:
        """A(k dm) u, from the differences of u."""
        grid = self._grid
        return grid.differences_adjoint(map(np.multiply, grid.edge_means(self._conductivity * dm), slopes))

    def _sensitivity(self, slopes: list[Vector], others: list[Vector]) -> Vector:
        """The gradient of pᵀA(exp m) u with respect to m, from the differences of u and p."""
        return self._conductivity * self._grid.edge_means_adjoint(map(np.multiply, slopes, others))

    def control(self, dm: Vector) -> Vector:
        return self._diffuse(dm, self._slopes)

    def control_adjoint(self, p: Vector) -> Vector:
        return self._sensitivity(self._slopes, self._grid.differences(p))

    def curvature(self, p: Vector, du: Vector, dm: Vector) -> tuple[Vector, Vector]:
        slopes = self._grid.differences(p)
        by_state = self._sensitivity(self._grid.differences(du), slopes)
        return self._diffuse(dm, slopes), by_state + dm * self._sensitivity(self._slopes, slopes)


def _interpolation(grid: Grid, points: Vector) -> Any:
    """The matrix that interpolates nodal values bilinearly at the points."""
    cells, fractions = np.divmod(points / grid.spacing, 1)
    matrix = scipy.sparse.csr_array((points.shape[1], grid.size))
    for corner in np.ndindex(2, 2):
        offset = np.array(corner)[:, np.newaxis]
        nodes = cells.astype(int) + offset - 1
        inside = np.flatnonzero(((nodes >= 0) & (nodes < grid.side)).all(axis=0))
        weights = np.where(offset, fractions, 1 - fractions).prod(axis=0)
        columns = nodes[0] * grid.side + nodes[1]
        matrix += scipy.sparse.csr_array((weights[inside], (inside, columns[inside])), shape=matrix.shape)
    return matrix
