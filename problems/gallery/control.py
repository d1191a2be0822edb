"""Distributed control: minimise ½‖y − target‖² + ½α‖u‖² subject to −Δy + y³ = u, in L² norms."""

from functools import reduce

import numpy as np
import scipy.fft
from scipy.optimize import Bounds

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from .grid import Grid
from .pde import TOLERANCE, EllipticSolver, GalleryProblem

_COST = 1e-5  # α
_MODES = {(1, 1, 1): 3.0, (2, 3, 1): 1.0}  # wave numbers and amplitudes of the optimal state
_MOST_NEWTON_STEPS = 50
_CEILING = 3.0  # of the limited state; the free one reaches about 3.5
_LIMITS = (-40.0, 120.0)  # of the bounded control; the free one runs from about -110 to 210


class Control:
    """The target is manufactured, so that the continuous problem's optimum is `exact_control`."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.solver = EllipticSolver(grid.stiffness)
        self.exact_control, self.target = _manufacture(grid)

    def reduced(self, bounds: Bounds | None = None) -> GalleryProblem:
        grid, start = self.grid, np.zeros(self.grid.size)
        return GalleryProblem(
            self, start, metric=grid.lumped_mass(), preconditioner=_LinearInverse(grid), bounds=bounds
        )

    def solve_state(self, u: Vector, guess: Vector | None) -> Vector:
        y = np.zeros_like(u) if guess is None else guess
        for _ in range(_MOST_NEWTON_STEPS):
            residual = self.solver.multiply(y) + self.grid.cell * (y * y * y - u)
            step = _Linearization(self, y).solve(residual, rtol=1e-5)
            y = y - step
            if np.abs(step).max() <= 1e-7 * np.abs(y).max():  # the error left is 1e-5 of that
                return y
        raise its.EvaluationError("Newton's method did not converge")

    def objective(self, y: Vector, u: Vector) -> float:
        return 0.5 * self.grid.cell * float(np.sum(np.square(y - self.target) + _COST * u * u))

    def objective_gradient(self, y: Vector, u: Vector) -> tuple[Vector, Vector]:
        return self.objective_hessian(y, u, y - self.target, u)

    def objective_hessian(self, y: Vector, u: Vector, dy: Vector, du: Vector) -> tuple[Vector, Vector]:
        return self.grid.cell * dy, self.grid.cell * _COST * du

    def linearize(self, y: Vector, u: Vector) -> "_Linearization":
        return _Linearization(self, y)

    def picture(self, y: Vector, u: Vector) -> Vector:
        return self.grid.picture(u)


def bounded_control(side: int) -> GalleryProblem:
    return Control(Grid(side)).reduced(Bounds(*_LIMITS))


def limited_state(side: int) -> GalleryProblem:
    problem = Control(Grid(side)).reduced()
    problem.constraints = [problem.state_limits(ub=_CEILING)]
    return problem


class _Linearization:
    """Of c = K y + cell (y³ − u)."""

    def __init__(self, model: Control, y: Vector) -> None:
        self._grid, self._solver, self._y = model.grid, model.solver, y
        self._reaction = 3 * model.grid.cell * y * y

    def solve(self, rhs: Vector, guess: Vector | None = None, rtol: float = TOLERANCE) -> Vector:
        return self._solver.solve(rhs, guess, lambda v: self._grid.apply_stiffness(v, self._reaction), rtol)

    def control(self, du: Vector) -> Vector:
        return -self._grid.cell * du

    solve_adjoint, control_adjoint = solve, control

    def curvature(self, p: Vector, dy: Vector, du: Vector) -> tuple[Vector, float]:
        return 6 * self._grid.cell * self._y * p * dy, 0.0


class _LinearInverse:
    """(H + λM)⁻¹ for the problem without y³, which two sine transforms apply exactly."""

    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        eigenvalues = reduce(
            np.add, (np.square(2 / grid.spacing * np.sin(np.pi / 2 * axis)) for axis in grid.axes)
        )
        self._spectrum = _COST + 1 / np.square(eigenvalues)
        self._multiplier = 0.0

    def update(self, u: Vector, multiplier: float) -> None:
        self._multiplier = multiplier

    def matvec(self, r: Vector) -> Vector:
        modes = scipy.fft.dstn(r.reshape(self._grid.shape), type=1)
        return scipy.fft.idstn(
            modes / (self._grid.cell * (self._spectrum + self._multiplier)), type=1
        ).ravel()


def _manufacture(grid: Grid) -> tuple[Vector, Vector]:
    """From a chosen optimal y, u = −Δy + y³, and optimality gives target = y + α(−Δu + 3y²u)."""
    y, minus_laplacian, bilaplacian = np.zeros((3, grid.size))
    slopes = np.zeros((grid.dimension, grid.size))
    for all_waves, amplitude in _MODES.items():
        waves = np.pi * np.array(all_waves[: grid.dimension])
        mode, eigenvalue = amplitude * grid.mode(*all_waves), waves @ waves
        y += mode
        minus_laplacian += eigenvalue * mode
        bilaplacian += eigenvalue**2 * mode
        for along, slope in enumerate(slopes):
            factors = [np.sin(k * axis) for k, axis in zip(waves, grid.axes, strict=True)]
            factors[along] = waves[along] * np.cos(waves[along] * grid.axes[along])
            slope += amplitude * grid.flatten(reduce(np.multiply, factors))
    u = minus_laplacian + y**3
    minus_laplacian_of_u = bilaplacian + 3 * y * y * minus_laplacian - 6 * y * np.square(slopes).sum(axis=0)
    return u, y + _COST * (minus_laplacian_of_u + 3 * y * y * u)
