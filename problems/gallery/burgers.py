"""Recover the initial state of u_t + (u²/2)_x = ν u_xx on (0, 1) from four noisy snapshots.

Diffusion is implicit and convection explicit: c_n = B u_n − u_{n−1} + Δt D(u_{n−1}²/2) for n ≥ 1, with
B = I + νΔt(−∂ₓₓ), D the central difference, and c_0 = u_0 − m. A state has a row for each time.
"""

import numpy as np
import scipy.sparse
from scipy.linalg.lapack import dpttrf, dpttrs

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from .grid import Grid
from .pde import GalleryProblem

_VISCOSITY = 0.02
_DURATION = 0.5
_SNAPSHOTS = 4
_NOISE = 0.01
_SMOOTHING = 1e-5  # the weight of ‖m′‖²


class Burgers:
    def __init__(self, side: int) -> None:
        self.grid = grid = Grid(side, 1)
        interval = max(side // _SNAPSHOTS, 16)
        self._steps, self._observed = _SNAPSHOTS * interval, slice(interval, None, interval)
        self._time_step = _DURATION / self._steps
        implicit = scipy.sparse.eye_array(side) + _VISCOSITY * self._time_step / grid.cell * grid.stiffness
        self._factors = dpttrf(implicit.diagonal(), implicit.diagonal(1))[:2]
        self.prior = _SMOOTHING * grid.stiffness
        self.truth = 0.5 * grid.mode(1) + 0.8 * grid.mode(2)
        noise = np.random.default_rng(0).normal(scale=_NOISE, size=(_SNAPSHOTS, side))
        self._data = self.solve_state(self.truth, None)[self._observed] + noise

    def reduced(self) -> GalleryProblem:
        mass = self.grid.lumped_mass()
        # The snapshots see the smooth part of m about as the mass matrix does.
        preconditioner = its.AMG(self.prior + scipy.sparse.diags_array(0.1 * mass))
        return GalleryProblem(self, np.zeros(self.grid.size), metric=mass, preconditioner=preconditioner)

    def diffuse(self, rhs: Vector) -> Vector:
        """B⁻¹ rhs."""
        return dpttrs(*self._factors, rhs)[0]

    def convect(self, flux: Vector) -> Vector:
        """Δt D flux, along the last axis. D is antisymmetric."""
        change = np.zeros_like(flux)
        change[..., :-1] = flux[..., 1:]
        change[..., 1:] -= flux[..., :-1]
        return 0.5 * self._time_step / self.grid.spacing * change

    def solve_state(self, m: Vector, guess: Vector | None) -> Vector:
        u = np.empty((self._steps + 1, m.size))
        u[0] = m
        with np.errstate(over="raise", invalid="raise"):  # a flow too fast for the time step blows up
            for n in range(self._steps):
                u[n + 1] = self.diffuse(u[n] - self.convect(0.5 * u[n] * u[n]))
        return u

    def objective(self, u: Vector, m: Vector) -> float:
        with np.errstate(over="ignore"):
            return 0.5 * float(
                self.grid.cell * np.square(u[self._observed] - self._data).sum() + m @ (self.prior @ m)
            )

    def objective_gradient(self, u: Vector, m: Vector) -> tuple[Vector, Vector]:
        misfit = u.copy()
        misfit[self._observed] -= self._data
        return self.objective_hessian(u, m, misfit, m)

    def objective_hessian(self, u: Vector, m: Vector, du: Vector, dm: Vector) -> tuple[Vector, Vector]:
        seen = np.zeros_like(du)
        seen[self._observed] = self.grid.cell * du[self._observed]
        return seen, self.prior @ dm

    def linearize(self, u: Vector, m: Vector) -> "_Linearization":
        return _Linearization(self, u)

    def picture(self, u: Vector, m: Vector) -> Vector:
        """The flow, with x across and time upwards."""
        return u.T


class _Linearization:
    def __init__(self, model: Burgers, u: Vector) -> None:
        self._diffuse, self._convect, self._u = model.diffuse, model.convect, u

    def solve(self, rhs: Vector) -> Vector:
        du = rhs.copy()
        for n in range(1, len(du)):
            du[n] = self._diffuse(du[n] + du[n - 1] - self._convect(self._u[n - 1] * du[n - 1]))
        return du

    def solve_adjoint(self, rhs: Vector, guess: Vector | None) -> Vector:
        p = rhs.copy()
        for n in range(len(p) - 1, 0, -1):
            p[n] = self._diffuse(p[n])
            p[n - 1] += p[n] + self._u[n - 1] * self._convect(p[n])
        return p

    def control(self, dm: Vector) -> Vector:
        change = np.zeros_like(self._u)
        change[0] = -dm
        return change

    def control_adjoint(self, p: Vector) -> Vector:
        return -p[0]

    def curvature(self, p: Vector, du: Vector, dm: Vector) -> tuple[Vector, float]:
        by_state = np.zeros_like(du)
        by_state[:-1] = -du[:-1] * self._convect(p[1:])
        return by_state, 0.0
