"""Compressed sparse rows in the form that the kernels read, with threaded products."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

from ..arrays import Vector
from .jit import jit_late
from .prefetch import AHEAD, prefetch
from .threads import Team


class Rows(NamedTuple):
    """CSR arrays. Unsigned indices spare numba its test for negative ones."""

    starts: NDArray[Any]
    columns: NDArray[Any]
    values: NDArray[Any]

    @classmethod
    def of(cls, matrix: Any) -> "Rows":
        """A view of a scipy CSR matrix."""
        starts, columns, values = map(np.ascontiguousarray, (matrix.indptr, matrix.indices, matrix.data))
        return cls(starts.view(f"u{starts.itemsize}"), columns.view(f"u{columns.itemsize}"), values)

    @property
    def size(self) -> int:
        return len(self.starts) - 1

    def multiply(self, team: Team, u: Vector, out: Vector, *, add: bool = False) -> None:
        team.run(_multiply, self.size, *self, u, out, add, work=len(self.values))


@jit_late
def _multiply(
    start: int, stop: int, starts: Any, columns: Any, values: Any, u: Vector, out: Vector, add: bool
) -> None:
    firsts, lasts, outs = starts[start:stop], starts[start + 1 : stop + 1], out[start:stop]
    for i in range(outs.size):
        total = outs[i] if add else 0.0
        k, last = np.uint64(firsts[i]), np.uint64(lasts[i])
        prefetch(values, k + np.uint64(AHEAD))
        prefetch(columns, k + np.uint64(AHEAD))
        while k < last:  # LLVM's unrolling of a for loop costs more than it gains on short rows
            total += values[k] * u[columns[k]]
            k += np.uint64(1)
        outs[i] = total


def local_sizes(matrix: Any) -> Vector:
    """For each unknown of a symmetric CSR matrix or half of one, the usual coupling among its neighbours.

    A diagonal entry far below that may mark a null vector along an axis, and is no measure of its unknown.
    """
    size = matrix.shape[0]
    rows = np.repeat(np.arange(size), np.diff(matrix.indptr))
    rows, columns, entries = (part[rows != matrix.indices] for part in (rows, matrix.indices, matrix.data))

    def by_unknown(of_rows: Any, of_columns: Any) -> Any:
        return np.bincount(rows, of_rows, size) + np.bincount(columns, of_columns, size)

    sums = by_unknown(np.abs(entries), np.abs(entries))
    return by_unknown(sums[columns], sums[rows]) / np.maximum(by_unknown(None, None), 1)


def as_csr(matrix: Any, name: str, *, canonical: bool = True) -> Any:
    """A float64 CSR array, which shares all its memory with `matrix` or none.

    Many of scipy's operations sort and merge entries in place, unless they are canonical already. So
    `canonical=False`, which never copies float64 rows, is only for a matrix that is just multiplied by.
    """
    if not (scipy.sparse.issparse(matrix) or isinstance(matrix, np.ndarray)) or matrix.ndim != 2:
        found = (
            f"has shape {matrix.shape}" if getattr(matrix, "ndim", 2) != 2 else f"is {type(matrix).__name__}"
        )
        raise TypeError(f"{name} must be a sparse matrix or a 2-D array, but {found}.")
    if matrix.dtype.kind == "c":
        raise TypeError(f"{name} is complex, but must be real.")
    rows = scipy.sparse.csr_array(matrix, dtype=np.float64 if isinstance(matrix, np.ndarray) else None)
    if rows.dtype != np.float64 or (canonical and not rows.has_canonical_format):
        arrays = (rows.data.astype(np.float64), rows.indices.copy(), rows.indptr.copy())
        rows = scipy.sparse.csr_array(arrays, rows.shape)
        if canonical:
            rows.sum_duplicates()
    return rows


def as_symmetric_csr(matrix: Any, size: int | None, name: str) -> Any:
    """Like `as_csr`, and checked for shape and (on a sample) symmetry."""
    matrix = as_csr(matrix, name)
    size = matrix.shape[0] if size is None else size
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has shape {matrix.shape}, but {(size, size)} was expected.")
    if matrix.nnz:
        sample = np.random.default_rng(0).integers(matrix.nnz, size=1000).astype(matrix.indptr.dtype)
        rows = np.searchsorted(matrix.indptr, sample, side="right") - 1
        entries = matrix.data[sample]
        mirrored = matrix[matrix.indices[sample], rows]
        with np.errstate(invalid="ignore"):
            if np.abs(entries - mirrored).max() > 1e-6 * np.abs(entries).max():
                raise ValueError(
                    f"{name} is not symmetric. Eliminate boundary conditions from rows and columns alike, "
                    "or pass (A + A.T) / 2. Only a sparse Hessian may keep the columns of Dirichlet rows."
                )
    return matrix


def saved_entries(matrix: Any) -> dict[str, Any]:
    """A CSR matrix as a checkpoint holds it."""
    return {"matrix_starts": matrix.indptr, "matrix_columns": matrix.indices, "matrix_values": matrix.data}


def from_entries(saved: dict[str, Any], width: int) -> Any:
    starts = saved["matrix_starts"]
    matrix = scipy.sparse.csr_array(
        (saved["matrix_values"], saved["matrix_columns"], starts), (starts.size - 1, width)
    )
    matrix.check_format()
    return matrix
