"""The null vectors of a factored matrix, such as the motions of a body that nothing holds.

Rounding leaves the matrix a curvature of either sign along them, and the least shift is hardly larger. A
solver that measured steps by that factor would take the rounding for curvature, and follow it without end.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...arrays import Vector
from ..operators import Product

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


class NullSpace(NamedTuple):
    """Gives the null vectors a stiffness. The solve stays definite, and exact for a balanced right side."""

    roots: Vector
    motions: Any
    loads: Any  # the dual basis, which says how far a vector has moved along each motion
    compliance: Any

    @classmethod
    def stiff(cls, roots: Vector, basis: Any) -> "NullSpace":
        return cls(roots, basis / roots, basis * roots, _TRACE * np.eye(len(basis)))

    def measured_by(self, metric: Product) -> "NullSpace":
        """With solutions orthogonal to the motions in this metric, and not in the matrix's diagonal."""
        images = np.array([metric(motion).copy() for motion in self.motions])
        sizes, axes = np.linalg.eigh(np.nan_to_num(_overlaps(self.motions, images)))
        if not sizes[0] > _TRACE * sizes[-1]:  # the dual basis would be wrong by more than a solve keeps
            return self
        return self._replace(loads=np.einsum("jk,ki->ji", axes / sizes @ axes.T, images))

    def bent_by(self, hessian: Product, rough: Vector, error: float) -> "NullSpace":
        """With the curvature that the Hessian has along the motions, where that exceeds its relative error.

        A `rough` vector shows the Hessian's scale beside the matrix's.
        """
        scale = np.sqrt(np.square(hessian(rough / self.roots) / self.roots).sum() / np.square(rough).sum())
        first = _shares(self.motions, hessian(self.motions[0]))
        if not abs(first[0]) > error * scale > 0:  # it is a random mixture of them all
            return self
        energies = np.array([first, *(_shares(self.motions, hessian(row)) for row in self.motions[1:])])
        curvatures, axes = np.linalg.eigh(np.nan_to_num(energies / scale, posinf=0.0, neginf=0.0))
        stiffness = np.where(np.abs(curvatures) > error, np.abs(curvatures), 1 / _TRACE)
        return self._replace(compliance=axes / stiffness @ axes.T)

    def solve(self, inner: Solve, rhs: Vector, out: Vector) -> None:
        shares = _shares(self.motions, rhs)
        inner(rhs - _combined(self.loads, shares), out)
        out += _combined(self.motions, self.compliance @ shares - _shares(self.loads, out))


def _overlaps(rows: Any, others: Any) -> Any:
    return np.einsum("ji,ki->jk", rows, others)


def _shares(rows: Any, vector: Vector) -> Vector:
    return np.einsum("ki,i->k", rows, vector)


def _combined(rows: Any, shares: Vector) -> Vector:
    return np.einsum("ki,k->i", rows, shares)


def _orthogonal(vector: Vector, basis: Any) -> Vector:
    for _ in range(2):
        vector = vector - _combined(basis, _shares(basis, vector))
    return vector
