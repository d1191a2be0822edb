"""A superconductor in a fixed magnetic field: ½∫|(∇ − iA)ψ|² + ¼κ²∫(1 − |ψ|²)², with free boundary.

The unknowns are the real and imaginary parts of ψ, interleaved. A change of ψ's overall phase costs
nothing, so the Hessian is singular at every solution.
"""

from functools import cached_property

import numpy as np
import scipy.sparse
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from .grid import Grid, symmetric_operator

_FIELD = 40.0  # curl A
_KAPPA_SQUARED = 150.0


def _complex(x: Vector) -> NDArray[np.complex128]:
    return np.ascontiguousarray(x, dtype=np.float64).view(np.complex128)


class GinzburgLandau:
    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self._weight = _KAPPA_SQUARED * grid.cell
        x, y = (grid.flatten(axis - 0.5) for axis in grid.axes)
        links = scipy.sparse.coo_array(grid.free_stiffness())
        # The integral of A = ½ field (−y, x) along each link turns its phase.
        turns = 0.5 * _FIELD * (x[links.row] * y[links.col] - y[links.row] * x[links.col])
        self._kinetic = scipy.sparse.csr_array(
            (links.data * np.exp(-1j * turns), (links.row, links.col)), links.shape
        )
        vortices = [x + 1j * y - centre for centre in (0.2 + 0.1j, -0.1 + 0.25j, -0.2 - 0.15j, 0.15 - 0.2j)]
        self.x0 = (0.3 * np.prod([z / np.hypot(np.abs(z), 0.1) for z in vortices], axis=0)).view(np.float64)
        self.metric = np.full(self.x0.size, grid.cell)

    @cached_property
    def preconditioner(self) -> its.AMG:
        scalar = self.grid.free_stiffness() + 0.5 * self._weight * scipy.sparse.eye_array(self.grid.size)
        return its.AMG(scipy.sparse.kron(scalar, scipy.sparse.eye_array(2), format="csr"))

    def fun(self, x: Vector) -> float:
        psi = _complex(x)
        kinetic = (psi.conj() * (self._kinetic @ psi)).real
        return float((0.5 * kinetic + 0.25 * self._weight * np.square(1 - np.abs(psi) ** 2)).sum())

    def jac(self, x: Vector) -> Vector:
        psi = _complex(x)
        return (self._kinetic @ psi + self._weight * (np.abs(psi) ** 2 - 1) * psi).view(np.float64)

    def hess(self, x: Vector) -> LinearOperator:
        psi = _complex(x)
        direct, conjugate = self._weight * (2 * np.abs(psi) ** 2 - 1), self._weight * psi * psi

        def product(v: Vector) -> Vector:
            change = _complex(v)
            return (self._kinetic @ change + direct * change + conjugate * change.conj()).view(np.float64)

        return symmetric_operator(x.size, product)

    def picture(self, x: Vector) -> Vector:
        """The density |ψ|², which vanishes at each vortex."""
        return self.grid.picture(np.abs(_complex(x)) ** 2)
