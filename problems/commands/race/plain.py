"""A gallery energy as a user would write it: numpy callbacks and a CSR Hessian, with none of our kernels."""

from typing import Any

import scipy.sparse

from itrace_sparse.arrays import Vector

from ...gallery.reaction import ReactionEnergy


class Plain:
    def __init__(self, energy: ReactionEnergy) -> None:
        self.energy = energy
        self.x0, self.stiffness, self._cell = energy.x0, energy.grid.stiffness, energy.grid.cell
        self._linearised: tuple[Any, Any] = (None, None)
        self.products = 0  # through hessp

    def fun(self, u: Vector) -> float:
        return 0.5 * u @ (self.stiffness @ u) + self._cell * self.energy.potential(u).sum()

    def jac(self, u: Vector) -> Vector:
        return self.stiffness @ u + self._cell * self.energy.slope(u)

    def hess(self, u: Vector) -> Any:
        return self.stiffness + scipy.sparse.diags_array(self._cell * self.energy.curvature(u))

    def hessp(self, u: Vector, p: Vector) -> Vector:
        """The Hessian is assembled once for each point, which a sample of its entries identifies.

        scipy passes a new copy of u each time, and comparing all of it would tax every product.
        """
        sample = u[:: max(u.size // 1000, 1)].tobytes()
        if sample != self._linearised[0]:
            self._linearised = (sample, self.hess(u))
        self.products += 1
        return self._linearised[1] @ p
