"""What the PDE-constrained problems share."""

from collections.abc import Callable
from typing import Any

import numpy as np

import itrace_sparse as its
from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.operators import Adapter
from itrace_sparse.linalg.solvers import conjugate_gradients
from itrace_sparse.linalg.space import VectorSpace
from itrace_sparse.linalg.threads import Team
from itrace_sparse.preconditioners.amg import Hierarchy

TOLERANCE = 1e-11
_MOST_CYCLES = 200


class GalleryProblem(its.ReducedProblem):
    """A reduced problem whose model can draw it."""

    model: Any
    extent: tuple[float, ...] = (0, 1, 0, 1)  # of its picture

    def picture(self, x: Vector) -> Vector:
        return self.model.picture(self.state(x), x)


class EllipticSolver:
    """Conjugate gradients with AMG on one matrix, for that matrix plus any nonnegative diagonal."""

    def __init__(self, matrix: Any) -> None:
        self._space = VectorSpace(matrix.shape[0], Team())
        self._hierarchy = Hierarchy(matrix, self._space.team)
        self.multiply = Adapter(self._space, "the PDE's matrix").product(matrix)
        self._correction = np.empty(matrix.shape[0])

    def _cycle(self, residual: Vector) -> Vector:
        self._hierarchy.cycle(residual, self._correction)
        return self._correction

    def solve(
        self,
        rhs: Vector,
        guess: Vector | None = None,
        product: Callable[[Vector], Vector] | None = None,
        rtol: float = TOLERANCE,
    ) -> Vector:
        """Solve to `rtol` relative to `rhs`, however good the guess."""
        product, space = product or self.multiply, self._space
        if guess is not None:
            residual = rhs - product(guess)
            size, left = space.norm(rhs), space.norm(residual)
            if left < size:
                return guess + self.solve(residual, None, product, min(0.01, rtol * size / (left or size)))
        solution, converged = conjugate_gradients(space, product, self._cycle, rhs, rtol, _MOST_CYCLES)
        if not converged:
            raise its.EvaluationError("the linear solver did not converge")
        return solution
