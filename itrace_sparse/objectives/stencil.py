"""Differences of residuals along each variable, with columns that share no row moved together."""

from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ..arrays import Vector
from ..linalg.recovery import colour_columns
from ..linalg.sparse import as_csr

Residuals: TypeAlias = Callable[[Any], Any]  # gives None where they cannot be evaluated


class Stencil:
    def __init__(self, sparsity: Any) -> None:
        self._pattern: Any = None
        self.empty_columns = np.zeros(0, np.intp)
        if sparsity is not None:
            sparsity = sparsity if scipy.sparse.issparse(sparsity) else np.atleast_2d(sparsity)
            self._pattern = pattern = scipy.sparse.csr_array(as_csr(sparsity, "jac_sparsity").copy() != 0)
            if not pattern.nnz:
                raise ValueError(
                    "jac_sparsity is all zeros. Put a nonzero wherever the Jacobian can have one."
                )
            colours, starts = colour_columns(pattern, most=pattern.shape[1]), pattern.indptr
            self.empty_columns = np.flatnonzero(np.bincount(pattern.indices, minlength=colours.size) == 0)
            self._rows = np.repeat(np.arange(pattern.shape[0], dtype=starts.dtype), np.diff(starts))
            count = colours.max(initial=0) + 1
            self._groups, self._entries = _grouped(colours, count), _grouped(colours[pattern.indices], count)

    def empty(self, shape: tuple[int, int]) -> Any:
        if self._pattern is None:
            return np.empty(shape, order="F")
        if self._pattern.shape != shape:
            raise ValueError(f"jac_sparsity has shape {self._pattern.shape}, but {shape} was expected.")
        return self._pattern.astype(float)

    def spread(self, by_row: Vector) -> Any:
        """For each column, the norm of a vector over the rows in which that column may have entries."""
        largest = np.abs(by_row).max() or 1.0
        squares = np.square(by_row / largest)
        return largest * np.sqrt(squares.sum() if self._pattern is None else squares @ self._pattern)

    def fill(
        self, jacobian: Any, bends: Vector, scheme: str, residuals_at: Residuals, x: Vector,
        residuals: Vector, steps: Vector, wanted: Any,
    ) -> None:  # fmt: skip
        """Write the wanted columns, and the norms of their second differences where those are known."""
        groups = np.arange(x.size)[:, np.newaxis] if self._pattern is None else self._groups
        for index, group in enumerate(groups):
            columns = group[wanted[group]]
            if not columns.size:
                continue
            move = np.zeros(x.size)
            move[columns] = steps[columns]
            first, second = _differences(scheme, residuals_at, x, residuals, move)
            with np.errstate(all="ignore"):
                if self._pattern is None:
                    jacobian[:, index] = first / steps[index]
                    bends[index] = 0.0 if second is None else np.sqrt(np.square(second).sum())
                    continue
                entries = self._entries[index]
                entries = entries[wanted[jacobian.indices[entries]]]
                rows, owners = self._rows[entries], jacobian.indices[entries]
                jacobian.data[entries] = first[rows] / steps[owners]
                squares = (
                    np.zeros(x.size) if second is None else np.bincount(owners, second[rows] ** 2, x.size)
                )
                bends[columns] = np.sqrt(squares[columns])


def _differences(
    scheme: str, residuals_at: Residuals, x: Vector, residuals: Vector, move: Vector
) -> tuple[Vector, Any]:
    """J move, and the second difference or None. Beside a point that fails, the difference is one-sided."""
    failed = np.full(residuals.size, np.nan)
    if scheme == "none":
        return np.zeros(residuals.size), None
    if scheme == "cs":
        moved = residuals_at(x + 1j * move)
        return failed if moved is None else moved.imag, None
    ahead = residuals_at(x + move)
    central = scheme == "3-point" or (scheme == "2-point" and ahead is None)
    behind = residuals_at(x - move) if central else None
    further = residuals_at(x + 2 * move) if scheme == "one-sided" and ahead is not None else None
    with np.errstate(all="ignore"):
        if further is not None:
            second = (further - ahead) - (ahead - residuals)
            return (ahead - residuals) - 0.5 * second, second
        if behind is None:
            return failed if ahead is None else ahead - residuals, None
        if ahead is None:
            return residuals - behind, None
        return 0.5 * (ahead - behind), (ahead - residuals) + (behind - residuals)


def _grouped(labels: Any, count: int) -> list[Any]:
    """For each label, the positions that have it."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels, minlength=count))[:-1])
