"""What every entrant is given."""

from abc import ABC, abstractmethod
from typing import Any

from scipy.optimize import Bounds

from itrace_sparse.arrays import Vector


class Callbacks(ABC):
    x0: Vector
    bounds: Bounds | None = None
    block_size = 1

    def __init__(self) -> None:
        self._linearised: tuple[Any, Any] = (None, None)
        self.products = 0  # through hessp

    @abstractmethod
    def fun(self, u: Vector) -> float: ...

    @abstractmethod
    def jac(self, u: Vector) -> Vector: ...

    @abstractmethod
    def hess(self, u: Vector) -> Any:
        """A CSR matrix, of the same pattern at every point."""

    @abstractmethod
    def multigrid(self) -> Any:
        """Our AMG, told what the peers' multigrid is told."""

    def rigid_motions(self) -> Vector | None:
        """Of a solid, in orthonormal columns."""
        return None

    def hessp(self, u: Vector, p: Vector) -> Vector:
        """The Hessian is assembled once for each point, which a sample of its entries identifies.

        scipy passes a new copy of u each time, and comparing all of it would tax every product.
        """
        sample = u[:: max(u.size // 1000, 1)].tobytes()
        if sample != self._linearised[0]:
            self._linearised = (sample, self.hess(u))
        self.products += 1
        return self._linearised[1] @ p
