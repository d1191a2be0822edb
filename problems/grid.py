"""Uniform grids on the unit square and cube, with zero boundary values."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.jit import jit_sums


class Grid:
    """`side` interior nodes along each axis. Vectors list the nodes with the last axis fastest."""

    def __init__(self, side: int, dimension: int = 2) -> None:
        self.side, self.dimension = side, dimension
        self.shape = (side,) * dimension
        self.size: int = side**dimension
        self.spacing = 1 / (side + 1)
        self.cell: float = self.spacing**dimension  # the volume that belongs to a node
        line = np.arange(1, side + 1) * self.spacing
        self.axes = np.meshgrid(*[line] * dimension, indexing="ij", sparse=True)

    def flatten(self, field: Any) -> Vector:
        """The nodal vector of an expression in `axes`."""
        return np.broadcast_to(field, self.shape).flatten()

    def bump(self) -> Vector:
        """The product of sin πx along the axes: the Laplacian's lowest mode."""
        return self.flatten(
            np.prod(np.broadcast_arrays(*[np.sin(np.pi * axis) for axis in self.axes]), axis=0)
        )

    @cached_property
    def stiffness(self) -> Any:
        """K, for which ½uᵀKu approximates ½∫|∇u|². In 2-D it is the five-point matrix (4, −1)."""
        weight = self.cell / self.spacing**2
        offsets, bands = [0], [np.full(self.size, 2 * self.dimension * weight)]
        for axis in range(self.dimension if self.side > 1 else 0):
            stride = self.side**axis
            band = np.full((self.size // (stride * self.side), self.side, stride), -weight)
            band[:, -1] = 0
            offsets += [stride, -stride]
            bands += [band.ravel()[:-stride]] * 2
        return scipy.sparse.diags_array(bands, offsets=offsets, format="csr")

    def apply_stiffness(self, u: Vector, diagonal: Vector | None = None) -> Vector:
        """(K + diag(diagonal)) u, without the matrix."""
        shape = (-1, self.side, self.side)
        u = np.ascontiguousarray(u, dtype=np.float64).ravel()
        out = np.zeros(self.size) if diagonal is None else diagonal * u
        _add_stencil(u.reshape(shape), 2.0 * self.dimension, self.cell / self.spacing**2, out.reshape(shape))
        return out

    def picture(self, u: Vector) -> Vector:
        """The field as an image: in 3-D, its middle slice."""
        field = u.reshape(self.shape)
        return field if self.dimension == 2 else field[:, :, self.side // 2]


def symmetric_operator(size: int, product: Callable[[Vector], Vector]) -> LinearOperator:
    def matvec(u: Vector) -> Vector:
        return product(u.ravel())

    return LinearOperator((size, size), matvec=matvec, rmatvec=matvec, dtype=np.float64)


@jit_sums
def _add_stencil(u: Vector, centre: float, weight: float, out: Vector) -> None:
    planes, rows, side = u.shape
    outside = np.zeros(side)
    for p in range(planes):
        for r in range(rows):
            line, result = u[p, r], out[p, r]
            north = u[p, r - 1] if r > 0 else outside
            south = u[p, r + 1] if r < rows - 1 else outside
            above = u[p - 1, r] if p > 0 else outside
            below = u[p + 1, r] if p < planes - 1 else outside
            for i in range(side):
                result[i] += weight * (centre * line[i] - north[i] - south[i] - above[i] - below[i])
            for i in range(side - 1):
                result[i] -= weight * line[i + 1]
            for i in range(side - 1):
                result[i + 1] -= weight * line[i]
