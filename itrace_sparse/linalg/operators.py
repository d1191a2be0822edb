"""Linear maps supplied by users, behind one calling convention."""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

from ..arrays import Vector, real_array
from ..status import EvaluationError
from .space import VectorSpace
from .sparse import Rows, as_csr

# Leaves its argument alone. Its result is read-only, and valid until the next call to any user code.
Product: TypeAlias = Callable[[Vector], Vector]


def is_matrix(operator: Any) -> bool:
    return isinstance(operator, np.ndarray) or scipy.sparse.issparse(operator)


class Adapter:
    """Turns matrices, operators and functions into products, reusing two work vectors."""

    def __init__(self, space: VectorSpace, name: str) -> None:
        self._space = space
        self._name = name
        self._work = np.empty(space.size)

    def normalise(self, operator: Any) -> Any:
        """Check the shape, and return a CSR array, a float64 array or an object with `matvec`."""
        if len(self._space.shape) > 1 and getattr(operator, "shape", None) == 2 * self._space.shape:
            operator = operator.reshape(self._space.size, self._space.size)
        usual = type(operator) is np.ndarray and operator.ndim == 2 and operator.dtype == np.float64
        if not usual and scipy.sparse.issparse(operator):
            operator = as_csr(operator, self._name, canonical=False)
        elif not (usual or hasattr(operator, "matvec")):
            if hasattr(operator, "shape") or isinstance(operator, list | tuple | float | int):
                operator = np.atleast_2d(real_array(operator, self._name)).astype(np.float64, copy=False)
            else:
                raise TypeError(
                    f"{self._name} must be an array, a sparse matrix or an object with shape and matvec, "
                    f"but is {type(operator).__name__}."
                )
        expected = (self._space.size, self._space.size)
        if tuple(getattr(operator, "shape", expected)) != expected:
            raise ValueError(f"{self._name} has shape {operator.shape}, but {expected} was expected.")
        return operator

    def product(self, operator: Any) -> Product:
        """The product with a normalised operator."""
        space, work = self._space, self._work
        if not is_matrix(operator):
            return self.function(operator.matvec)
        if isinstance(operator, np.ndarray):

            def dense(u: Vector) -> Vector:
                with np.errstate(all="ignore"):  # a NaN is reported by the caller
                    return np.dot(operator, u, out=work)

            return dense
        rows = Rows.of(operator)

        def sparse(u: Vector) -> Vector:
            rows.multiply(space.team, u, work)
            return work

        return sparse

    def function(self, matvec: Callable[[Vector], Any]) -> Product:
        """The product computed by user code, which may overwrite or return its argument."""
        space, work, name = self._space, self._work, f"The product with {self._name}"

        def guarded(u: Vector) -> Vector:
            space.copy(work, u)
            try:
                return space.from_user(matvec(work), name)
            except EvaluationError:
                pass
            except Exception as error:
                space.interrupt(error)
            work.fill(math.nan)
            return work

        return guarded
