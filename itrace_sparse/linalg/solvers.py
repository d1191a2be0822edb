"""Solves with symmetric positive definite matrices."""

from typing import Any

import numpy as np
import scipy.sparse.linalg

from ..arrays import Vector
from .operators import Product
from .space import VectorSpace


def factor_symmetric(matrix: Any) -> Any:
    """Sparse factors with a `solve` method, or None if the matrix is not positive definite."""
    try:
        factors = scipy.sparse.linalg.splu(
            matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # exactly singular
        return None
    # Without row exchanges this is LDLᵀ, and the pivots show the inertia.
    definite = np.array_equal(factors.perm_r, factors.perm_c) and (factors.U.diagonal() > 0).all()
    return factors if definite else None


def conjugate_gradients(
    space: VectorSpace, product: Product, precondition: Product, rhs: Vector, tolerance: float,
    most_steps: int,
) -> tuple[Vector, bool]:  # fmt: skip
    """The solution, and whether the preconditioned residual fell by the factor `tolerance`.

    scipy's cg would do, but for its unfused vector operations and the BLAS threads that they wake.
    """
    x, residual, spare, direction = space.zeros(), rhs.copy(), space.zeros(), space.zeros()
    target, square_before = None, 1.0
    for _ in range(most_steps):
        correction = precondition(residual)
        square = space.dot(residual, correction)
        target = tolerance * tolerance * square if target is None else target
        if not square > target:
            return x, square >= 0
        space.three_term(spare, 1.0, correction, square / square_before, direction, 0.0, direction)
        direction, spare, square_before = spare, direction, square
        image = product(direction)
        curvature = space.dot(direction, image)
        if not curvature > 0:
            break
        length = np.array([square / curvature])
        space.accumulate(x, length, [direction[np.newaxis]])
        space.accumulate(residual, -length, [image[np.newaxis]])
    return x, False
