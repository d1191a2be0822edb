"""Uniform grids on the unit square and cube, with zero boundary values."""

import math
from collections.abc import Callable, Iterable
from functools import cached_property, reduce
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import LinearOperator

from itrace_sparse.arrays import Vector
from itrace_sparse.linalg.jit import jit_sums


class Grid:
    """`side` interior nodes along each axis. Vectors list the nodes with the last axis fastest."""

    def __init__(self, side: int, dimension: int = 2, rows: slice = slice(None)) -> None:
        """`rows` keeps a part of the first axis."""
        self.side, self.dimension = side, dimension
        self.spacing = 1 / (side + 1)
        self.cell: float = self.spacing**dimension  # the volume that belongs to a node
        line = np.arange(1, side + 1) * self.spacing
        self.axes = np.meshgrid(line[rows], *[line] * (dimension - 1), indexing="ij", sparse=True)
        self.shape = tuple(axis.size for axis in self.axes)
        self.size = math.prod(self.shape)

    def total(self, terms: Vector) -> float:
        """The sum over all nodes."""
        return float(terms.sum())

    def flatten(self, field: Any) -> Vector:
        """The nodal vector of an expression in `axes`."""
        return np.broadcast_to(field, self.shape).flatten()

    def mode(self, *waves: int) -> Vector:
        """The product of sin kπx along the axes, an eigenvector of K. Wave numbers not given are 1."""
        factors = (np.sin(k * np.pi * axis) for k, axis in zip((*waves, 1, 1, 1), self.axes, strict=False))
        return self.flatten(reduce(np.multiply, factors))

    def distance_to_boundary(self) -> Vector:
        return self.flatten(reduce(np.minimum, (np.minimum(axis, 1 - axis) for axis in self.axes)))

    def lumped_mass(self) -> Vector:
        """The weights of the L² inner product."""
        return np.full(self.size, self.cell)

    @cached_property
    def stiffness(self) -> Any:
        """K, for which ½uᵀKu approximates ½∫|∇u|². In 2-D it is the five-point matrix (4, −1)."""
        return self.diffusion(np.ones(self.size))

    def free_stiffness(self) -> Any:
        """K for free (Neumann) boundary values."""
        return self.stiffness - scipy.sparse.diags_array(self.stiffness.sum(axis=1))

    def diffusion(self, conductivity: Vector) -> Any:
        """The matrix of −div(conductivity ∇u). An edge has the mean conductivity of its interior ends."""
        offsets, bands = [0], [np.zeros(self.size)]
        for axis, edges in enumerate(self.edge_means(conductivity * self.cell / self.spacing**2)):
            before, after = _ends(edges, axis)
            bands[0] += (before + after).ravel()
            if self.shape[axis] > 1:
                stride, band = self.side ** (self.dimension - 1 - axis), -after
                np.moveaxis(band, axis, 0)[-1] = 0
                offsets += [stride, -stride]
                bands += [band.ravel()[:-stride]] * 2
        return scipy.sparse.diags_array(bands, offsets=offsets, format="csr")

    def differences(self, u: Vector) -> list[Vector]:
        """Along each axis, the change of u over every edge, those to the boundary included."""
        return [
            np.diff(u.reshape(self.shape), axis=axis, prepend=0, append=0) for axis in range(self.dimension)
        ]

    def differences_adjoint(self, fluxes: Iterable[Vector]) -> Vector:
        return -reduce(np.add, (np.diff(flux, axis=axis) for axis, flux in enumerate(fluxes))).ravel()

    def edge_means(self, u: Vector) -> list[Vector]:
        means = []
        for axis in range(self.dimension):
            widths = [(int(axis == other),) * 2 for other in range(self.dimension)]
            means.append(0.5 * np.add(*_ends(np.pad(u.reshape(self.shape), widths, mode="edge"), axis)))
        return means

    def edge_means_adjoint(self, edge_values: Iterable[Vector]) -> Vector:
        total = np.zeros(self.shape)
        for axis, edges in enumerate(edge_values):
            total += np.add(*_ends(edges, axis))
            for end in (0, -1):  # a boundary edge belongs wholly to its one interior node
                np.moveaxis(total, axis, 0)[end] += np.moveaxis(edges, axis, 0)[end]
        return 0.5 * total.ravel()

    def apply_stiffness(self, u: Vector, diagonal: Vector | None = None) -> Vector:
        """(K + diag(diagonal)) u, without the matrix."""
        shape = (1, 1, *self.shape)[-3:]
        u = np.ascontiguousarray(u, dtype=np.float64).ravel()
        out = np.zeros(self.size) if diagonal is None else diagonal * u
        centre, weight = 2.0 * self.dimension, self.cell / self.spacing**2
        _add_stencil(u.reshape(shape), centre, weight, np.zeros(shape[-1]), out.reshape(shape))
        return out

    def halo(self, u: Vector) -> Vector:
        """The values just before the first row and just after the last, which are zero at the boundary."""
        return np.zeros((2, self.size // self.shape[0]))

    def picture(self, u: Vector) -> Vector:
        """The whole field as an image: in 3-D, its middle slice."""
        field = u.reshape((self.side,) * self.dimension)
        return field if self.dimension == 2 else field[:, :, self.side // 2]


def _ends(array: Vector, axis: int) -> tuple[Vector, Vector]:
    """The array without its last slice along an axis, and without its first."""
    leading = (slice(None),) * axis
    return array[(*leading, slice(-1))], array[(*leading, slice(1, None))]


def symmetric_operator(size: int, product: Callable[[Vector], Vector]) -> LinearOperator:
    def matvec(u: Vector) -> Vector:
        return product(u.ravel())

    return LinearOperator((size, size), matvec=matvec, rmatvec=matvec, dtype=np.float64)


@jit_sums
def _add_stencil(u: Vector, centre: float, weight: float, outside: Vector, out: Vector) -> None:
    planes, rows, side = u.shape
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
