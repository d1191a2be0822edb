"""A gallery energy as a user would write it: numpy callbacks and a CSR Hessian, with none of our kernels."""

from typing import Any

import scipy.sparse

import itrace_sparse as its
from itrace_sparse.arrays import Vector

from ...gallery.reaction import ReactionEnergy
from .callbacks import Callbacks


class Plain(Callbacks):
    def __init__(self, energy: ReactionEnergy) -> None:
        super().__init__()
        self.energy, self.bounds = energy, energy.bounds
        self.x0, self.stiffness, self._cell = energy.x0, energy.stiffness, energy.grid.cell

    def fun(self, u: Vector) -> float:
        return 0.5 * u @ (self.stiffness @ u) + self._cell * self.energy.potential(u).sum()

    def jac(self, u: Vector) -> Vector:
        return self.stiffness @ u + self._cell * self.energy.slope(u)

    def hess(self, u: Vector) -> Any:
        return self.stiffness + scipy.sparse.diags_array(self._cell * self.energy.curvature(u))

    def multigrid(self) -> its.AMG:
        return its.AMG(self.stiffness)
