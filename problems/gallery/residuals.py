"""What the least-squares problems share."""

from abc import ABC, abstractmethod
from typing import Any

from scipy.optimize import Bounds

from itrace_sparse.arrays import Vector


class LeastSquares(ABC):
    """Solve one with ``least_squares(problem.residuals, problem.x0, problem.jacobian)``.

    If it has `bounds`, pass those too.
    """

    x0: Vector
    bounds: Bounds | None = None

    @abstractmethod
    def residuals(self, x: Vector) -> Vector: ...

    @abstractmethod
    def jacobian(self, x: Vector) -> Any: ...
