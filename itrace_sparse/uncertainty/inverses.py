"""Symmetric matrices known by their blocks, products and samples, and the ways to build one on another."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from ..arrays import Vector

_AT_ONCE = 2**21  # entries of a temporary array


class Inverse(ABC):
    size: int

    @abstractmethod
    def blocks(self, indices: Any) -> Vector:
        """The square block on each row of indices, in a new array."""

    @abstractmethod
    def times(self, columns: Vector) -> Vector: ...

    @abstractmethod
    def sample(self, generator: np.random.Generator, count: int) -> Vector:
        """Columns with a mean of zero and this covariance."""

    def diagonal(self) -> Vector:
        return self.blocks(np.arange(self.size)[:, np.newaxis]).ravel()


def in_pieces(function: Callable[[Any], Vector], indices: Any, entries_each: int) -> Vector:
    """Blocks for a few rows of indices at a time."""
    out, step = np.empty(indices.shape + indices.shape[1:]), max(_AT_ONCE // max(entries_each, 1), 1)
    for first in range(0, len(indices), step):
        out[first : first + step] = function(indices[first : first + step])
    return out


def outer_blocks(columns: Vector, indices: Any, weights: Any = 1.0) -> Vector:
    """Of columns · diag(weights) · columnsᵀ."""

    def blocks(some: Any) -> Vector:
        parts = columns[some]
        return (parts * weights) @ parts.transpose(0, 2, 1)

    return in_pieces(blocks, indices, indices.shape[1] * columns.shape[1])


class Diagonal(Inverse):
    def __init__(self, variances: Vector) -> None:
        self.size, self._variances = variances.size, variances

    def blocks(self, indices: Any) -> Vector:
        same = indices[:, :, np.newaxis] == indices[:, np.newaxis]
        return same * self._variances[indices][:, np.newaxis]

    def times(self, columns: Vector) -> Vector:
        return self._variances[:, np.newaxis] * columns

    def sample(self, generator: np.random.Generator, count: int) -> Vector:
        return np.sqrt(self._variances)[:, np.newaxis] * generator.standard_normal((self.size, count))


class Widened(Inverse):
    """base + root · rootᵀ."""

    def __init__(self, base: Inverse, root: Vector) -> None:
        self.size, self._base, self._root = base.size, base, root

    def blocks(self, indices: Any) -> Vector:
        return self._base.blocks(indices) + outer_blocks(self._root, indices)

    def times(self, columns: Vector) -> Vector:
        return self._base.times(columns) + self._root @ (self._root.T @ columns)

    def sample(self, generator: np.random.Generator, count: int) -> Vector:
        added = self._root @ generator.standard_normal((self._root.shape[1], count))
        return self._base.sample(generator, count) + added


class Narrowed(Inverse):
    """(base⁻¹ + rowsᵀ · rows)⁻¹ for a few rows, by Woodbury's formula."""

    def __init__(self, base: Inverse, rows: Vector) -> None:
        self.size, self._base, self._rows = base.size, base, rows
        images = base.times(rows.T)
        self._capacity = np.linalg.cholesky(np.eye(len(rows)) + rows @ images)
        self._root = self._divided(images.T).T

    def _divided(self, columns: Vector) -> Vector:
        return scipy.linalg.solve_triangular(self._capacity, columns, lower=True)

    def blocks(self, indices: Any) -> Vector:
        return self._base.blocks(indices) - outer_blocks(self._root, indices)

    def times(self, columns: Vector) -> Vector:
        return self._base.times(columns) - self._root @ (self._root.T @ columns)

    def sample(self, generator: np.random.Generator, count: int) -> Vector:
        draws = self._base.sample(generator, count)
        readings = self._rows @ draws + generator.standard_normal((len(self._rows), count))
        return draws - self._root @ self._divided(readings)


class Mapped(Inverse):
    """T · base · Tᵀ, for a CSR matrix T that has short rows, most of them with one entry."""

    def __init__(self, base: Inverse, matrix: Any) -> None:
        self.size, self._base, self._matrix = base.size, base, matrix

    def blocks(self, indices: Any) -> Vector:
        out = np.empty(indices.shape + indices.shape[1:])
        widths = np.diff(self._matrix.indptr)[indices].sum(axis=1)
        for width in np.unique(widths).tolist():
            out[widths == width] = in_pieces(self._alike, indices[widths == width], width * width)
        return out

    def _alike(self, indices: Any) -> Vector:
        """Blocks whose rows of T have equally many entries in all."""
        rows, (count, side) = self._matrix[indices.ravel()], indices.shape
        weights = rows.data.reshape(count, -1, 1)
        terms = self._base.blocks(rows.indices.reshape(count, -1)) * weights
        for factors in (weights, 1.0):
            sums = np.add.reduceat(terms.reshape(rows.nnz, -1), rows.indptr[:-1])
            terms = sums.reshape(count, side, -1).transpose(0, 2, 1) * factors
        return terms

    def times(self, columns: Vector) -> Vector:
        return self._matrix @ self._base.times(self._matrix.T @ columns)

    def sample(self, generator: np.random.Generator, count: int) -> Vector:
        return self._matrix @ self._base.sample(generator, count)
