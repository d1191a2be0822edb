"""A Jacobian as a sparse matrix, a dense one or an operator, behind one interface."""

import weakref
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from ..arrays import Vector, as_vector, real_array
from ..linalg.space import VectorSpace
from ..linalg.sparse import Rows, as_csr
from ..linalg.threads import Team
from . import jacobian_kernels as kernels

NONE = np.empty(0)
_MOST_BANDS = 8
_LEAST_BAND_ENTRIES = 100_000
_FEW_COLUMNS = 32
_PROBES, _PROBE_SCATTER = 16, 10.0


class Jacobian(ABC):
    matrix: Any  # what the result reports
    explicit = True
    has_cheap_columns = True  # whether `column_squares` is worth calling at every point

    @np.errstate(all="ignore")  # the solver reports a result that is not finite
    def product(self, v: Vector) -> Vector:
        """J v."""
        return self.matrix @ v

    @abstractmethod
    def transposed_product(self, u: Vector) -> Vector:
        """Jᵀu, in a new array."""

    @abstractmethod
    def normal_product(self, weights: Vector | None, v: Vector) -> Vector:
        """JᵀW J v."""

    @abstractmethod
    def column_squares(self, weights: Vector | None) -> Vector:
        """The diagonal of JᵀW J."""


class Pattern:
    """Where a sparse Jacobian has entries. Consecutive Jacobians usually share one."""

    def __init__(self, matrix: Any) -> None:
        self.shape = rows, width = matrix.shape
        self.indptr, self.indices = matrix.indptr.copy(), matrix.indices.copy()
        # A band is worth its output only if it has many more entries than the output.
        most = min(matrix.nnz // max(4 * width, _LEAST_BAND_ENTRIES), _MOST_BANDS)
        bands = 2 ** max(most.bit_length() - 1, 0)
        self.edges = np.searchsorted(self.indptr, np.arange(bands + 1) * matrix.nnz // bands)
        self.edges[-1] = rows
        pieces = np.split(self.indices[: matrix.nnz], self.indptr[self.edges[1:-1]])
        self.spans = np.array(
            [(piece.min(), piece.max() + 1) if piece.size else (0, 0) for piece in pieces], np.int64
        )
        self.outputs = np.empty((bands, width))
        self.spares: list[Vector] = []  # of Jacobians that are gone: fresh memory costs more than the copy

    def matches(self, matrix: Any) -> bool:
        return np.array_equal(self.indptr, matrix.indptr) and np.array_equal(self.indices, matrix.indices)


class SparseJacobian(Jacobian):
    def __init__(self, matrix: Any, previous: Jacobian | None, team: Team) -> None:
        matrix = as_csr(matrix, "The Jacobian (jac)", canonical=False)
        known = previous.pattern if isinstance(previous, SparseJacobian) else None
        if known is None or not known.matches(matrix):
            if not matrix.has_canonical_format:
                matrix = matrix.copy()
                matrix.sum_duplicates()
            known = known if known is not None and known.matches(matrix) else Pattern(matrix)
        self.pattern: Pattern = known
        values = known.spares.pop() if known.spares else np.empty(matrix.nnz)
        values[:] = matrix.data[: matrix.nnz]
        weakref.finalize(self, known.spares.append, values).atexit = False
        self.matrix = scipy.sparse.csr_array((values, known.indices, known.indptr), known.shape)
        self.rows = Rows.of(self.matrix)
        self._team = team

    def _scatter(self, weights: Vector | None, v: Vector, squared: bool = False) -> Vector:
        pattern, out = self.pattern, np.empty(self.matrix.shape[1])
        arguments = (*self.rows, NONE if weights is None else weights, v, squared, pattern.outputs)
        bands, work = len(pattern.spans), self.matrix.nnz
        self._team.run(kernels.scatter_bands, bands, pattern.edges, pattern.spans, *arguments, work=work)
        self._team.run(kernels.add_bands, out.size, pattern.spans, pattern.outputs, out)
        return out

    def transposed_product(self, u: Vector) -> Vector:
        return self._scatter(u, NONE)

    def normal_product(self, weights: Vector | None, v: Vector) -> Vector:
        return self._scatter(weights, v)

    def column_squares(self, weights: Vector | None) -> Vector:
        return self._scatter(weights, NONE, squared=True)


class DenseJacobian(Jacobian):
    def __init__(self, matrix: Vector) -> None:
        self.matrix = matrix.astype(np.float64)

    @np.errstate(all="ignore")  # the solver reports a result that is not finite
    def transposed_product(self, u: Vector) -> Vector:
        return u @ self.matrix

    @np.errstate(all="ignore")
    def normal_product(self, weights: Vector | None, v: Vector) -> Vector:
        image = self.matrix @ v
        return (image if weights is None else weights * image) @ self.matrix

    def column_squares(self, weights: Vector | None) -> Vector:
        if weights is None:
            return np.einsum("ij,ij->j", self.matrix, self.matrix)
        return np.einsum("i,ij,ij->j", weights, self.matrix, self.matrix)


class OperatorJacobian(Jacobian):
    explicit = False

    def __init__(self, operator: Any, space: VectorSpace) -> None:
        if not hasattr(operator, "rmatvec"):
            raise TypeError("A Jacobian given as an operator needs rmatvec, the product with its transpose.")
        self.matrix, self._space, self._rows = operator, space, operator.shape[0]
        self.has_cheap_columns = space.dimension <= _FEW_COLUMNS

    def product(self, v: Vector) -> Vector:
        return self._space.or_nan(
            lambda: as_vector(self.matrix.matvec(v.copy()), self._rows, "The Jacobian's matvec"), self._rows
        )

    def transposed_product(self, u: Vector) -> Vector:
        space = self._space
        return space.or_nan(
            lambda: space.from_user(self.matrix.rmatvec(u.copy()), "The Jacobian's rmatvec").copy(),
            space.size,
        )

    def products(self, block: Vector, transposed: bool) -> Vector:
        """Of each row. An adapter's operator may take them all at once."""
        if together := getattr(self.matrix, "_itrace_block_products", None):
            return together[transposed](block)
        return np.array([self.transposed_product(u) if transposed else self.product(u).copy() for u in block])

    def normal_product(self, weights: Vector | None, v: Vector) -> Vector:
        image = self.product(v)
        return self.transposed_product(image if weights is None else weights * image)

    def column_squares(self, weights: Vector | None) -> Vector:
        """Exact for a few columns, and otherwise estimated from seeded random products."""
        space, roots = self._space, 1.0 if weights is None else np.sqrt(weights)
        if self.has_cheap_columns:
            mine = slice(space.offset, space.offset + space.size)
            units = np.eye(space.dimension)[:, mine]
            return space.total(np.array([np.square(roots * self.product(unit)).sum() for unit in units]))[
                mine
            ]
        squares = space.zeros()
        for seed in range(_PROBES):
            image = self.transposed_product(np.copysign(roots, space.random(seed, self._rows)))
            squares += np.square(image) / _PROBES
        # The estimates' own scatter would spoil a problem that is well scaled already.
        whole = space.gather(squares)
        usual = space.share(np.median(whole) if whole.size else None)
        scattered = (squares > usual / _PROBE_SCATTER) & (squares < usual * _PROBE_SCATTER)
        return np.where(scattered, usual, squares)


def as_jacobian(
    output: Any, shape: tuple[int, int], previous: Jacobian | None, space: VectorSpace
) -> Jacobian:
    """A Jacobian that, unless it is an operator, no longer depends on the user's storage."""
    is_operator = hasattr(output, "matvec")
    if not (is_operator or scipy.sparse.issparse(output)):
        output = real_array(output, "The Jacobian (jac)")
        if output.ndim < 2 and 1 in shape and output.size == max(shape):
            output = output.reshape(shape)
        elif output.size == shape[0] * shape[1] and (
            output.shape[-1:] == shape[1:] or output.shape[-len(space.shape) :] == space.shape
        ):
            output = output.reshape(shape)  # of residuals or unknowns in an array of any shape
    if tuple(output.shape) != shape:
        raise ValueError(f"The Jacobian (jac) has shape {output.shape}, but {shape} was expected.")
    if is_operator:
        return OperatorJacobian(output, space)
    if space.distributed:  # a rank's own block, which no factorisation of the whole may mistake for all
        return OperatorJacobian(aslinearoperator(output.astype(np.float64)), space)
    return (
        SparseJacobian(output, previous, space.team)
        if scipy.sparse.issparse(output)
        else DenseJacobian(output)
    )
