"""Conjugate gradients with pyamg's smoothed aggregation, given a solid's blocks and rigid motions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pyamg
import scipy.sparse

from itrace_sparse.arrays import Vector

from ..optimality import euclidean_norm
from .callbacks import Callbacks

_MOST_PRODUCTS = 5000
_COARSEST = 200  # nodes; further levels would cost more calls than they save work


def builder(name: str, problem: Callbacks) -> Callable[[Any], Any]:
    """For `its.AMG`: pyamg's solver of that name."""
    if name == "ruge_stuben_solver":
        return lambda matrix: pyamg.ruge_stuben_solver(matrix.tocsr(), max_coarse=_COARSEST)
    return partial(pyamg.smoothed_aggregation_solver, B=problem.rigid_motions(), max_coarse=_COARSEST)


class Aggregation:
    def __init__(self, problem: Callbacks) -> None:
        self._modes, self._block = problem.rigid_motions(), problem.block_size
        self.products = 0

    def prepare(self, matrix: Any, shift: float) -> bool:
        matrix = scipy.sparse.csr_matrix(matrix)  # older pyamg takes no sparse arrays
        if shift:
            matrix = matrix + shift * scipy.sparse.identity(matrix.shape[0])
        if matrix.diagonal().min() <= 0:
            return False
        self._matrix = matrix.tobsr((self._block,) * 2) if self._block > 1 else matrix
        np.random.seed(0)  # noqa: NPY002  (pyamg estimates spectral radii with the global generator)
        self._cycle = pyamg.smoothed_aggregation_solver(
            self._matrix, self._modes, max_coarse=_COARSEST, coarse_solver="splu"
        ).aspreconditioner()
        return True

    def solve(self, rhs: Vector, tolerance: float) -> Vector | None:
        """Stops at negative curvature, with what it has by then."""
        x, direction, residual = np.zeros_like(rhs), np.zeros_like(rhs), rhs.copy()
        target, previous = tolerance * euclidean_norm(rhs), 1.0
        for count in range(_MOST_PRODUCTS):
            correction = self._cycle @ residual
            energy = np.einsum("i,i", residual, correction)
            direction = correction + energy / previous * direction
            image = self._matrix @ direction
            self.products += 1
            curvature, previous = np.einsum("i,i", direction, image), energy
            if not (curvature > 0 and energy > 0):
                return x if count else None
            x += energy / curvature * direction
            residual -= energy / curvature * image
            if euclidean_norm(residual) <= target:
                break
        return x
