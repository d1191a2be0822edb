"""The null vectors of a factored matrix, such as the motions of a body that nothing holds.

Rounding leaves the matrix a curvature of either sign along them, and the least shift is hardly larger. A
solver that measured steps by that factor would take the rounding for curvature, and follow it without end.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays import Vector

Solve = Callable[[Vector, Vector], None]

_MOST_VECTORS = 24
# What a solve keeps of a null vector, beside the inverse of the diagonal. With more, steps would follow the
# rounding in a gradient along it.
_TRACE = 1e-8


def null_vectors(solve: Solve, roots: Vector, shift: float) -> Any:
    """By inverse iteration, or None if there are too many.

    `solve` is with the matrix plus shift × diagonal. The vectors are orthonormal rows, once the matrix is
    scaled to a unit diagonal by `roots`.
    """
    basis, generator = np.empty((0, roots.size)), np.random.default_rng(0)

    def magnified(vector: Vector) -> Vector:
        """A null vector that is not yet in the basis keeps its length, and all else fades."""
        image = np.empty(roots.size)
        solve(roots * _orthogonal(vector, basis), image)
        return _orthogonal(shift * roots * image, basis)

    while len(basis) <= _MOST_VECTORS:
        once = magnified(generator.standard_normal(roots.size))
        if np.square(once).sum() > 4 * _MOST_VECTORS:  # about the number that are left
            break
        twice = magnified(once)
        if not 0 < (twice * once).sum() < 2 * (square := np.square(twice).sum()):
            return basis
        basis = np.vstack([basis, twice / np.sqrt(square)])
    return None


class NullSpace:
    """Treats the null vectors as stiff. The solve stays definite, and exact for a balanced right side."""

    def __init__(self, roots: Vector, basis: Any) -> None:
        self._motions, self._loads = basis / roots, basis * roots

    def solve(self, inner: Solve, rhs: Vector, out: Vector) -> None:
        shares = _shares(self._motions, rhs)
        inner(rhs - _combined(self._loads, shares), out)
        out += _combined(self._motions, _TRACE * shares - _shares(self._loads, out))


def _shares(rows: Any, vector: Vector) -> Vector:
    return np.einsum("ki,i->k", rows, vector)


def _combined(rows: Any, shares: Vector) -> Vector:
    return np.einsum("ki,k->i", rows, shares)


def _orthogonal(vector: Vector, basis: Any) -> Vector:
    for _ in range(2):
        vector = vector - _combined(basis, _shares(basis, vector))
    return vector
