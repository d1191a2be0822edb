"""The inverse of a symmetric matrix that should be positive semidefinite."""

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..arrays import EPS, Vector
from ..linalg.sparse import as_csr
from .border import FEW_UNKNOWNS, MARGIN, Curvature, split_at_pins, split_densely
from .pinned import INDEFINITE, PinnedInverse, largest_eigenvalue
from .spread import Spread

_MOST_ASYMMETRY = 1e-3  # on a unit diagonal. Less is taken for the error of differences.


class _Symmetric(Curvature):
    def __init__(self, matrix: Any, errors: Vector) -> None:
        self._matrix, self.floor, self.height = matrix, MARGIN * errors, 2 * errors.size

    def times(self, columns: Vector) -> Vector:
        return self._matrix @ columns

    def spectrum(self, columns: Vector) -> tuple[Vector, Vector]:
        values, vectors = np.linalg.eigh(columns.T @ self.times(columns))
        if values[0] < -1:
            raise np.linalg.LinAlgError(INDEFINITE)
        return np.sqrt(np.maximum(values, 0.0)), vectors


def _on_unit_diagonal(matrix: Any, held: Any, name: str) -> tuple[Any, Vector]:
    """Without the held rows and columns; and the scales, which are zero there and in empty rows."""
    rows = np.repeat(np.arange(held.size), np.diff(matrix.indptr))
    entries = np.where(held[rows] | held[matrix.indices], 0.0, matrix.data)
    if not np.isfinite(entries).all():
        raise ValueError(f"{name} is not finite in row {rows[~np.isfinite(entries)][0]}. Check it for NaN.")
    diagonal = np.where(held, 0.0, matrix.diagonal())
    if (entries[(diagonal[rows] <= 0) | (diagonal[matrix.indices] <= 0)] != 0).any():
        raise np.linalg.LinAlgError(INDEFINITE)
    scales = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    with np.errstate(over="ignore"):
        entries = entries * scales[rows] * scales[matrix.indices]
    if np.abs(entries).max(initial=0.0) > 2:
        raise np.linalg.LinAlgError(INDEFINITE)
    return scipy.sparse.csr_array((entries, matrix.indices, matrix.indptr), matrix.shape), scales


def hessian_spread(matrix: Any, held: Any, precision: float, name: str = "The Hessian") -> Spread:
    """`precision` is the relative error of the entries. Raises LinAlgError for negative curvature."""
    matrix, scales = _on_unit_diagonal(as_csr(matrix, name), held, name)
    absent, asymmetry = scales == 0, abs(matrix - matrix.T)
    if asymmetry.data.max(initial=0.0) > _MOST_ASYMMETRY:
        raise ValueError(
            f"{name} is not symmetric. Give both of its triangles, and eliminate boundary conditions from "
            "rows and columns alike."
        )
    if asymmetry.nnz:
        matrix = as_csr((matrix + matrix.T) / 2, name)
    errors = (precision + 2 * EPS) * np.maximum(abs(matrix).sum(axis=1), 1.0) + asymmetry.sum(axis=1) / 2
    curvature = _Symmetric(matrix, errors)
    if held.size <= FEW_UNKNOWNS:
        split = split_densely(curvature, absent)
    else:
        pinned = PinnedInverse(matrix, 1, absent, MARGIN * curvature.floor)
        pinned.pin()
        split = split_at_pins(curvature, pinned, pinned.pins)
    if split.nullity:  # the errors in a null vector are as small as the softest true curvature is large
        error = min(MARGIN * largest_eigenvalue(split.inverse, curvature.floor), 1.0) or 1.0
        split = split._replace(null=split.null / math.sqrt(error))
    return Spread.of_split(split, scales, held, curvature.floor)
