"""What the least-squares problems share."""

from abc import ABC, abstractmethod
from typing import Any

from itrace_sparse.arrays import Vector


class LeastSquares(ABC):
    """Solve one with ``least_squares(problem.residuals, problem.x0, problem.jacobian)``."""

    x0: Vector

    @abstractmethod
    def residuals(self, x: Vector) -> Vector: ...

    @abstractmethod
    def jacobian(self, x: Vector) -> Any: ...
