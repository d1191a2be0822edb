"""The Jacobian of one constraint: sparse, dense or an operator."""

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import aslinearoperator

from ..arrays import Vector, as_vector, real_array
from ..linalg.space import VectorSpace
from ..linalg.sparse import as_csr

FEW_ROWS = 16  # of an operator are read one by one, and so are so few columns
_PROBES = 8


class Slopes:
    """Under MPI it has this rank's columns. Unless the rows are `split` too, products are summed."""

    matrix: Any = None  # a CSR array or a dense one of our own, unless it is an operator

    def __init__(self, output: Any, rows: int | None, split: bool, space: VectorSpace, name: str) -> None:
        """This part is local to a rank. With `rows` None, any number will do."""
        self._space, self._split, self._name = space, split and space.distributed, name
        self._operator: Any = output if hasattr(output, "matvec") else None
        if self._operator is None:
            output = self.matrix = self._as_matrix(output, rows)
        elif not hasattr(output, "rmatvec"):
            raise TypeError(f"{name} is an operator, and needs rmatvec, the product with its transpose.")
        self.rows = output.shape[0] if rows is None else rows
        if tuple(output.shape) != (self.rows, space.size):
            raise ValueError(
                f"{name} has shape {tuple(output.shape)}, but {(self.rows, space.size)} was expected: "
                "a row for each value of the constraint, and a column for each unknown."
            )

    def _as_matrix(self, output: Any, rows: int | None) -> Any:
        size, shape = self._space.size, self._space.shape
        if scipy.sparse.issparse(output):
            return as_csr(output.reshape(1, -1) if output.ndim == 1 else output, self._name).copy()
        array = np.array(real_array(output, self._name), np.float64, order="C")
        if size and (array.shape[-len(shape) :] == shape or array.shape[-1:] == (size,)):
            array = array.reshape(-1, size)
        elif array.ndim < 2:
            array = array.reshape((-1, 1) if size == 1 and rows is not None else (1, -1))
        return scipy.sparse.csr_array(array) if self._split and array.ndim == 2 else array

    def times(self, factors: Vector | None) -> "Slopes":
        if factors is not None and self.matrix is None:
            self._operator = aslinearoperator(scipy.sparse.diags_array(factors)) @ aslinearoperator(
                self._operator
            )
        elif factors is not None:
            self.matrix = scipy.sparse.diags_array(factors) @ self.matrix
        return self

    def read(self) -> "Slopes":
        """Find an operator's entries, where that takes only a few products."""
        size = self._space.size
        if self.matrix is None and not self._split and self.rows <= FEW_ROWS:
            self.matrix = np.array([self.transposed(u) for u in np.eye(self.rows)]).reshape(self.rows, size)
        elif self.matrix is None and not self._space.distributed and size <= FEW_ROWS:
            self.matrix = np.column_stack([self.product(u) for u in np.eye(size)])
        return self

    @property
    def is_finite(self) -> bool:
        entries = self.matrix.data if scipy.sparse.issparse(self.matrix) else self.matrix
        return self._space.everywhere(entries is None or bool(np.isfinite(entries).all()))

    def _summed(self, parts: Vector) -> Vector:
        return parts if self._split else self._space.total(parts)

    def product(self, v: Vector) -> Vector:
        """J v, in a new array."""
        if isinstance(self.matrix, np.ndarray):
            return self._space.project([self.matrix], v).copy()
        if self.matrix is not None:
            return self._summed(self.matrix @ v)

        def image() -> Vector:
            return as_vector(self._operator.matvec(v.copy()), self.rows, f"{self._name}'s matvec").copy()

        return self._summed(self._space.or_nan(image, self.rows))

    def add_transposed(self, out: Vector, weights: Vector) -> None:
        if isinstance(self.matrix, np.ndarray):
            self._space.accumulate(out, weights, [self.matrix])
        elif self.matrix is not None:
            out += self._transpose @ weights
        else:
            space, name = self._space, f"{self._name}'s rmatvec"
            out += space.or_nan(
                lambda: space.from_user(self._operator.rmatvec(weights.copy()), name), space.size
            )

    @cached_property
    def _transpose(self) -> Any:
        return self.matrix.T

    def transposed(self, weights: Vector) -> Vector:
        self.add_transposed(out := self._space.zeros(), weights)
        return out

    @cached_property
    def _absolute(self) -> Any:
        return abs(self.matrix)

    def terms(self, sizes: Vector) -> Vector:
        """|J| sizes, of a matrix."""
        if isinstance(self.matrix, np.ndarray):
            return self._space.project([self._absolute], sizes).copy()
        return self._summed(self._absolute @ sizes)

    @cached_property
    def widths(self) -> Vector:
        return self.terms(np.ones(self._space.size))

    @cached_property
    def norms(self) -> Vector:
        """Of the rows. An operator's are estimated from seeded random products."""
        space = self._space
        if self.matrix is None:
            images = [self.product(np.sign(space.random(seed))) for seed in range(_PROBES)]
            return np.hypot.reduce(images, axis=0) / _PROBES**0.5
        sums = self.widths
        with np.errstate(all="ignore"):  # squares of the entries themselves might overflow
            shrink = np.where(sums > 1e-290, 1 / sums, 0.0)
            if isinstance(self.matrix, np.ndarray):
                return sums * np.sqrt(self._summed(np.square(self.matrix * shrink[:, None]).sum(axis=1)))
            owners = np.repeat(np.arange(self.rows), np.diff(self.matrix.indptr))
            squares: Any = np.bincount(owners, np.square(self.matrix.data * shrink[owners]), self.rows)
            return sums * np.sqrt(self._summed(squares))

    @cached_property
    def lengths(self) -> Any:
        """The entries in each row of a matrix, on this rank."""
        if isinstance(self.matrix, np.ndarray):
            return np.count_nonzero(self.matrix, axis=1)
        return np.diff(self.matrix.indptr)
